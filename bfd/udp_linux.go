package bfd

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	tosNetworkControl = 0xc0 // DSCP CS6
	priorityControl   = 6    // the highest that needs no privilege
	receiveBuffer     = 1 << 20
	sourcePorts       = 1<<16 - firstSourcePort
)

// udpTransport uses the sockets directly: package net can neither read without
// waiting nor return a packet's TTL without allocating.
type udpTransport struct {
	inNamespace func(open func() error) error
}

type sockopt struct{ level, name, value int }

// socket opens a UDP socket with the options of its family and the common ones.
func (t udpTransport) socket(ipv6 bool, v4, v6 []sockopt, common ...sockopt) (int, error) {
	family, options := unix.AF_INET, v4
	if ipv6 {
		family, options = unix.AF_INET6, append(v6, sockopt{unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1})
	}
	fd := -1
	open := func() (err error) {
		fd, err = unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		return err
	}
	var err error
	if t.inNamespace != nil {
		err = t.inNamespace(open)
	} else {
		err = open()
	}
	for _, o := range append(options, common...) {
		if err == nil {
			err = unix.SetsockoptInt(fd, o.level, o.name, o.value)
		}
	}
	if err != nil {
		closeSocket(fd)
		return -1, fmt.Errorf("opening a UDP socket: %w", err)
	}
	return fd, nil
}

// closeSocket has no error to return: a datagram socket has nothing to flush.
func closeSocket(fd int) { _ = unix.Close(fd) }

func bindAny(fd int, ipv6 bool, port int) error {
	if ipv6 {
		return unix.Bind(fd, &unix.SockaddrInet6{Port: port})
	}
	return unix.Bind(fd, &unix.SockaddrInet4{Port: port})
}

type udpListener struct {
	fd   int
	file *os.File
	// emptyAt is when the socket was last seen empty.
	emptyAt time.Time

	header  unix.Msghdr
	iov     unix.Iovec
	from    unix.RawSockaddrInet6
	control [128]byte
	payload [maxPacketLen]byte
}

func (t udpTransport) listen(p port, wake func()) (listener, error) {
	fd, err := t.socket(p.ipv6,
		[]sockopt{{unix.IPPROTO_IP, unix.IP_PKTINFO, 1}, {unix.IPPROTO_IP, unix.IP_RECVTTL, 1}},
		[]sockopt{{unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1}, {unix.IPPROTO_IPV6, unix.IPV6_RECVHOPLIMIT, 1}},
		sockopt{unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1}, sockopt{unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer})
	if err != nil {
		return nil, err
	}
	l := &udpListener{fd: fd, file: os.NewFile(uintptr(fd), "bfd"), emptyAt: time.Now()}
	raw, err := l.file.SyscallConn()
	if err == nil {
		err = bindAny(fd, p.ipv6, p.number())
	}
	if err != nil {
		l.close()
		return nil, fmt.Errorf("listening on UDP port %d: %w", p.number(), err)
	}
	l.iov.Base = &l.payload[0]
	l.iov.SetLen(len(l.payload))
	l.header = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&l.from)), Iov: &l.iov, Iovlen: 1, Control: &l.control[0]}
	go func() {
		// The poller calls this on every arrival, until closing ends it with an error.
		_ = raw.Read(func(uintptr) bool { wake(); return false })
	}()
	return l, nil
}

func (l *udpListener) close() { _ = l.file.Close() }

func (l *udpListener) receive(d *datagram) bool {
	now := time.Now()
	l.header.Namelen = unix.SizeofSockaddrInet6
	l.header.SetControllen(len(l.control))
	// A raw call keeps the processor, which a busy runtime would be slow to give back.
	n, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, uintptr(l.fd), uintptr(unsafe.Pointer(&l.header)), 0)
	if errno != 0 {
		l.emptyAt = now
		return false
	}
	*d = datagram{payload: l.payload[:n], source: netip.AddrFrom16(l.from.Addr), arrived: now}
	if l.from.Family == unix.AF_INET {
		d.source = netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&l.from)).Addr)
	}
	for rest := l.control[:l.header.Controllen]; len(rest) >= unix.SizeofCmsghdr; {
		h, data, next, err := unix.ParseOneSocketControlMessage(rest)
		if err != nil {
			break
		}
		l.annotate(d, h, data)
		rest = next
	}
	return true
}

