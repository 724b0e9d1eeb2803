package tcp

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// acceptPause is the wait after a failed accept, as when descriptors run out.
const acceptPause = 100 * time.Millisecond

// A Listener accepts connections on one port, over IPv4 and IPv6.
type Listener struct {
	// v6 is nil on a kernel without IPv6.
	v4, v6    *net.TCPListener
	passwords map[netip.Addr]string
	serving   sync.WaitGroup
}

// Listen opens the port. Nothing is accepted until Serve.
func Listen(port uint16) (*Listener, error) {
	l := &Listener{passwords: map[netip.Addr]string{}}
	var err error
	if l.v4, err = listen("tcp4", netip.AddrPortFrom(netip.IPv4Unspecified(), port)); err != nil {
		return nil, err
	}
	if l.v6, err = listen("tcp6", netip.AddrPortFrom(netip.IPv6Unspecified(), port)); err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
		l.Close()
		return nil, err
	}
	return l, nil
}

func listen(network string, addr netip.AddrPort) (*net.TCPListener, error) {
	// The handshake must already pass the TTL security of a peer that has it.
	c := net.ListenConfig{KeepAlive: -1, Control: func(_, _ string, c syscall.RawConn) error {
		return control(c, Options{Remote: addr, TTL: MaxTTL}.mark)
	}}
	c.SetMultipathTCP(false) // it cannot carry MD5 signatures
	l, err := c.Listen(context.Background(), network, addr.String())
	if err != nil {
		return nil, err
	}
	return l.(*net.TCPListener), nil
}

// Serve hands each new connection to accept, in the background.
func (l *Listener) Serve(accept func(*net.TCPConn)) {
	for _, socket := range l.sockets() {
		l.serving.Go(func() {
			for {
				switch conn, err := socket.AcceptTCP(); {
				case err == nil:
					accept(conn)
				case errors.Is(err, net.ErrClosed):
					return
				default:
					time.Sleep(acceptPause)
				}
			}
		})
	}
}

func (l *Listener) sockets() []*net.TCPListener {
	if l.v6 == nil {
		return []*net.TCPListener{l.v4}
	}
	return []*net.TCPListener{l.v4, l.v6}
}

// SetPasswords replaces the MD5 keys or, on an error, leaves them as they were.
func (l *Listener) SetPasswords(passwords map[netip.Addr]string) error {
	before := maps.Clone(l.passwords)
	if err := l.reconcile(passwords); err != nil {
		return errors.Join(err, l.reconcile(before))
	}
	return nil
}

func (l *Listener) reconcile(passwords map[netip.Addr]string) error {
	peers := maps.Clone(l.passwords)
	maps.Copy(peers, passwords)
	for peer := range peers {
		socket, password := l.v4, passwords[peer]
		if peer.Is6() {
			socket = l.v6
		}
		if socket == nil || l.passwords[peer] == password {
			continue
		}
		if err := controlConn(socket, func(fd int) error { return setPassword(fd, peer, password) }); err != nil {
			return fmt.Errorf("neighbor %v: %w", peer, err)
		}
		if l.passwords[peer] = password; password == "" {
			delete(l.passwords, peer)
		}
	}
	return nil
}

// Close closes the port and waits for calls of accept to return.
func (l *Listener) Close() {
	for _, socket := range l.sockets() {
		_ = socket.Close() // there is nothing to flush
	}
	l.serving.Wait()
}
