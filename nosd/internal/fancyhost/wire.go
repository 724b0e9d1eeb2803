package fancyhost

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/asic"
)

const (
	// sendBuffer holds a session's probes, even if they are all jumbo frames.
	sendBuffer = 2 << 20
	// priorityControl puts the frames ahead of the router's other traffic.
	priorityControl = 6

	pings       = 5
	pingTimeout = 100 * time.Millisecond
)

// wire carries control messages and probes on a port's kernel interface.
type wire struct {
	file *os.File
	raw  syscall.RawConn
	// to leaves the protocol open, for the kernel to read from each frame.
	to  unix.SockaddrLinklayer
	buf [2048]byte
}

func openWire(ifindex int) (*wire, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("opening a packet socket: %w", err)
	}
	w := &wire{file: os.NewFile(uintptr(fd), "fancy"), to: unix.SockaddrLinklayer{Ifindex: ifindex}}
	w.raw, err = w.file.SyscallConn()
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, asic.FancyEtherType))
	if err := errors.Join(err,
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendBuffer),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, priorityControl),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: ifindex}),
	); err != nil {
		return nil, errors.Join(fmt.Errorf("setting up a packet socket: %w", err), w.close())
	}
	return w, nil
}

func (w *wire) close() error { return w.file.Close() }

func (w *wire) receive() ([]byte, error) {
	for {
		// The socket tells once that its interface is down, and then waits for it.
		if n, err := w.file.Read(w.buf[:]); !errors.Is(err, unix.ENETDOWN) {
			return bytes.Clone(w.buf[:n]), err
		}
	}
}

// send sends only what the grant covers. A frame that the kernel refuses is
// lost, as it might have been on the link.
func (w *wire) send(frames [][]byte) error {
	for _, f := range frames {
		if len(f) < 14 {
			return errors.New("a frame is shorter than an Ethernet header")
		}
		if probe := f[6] == asic.FancyMarkPrefix && f[10]&0x80 != 0; !probe && binary.BigEndian.Uint16(f[12:]) != asic.FancyEtherType {
			return errors.New("a frame is neither a control message nor a probe")
		}
	}
	return w.raw.Control(func(fd uintptr) {
		for _, f := range frames {
			_ = unix.Sendto(int(fd), f, 0, &w.to)
		}
	})
}

// ping tells whether a neighbor on an interface answers any of a few ICMP echo
// requests. Each wait also reads the answers to earlier ones, so that a pause
// of this process is not taken for silence.
func ping(device string, neighbor netip.Addr) (bool, error) {
	network, request, reply := "ip4:icmp", icmp.Type(ipv4.ICMPTypeEcho), icmp.Type(ipv4.ICMPTypeEchoReply)
	if neighbor.Is6() {
		network, request, reply = "ip6:ipv6-icmp", ipv6.ICMPTypeEchoRequest, ipv6.ICMPTypeEchoReply
	}
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		unusable := c.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), device) })
		return cmp.Or(unusable, err)
	}}
	conn, err := config.ListenPacket(context.Background(), network, "")
	if err != nil {
		return false, fmt.Errorf("opening an ICMP socket: %w", err)
	}
	defer func() { _ = conn.Close() }()
	cookie := []byte(rand.Text())
	message, err := (&icmp.Message{Type: request, Body: &icmp.Echo{Data: cookie}}).Marshal(nil)
	buf := make([]byte, 256)
	for try := 0; try <= pings && err == nil; try++ {
		if err = conn.SetDeadline(time.Now().Add(pingTimeout)); try < pings {
			// An echo that cannot be sent goes unanswered, which is the right result.
			_, _ = conn.WriteTo(message, &net.IPAddr{IP: neighbor.AsSlice()})
		}
		for {
			n, _, err := conn.ReadFrom(buf)
			if err != nil {
				break
			}
			if m, err := icmp.ParseMessage(reply.Protocol(), buf[:n]); err == nil && m.Type == reply && bytes.HasSuffix(buf[:n], cookie) {
				return true, nil
			}
		}
	}
	return false, err
}