// annotate copies one control message into d.
func (l *udpListener) annotate(d *datagram, h unix.Cmsghdr, data []byte) {
	host := binary.NativeEndian
	switch [2]int32{h.Level, h.Type} {
	case [2]int32{unix.IPPROTO_IP, unix.IP_TTL}, [2]int32{unix.IPPROTO_IPV6, unix.IPV6_HOPLIMIT}:
		d.ttl = uint8(host.Uint32(data))
	case [2]int32{unix.IPPROTO_IP, unix.IP_PKTINFO}:
		d.ifindex, d.destination = int(host.Uint32(data)), netip.AddrFrom4([4]byte(data[8:]))
	case [2]int32{unix.IPPROTO_IPV6, unix.IPV6_PKTINFO}:
		d.ifindex, d.destination = int(host.Uint32(data[16:])), netip.AddrFrom16([16]byte(data))
	case [2]int32{unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW}:
		// Detection runs from the packet's arrival, not from when it was read.
		// The stamp is wall time, so it is bounded in case the clock was set.
		age := d.arrived.Sub(time.Unix(int64(host.Uint64(data)), int64(host.Uint64(data[8:]))))
		d.arrived = d.arrived.Add(-min(max(age, 0), d.arrived.Sub(l.emptyAt)))
	}
}

// udpSender is a session's own socket, whose source port never changes.
type udpSender struct {
	fd     int
	to     unix.RawSockaddrInet6 // or, in its place, one of IPv4
	source []byte                // a control message, if the source address is fixed
	device string
	index  int
}

func (t udpTransport) dial(k Key) (sender, error) {
	ipv6 := k.Peer.Is6()
	fd, err := t.socket(ipv6,
		[]sockopt{{unix.IPPROTO_IP, unix.IP_TTL, maxTTL}, {unix.IPPROTO_IP, unix.IP_TOS, tosNetworkControl}},
		[]sockopt{{unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, maxTTL}, {unix.IPPROTO_IPV6, unix.IPV6_TCLASS, tosNetworkControl}},
		sockopt{unix.SOL_SOCKET, unix.SO_PRIORITY, priorityControl}, sockopt{unix.SOL_SOCKET, unix.SO_RCVBUF, 0})
	if err != nil {
		return nil, err
	}
	if err := bindSourcePort(fd, ipv6); err != nil {
		closeSocket(fd)
		return nil, fmt.Errorf("binding a source port: %w", err)
	}
	s := &udpSender{fd: fd, device: k.Interface}
	if ipv6 {
		s.to = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: k.Peer.As16()}
	} else {
		*(*unix.RawSockaddrInet4)(unsafe.Pointer(&s.to)) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: k.Peer.As4()}
	}
	binary.BigEndian.PutUint16((*[2]byte)(unsafe.Pointer(&s.to.Port))[:], uint16(k.port().number()))
	if k.Local.Is6() {
		s.source = unix.PktInfo6(&unix.Inet6Pktinfo{Addr: k.Local.As16()})
	} else if k.Local.Is4() {
		s.source = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: k.Local.As4()})
	}
	return s, nil
}

func bindSourcePort(fd int, ipv6 bool) (err error) {
	start := rand.IntN(sourcePorts)
	for i := range sourcePorts {
		err = bindAny(fd, ipv6, firstSourcePort+(start+i)%sourcePorts)
		if !errors.Is(err, unix.EADDRINUSE) {
			break
		}
	}
	return err
}

func (s *udpSender) send(payload []byte) error {
	if s.device != "" && s.index == 0 {
		if err := s.attach(); err != nil {
			return fmt.Errorf("interface %s: %w", s.device, err)
		}
	}
	iov := unix.Iovec{Base: unsafe.SliceData(payload)}
	iov.SetLen(len(payload))
	header := unix.Msghdr{
		Name: (*byte)(unsafe.Pointer(&s.to)), Namelen: unix.SizeofSockaddrInet6, Iov: &iov, Iovlen: 1, Control: unsafe.SliceData(s.source),
	}
	header.SetControllen(len(s.source))
	// Any but a raw call wakes the runtime's monitor, which costs an idle router
	// more than the packet does.
	if _, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&header)), 0); errno != 0 {
		s.index = 0 // The interface may come back under another index.
		return errno
	}
	return nil
}

// attach ties the socket to its interface. The kernel resolves the name, in
// the socket's own namespace.
func (s *udpSender) attach() error {
	if err := unix.BindToDevice(s.fd, s.device); err != nil {
		return err
	}
	index, err := unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX)
	s.index = index
	return err
}

func (s *udpSender) ifindex() int { return s.index }
func (s *udpSender) close()       { closeSocket(s.fd) }
