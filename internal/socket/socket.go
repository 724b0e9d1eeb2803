// Package socket is the Unix socket on which a daemon is managed.
package socket

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Name is the socket's name in the daemon's state folder.
const Name = "gnmi.sock"

// withPath gives use a path to the socket in dir. The kernel allows only short
// ones, so a deep folder is reached through a descriptor.
func withPath(dir string, use func(path string) error) error {
	if path := filepath.Join(dir, Name); len(path) < len(unix.RawSockaddrUnix{}.Path) {
		return use(path)
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(use(fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), Name)), folder.Close())
}

// Dial connects to the daemon whose state folder is dir.
func Dial(ctx context.Context, dir string) (conn net.Conn, err error) {
	err = withPath(dir, func(path string) (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
		return err
	})
	return conn, err
}

// Listen creates the socket, for its owner alone, in place of any that a dead
// daemon left. The remote address of a connection is a [Peer].
func Listen(dir string) (net.Listener, error) {
	if conn, err := Dial(context.Background(), dir); err == nil {
		return nil, errors.Join(fmt.Errorf("another daemon is running in %s", dir), conn.Close())
	}
	l := &listener{path: filepath.Join(dir, Name)}
	if err := os.Remove(l.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	err := withPath(dir, func(path string) (err error) {
		l.UnixListener, err = net.ListenUnix("unix", &net.UnixAddr{Name: path})
		return err
	})
	if err != nil {
		return nil, err
	}
	l.SetUnlinkOnClose(false)
	if err := os.Chmod(l.path, 0o600); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

type listener struct {
	*net.UnixListener
	path string
}

func (l *listener) Close() error {
	if err := l.UnixListener.Close(); err != nil {
		return err
	}
	return os.Remove(l.path)
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		c, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		if peer, err := peerOf(c); err == nil {
			return conn{c, peer}, nil
		}
		_ = c.Close() // One connection's fault is no reason to stop listening.
	}
}

func peerOf(c *net.UnixConn) (Peer, error) {
	raw, err := c.SyscallConn()
	if err != nil {
		return Peer{}, err
	}
	var cred *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) { cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(controlErr, err); err != nil {
		return Peer{}, err
	}
	return Peer{UID: cred.Uid, PID: cred.Pid}, nil
}

type conn struct {
	net.Conn
	peer Peer
}

func (c conn) RemoteAddr() net.Addr { return c.peer }

// Peer is the process at the other end of a connection.
type Peer struct {
	UID uint32
	PID int32
}

// Network implements [net.Addr].
func (Peer) Network() string { return "unix" }

func (p Peer) String() string { return fmt.Sprintf("pid %d", p.PID) }
