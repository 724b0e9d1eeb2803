package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// inFlight is how many frames a delay line holds; the socket queues more.
const inFlight = 1 << 14

// A DelayLine relays frames through user space, since many kernels lack netem.
type DelayLine struct {
	in, out *os.File
	running sync.WaitGroup
}

type heldFrame struct {
	due  time.Time
	data []byte
}

// NewDelayLine copies frames from one end to another, later by delay. It must
// be called in the namespace of the ends.
func NewDelayLine(from, to int, delay time.Duration) (*DelayLine, error) {
	in, err := packetSocket(from, unix.ETH_P_ALL)
	if err != nil {
		return nil, err
	}
	out, err := packetSocket(to, 0)
	if err != nil {
		return nil, errors.Join(err, in.Close())
	}
	d := &DelayLine{in: in, out: out}
	held := make(chan heldFrame, inFlight)
	d.running.Go(func() {
		defer close(held)
		for buf := make([]byte, 1<<16); ; {
			n, err := in.Read(buf)
			if err == nil {
				held <- heldFrame{time.Now().Add(delay), slices.Clone(buf[:n])}
			} else if !errors.Is(err, unix.ENETDOWN) {
				return
			}
		}
	})
	d.running.Go(func() {
		for f := range held {
			time.Sleep(time.Until(f.due))
			_, _ = out.Write(f.data) // A full queue or a dead link loses the frame, as it should.
		}
	})
	return d, nil
}

// Close stops the line once the frames in it have arrived.
func (d *DelayLine) Close() error {
	err := d.in.Close()
	d.running.Wait()
	return errors.Join(err, d.out.Close())
}

func packetSocket(index int, protocol uint16) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	networkOrder := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, protocol))
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20),
		unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: index, Protocol: networkOrder}),
	)
	if err != nil {
		return nil, fmt.Errorf("set up a packet socket: %w", errors.Join(err, unix.Close(fd)))
	}
	return os.NewFile(uintptr(fd), "wire"), nil
}
