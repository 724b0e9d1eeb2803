package lab

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"
)

// Flows describes connections of the kernel's TCP that each write steadily.
type Flows struct {
	From, To *Node
	Dsts     []netip.Addr  // addresses of To
	Count    int           // connections to each destination; default 1
	Interval time.Duration // between the writes of a connection; default 100 ms
	Size     int           // bytes in a write; default 100
}

// A Load is flows that are running.
type Load struct {
	received atomic.Int64
	stop     context.CancelFunc
}

// StartFlows connects the flows and starts their writes, spread evenly over the
// interval. A flow that breaks is not replaced.
func (l *Lab) StartFlows(spec Flows) *Load {
	l.owner.Helper()
	spec.To.checkOwns(spec.Dsts)
	ctx, stop := context.WithCancel(l.Context())
	load := &Load{stop: stop}
	listener := spec.To.Listen("tcp", ":0")
	count := max(spec.Count, 1) * len(spec.Dsts)
	interval := cmp.Or(spec.Interval, 100*time.Millisecond)
	data := make([]byte, cmp.Or(spec.Size, 100))
	for i := range count {
		client, server := l.connect(spec.From, listener, spec.Dsts[i%len(spec.Dsts)])
		context.AfterFunc(ctx, func() { _, _ = client.Close(), server.Close() })
		go load.read(server, len(data))
		go func() {
			time.Sleep(interval * time.Duration(i) / time.Duration(count))
			for tick := time.Tick(interval); ; <-tick {
				if _, err := client.Write(data); err != nil {
					return
				}
			}
		}()
	}
	return load
}

func (f *Load) read(c net.Conn, size int) {
	for buf := make([]byte, max(size, 4096)); ; {
		n, err := c.Read(buf)
		f.received.Add(int64(n))
		if err != nil {
			return
		}
	}
}

// Received returns how many bytes have arrived.
func (f *Load) Received() int64 { return f.received.Load() }

// Stop closes the flows.
func (f *Load) Stop() { f.stop() }

// connect returns both ends of a new connection, which the lab closes.
func (l *Lab) connect(from *Node, listener net.Listener, dst netip.Addr) (client, server net.Conn) {
	l.owner.Helper()
	ctx, cancel := context.WithTimeout(l.Context(), l.Patience)
	defer cancel()
	target := netip.AddrPortFrom(dst, listener.Addr().(*net.TCPAddr).AddrPort().Port())
	client, err := from.Dial(ctx, "tcp", target.String())
	if err == nil {
		l.Defer(client.Close)
		err = listener.(*net.TCPListener).SetDeadline(time.Now().Add(l.Patience))
	}
	if err == nil {
		server, err = listener.Accept()
	}
	if err != nil {
		l.Fatalf("connect from %s: %w", from.Name, err)
	}
	l.Defer(server.Close)
	return client, server
}

// Transfer sends size random bytes each way over one TCP connection, from a
// node to an address of another, and ends the run unless they arrive intact.
func (l *Lab) Transfer(from, to *Node, dst netip.Addr, size int64) {
	l.owner.Helper()
	to.checkOwns([]netip.Addr{dst})
	client, server := l.connect(from, to.Listen("tcp", ":0"), dst)
	deadline := time.Now().Add(l.Patience)
	l.Check(errors.Join(client.SetDeadline(deadline), server.SetDeadline(deadline)))
	if err := transfer(client, server, size); err != nil {
		l.Fatalf("TCP from %s to %v: %w", from.Name, dst, err)
	}
	if err := transfer(server, client, size); err != nil {
		l.Fatalf("TCP from %v back to %s: %w", dst, from.Name, err)
	}
}

func transfer(w io.Writer, r io.Reader, size int64) error {
	sent, received := sha256.New(), sha256.New()
	written := make(chan error, 1)
	go func() {
		_, err := io.CopyN(io.MultiWriter(sent, w), rand.Reader, size)
		written <- err
	}()
	if n, err := io.CopyN(received, r, size); err != nil {
		return fmt.Errorf("after %d of %d bytes: %w", n, size, err)
	}
	if err := <-written; err != nil {
		return err
	}
	if string(sent.Sum(nil)) != string(received.Sum(nil)) {
		return errors.New("the data changed on its way")
	}
	return nil
}
