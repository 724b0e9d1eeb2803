// Package tcp opens the sockets of BGP sessions, with TCP MD5 signatures (RFC
// 2385) and TTL security (RFC 5082).
package tcp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// MaxPassword is the longest MD5 key that Linux takes.
const MaxPassword = unix.TCP_MD5SIG_MAXKEYLEN

// MaxTTL is the TTL that TTL security sends.
const MaxTTL = 255

// networkControl is DSCP class 6, in the byte that holds it.
const networkControl = 0xc0

// Options are the settings of one session's connections.
type Options struct {
	Remote netip.AddrPort
	// Local, if set, is the address to connect from.
	Local    netip.Addr
	Password string
	// TTL is what we send, and MinTTL the least that we accept.
	TTL, MinTTL int
}

// SingleHop reports whether the options keep the session to one link.
func (o Options) SingleHop() bool { return o.TTL == 1 || o.MinTTL == MaxTTL }

// Dial connects to the peer.
func (o Options) Dial(ctx context.Context) (net.Conn, error) {
	d := net.Dialer{KeepAlive: -1, Control: func(_, _ string, c syscall.RawConn) error {
		return control(c, func(fd int) error {
			if o.Password != "" {
				if err := setPassword(fd, o.Remote.Addr(), o.Password); err != nil {
					return err
				}
			}
			return o.mark(fd)
		})
	}}
	if o.Local.IsValid() {
		d.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(o.Local, 0))
	}
	return d.DialContext(ctx, "tcp", o.Remote.String())
}

// Adopt applies the options to a connection that the peer opened.
func (o Options) Adopt(conn *net.TCPConn) error {
	if local, _ := Ends(conn); o.Local.IsValid() && local.Addr().WithZone("") != o.Local.WithZone("") {
		return fmt.Errorf("it came to %v, not to %v", local.Addr(), o.Local)
	}
	return controlConn(conn, o.mark)
}

func (o Options) mark(fd int) error {
	level, class, ttl, minTTL := unix.IPPROTO_IP, unix.IP_TOS, unix.IP_TTL, unix.IP_MINTTL
	if o.Remote.Addr().Is6() {
		level, class, ttl, minTTL = unix.IPPROTO_IPV6, unix.IPV6_TCLASS, unix.IPV6_UNICAST_HOPS, unix.IPV6_MINHOPCOUNT
	}
	return errors.Join(
		unix.SetsockoptInt(fd, level, class, networkControl),
		unix.SetsockoptInt(fd, level, ttl, o.TTL),
		unix.SetsockoptInt(fd, level, minTTL, o.MinTTL),
	)
}

func control(c syscall.RawConn, f func(fd int) error) (err error) {
	if failed := c.Control(func(fd uintptr) { err = f(int(fd)) }); failed != nil {
		return failed
	}
	return err
}

func controlConn(c syscall.Conn, f func(fd int) error) error {
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, f)
}

// setPassword installs the key for a peer or, if it is empty, removes it.
func setPassword(fd int, peer netip.Addr, password string) error {
	sig := unix.TCPMD5Sig{Keylen: uint16(len(password))}
	copy(sig.Key[:], password)
	if addr := unsafe.Pointer(&sig.Addr); peer.Is4() {
		*(*unix.RawSockaddrInet4)(addr) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: peer.As4()}
	} else {
		*(*unix.RawSockaddrInet6)(addr) = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: peer.As16()}
	}
	err := unix.SetsockoptTCPMD5Sig(fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG, &sig)
	if errors.Is(err, unix.ENOPROTOOPT) {
		return fmt.Errorf("this kernel was built without TCP MD5 (CONFIG_TCP_MD5SIG): %w", err)
	}
	if err != nil {
		return fmt.Errorf("set the TCP MD5 key: %w", err)
	}
	return nil
}

// Ends returns the two addresses of a connection.
func Ends(conn net.Conn) (local, remote netip.AddrPort) {
	end := func(a net.Addr) netip.AddrPort {
		addr, _ := a.(*net.TCPAddr)
		return netip.AddrPortFrom(addr.AddrPort().Addr().Unmap(), addr.AddrPort().Port())
	}
	return end(conn.LocalAddr()), end(conn.RemoteAddr())
}
