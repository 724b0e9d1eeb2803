package session

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/nosd-router/nosd/bgp/internal/rib"
	"github.com/nosd-router/nosd/bgp/internal/wire"
)

// A conn is one TCP connection and how far it has come. A neighbor has up to
// three: the established one and, while they collide, one from each side.
type conn struct {
	net.Conn
	machine  *Machine
	outbound bool
	ours     wire.Open
	ctx      context.Context
	cancel   context.CancelFunc
	// turn is held while writing. A mutex would do, but for testing/synctest.
	turn chan struct{}
	// confirmed is closed after our first KEEPALIVE, which must precede UPDATEs.
	confirmed chan struct{}
	// admitted gives the reader its session once the machine has made one.
	admitted chan *rib.Session
	// keepalive is the interval, which may change during the session.
	keepalive atomic.Int64

	// These belong to the machine's goroutine.
	state  State
	theirs *wire.Open
}

// A peerError is a NOTIFICATION that we received.
type peerError struct{ cause *wire.Notification }

func (e peerError) Error() string { return "received " + e.cause.Error() }

var errPeerClosed = errors.New("the peer closed the connection")

func (c *conn) holdTime(theirs *wire.Open) time.Duration {
	return min(c.ours.HoldTime, theirs.HoldTime)
}

// post runs f in the machine's goroutine, unless the connection has been dropped.
func (c *conn) post(f func()) {
	select {
	case <-c.ctx.Done():
	case c.machine.events <- func() {
		if c.ctx.Err() == nil {
			f()
		}
	}:
	}
}

func (c *conn) fail(err error) { c.post(func() { c.machine.drop(c, err) }) }

// write sends count messages of one type. It leaves most errors for the reader
// to find, since the peer's last words may be waiting there to explain them.
func (c *conn) write(t wire.Type, count int, b []byte) (ok bool) {
	select {
	case c.turn <- struct{}{}:
	case <-c.ctx.Done():
		return false
	}
	err := errors.Join(c.ctx.Err(), c.SetWriteDeadline(time.Now().Add(sendHoldTime)))
	if err == nil {
		_, err = c.Write(b)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		// The turn is kept: nothing may follow half a message.
		c.fail(wire.SendHoldTimerExpired.With(nil))
		return false
	}
	if <-c.turn; err == nil {
		c.machine.sent[t].Add(uint64(count))
	}
	return err == nil
}

func (c *conn) sendKeepalive() bool {
	return c.write(wire.TypeKeepalive, 1, wire.Message(wire.TypeKeepalive, nil))
}

// keepAlive confirms the peer's OPEN and then, unless the hold time is zero,
// keeps the session alive.
func (c *conn) keepAlive() {
	ok := c.sendKeepalive()
	close(c.confirmed)
	for ok && c.keepalive.Load() != 0 {
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(jitter(time.Duration(c.keepalive.Load()))):
			ok = c.sendKeepalive()
		}
	}
}

// jitter shortens a timer by up to a quarter (RFC 4271, section 10).
func jitter(d time.Duration) time.Duration { return d - rand.N(d/4+1) }

// advertise sends what the table has for the peer, as fast as the peer reads.
func (c *conn) advertise(routes *rib.Session) {
	<-c.confirmed
	var out wire.Packer
	for {
		out.Reset()
		more := routes.Next(&out)
		if out.Messages > 0 && !c.write(wire.TypeUpdate, out.Messages, out.Bytes) {
			return
		}
		if more {
			continue
		}
		var trim <-chan time.Time
		if cap(out.Bytes) > wire.MaxSize {
			trim = time.After(trimAfter)
		}
		select {
		case <-c.ctx.Done():
			return
		case <-routes.Ready():
		case <-trim:
			out = wire.Packer{}
			routes.Trim()
		}
	}
}

// close sends a NOTIFICATION, if there is one, and closes the connection.
func (c *conn) close(n *wire.Notification) {
	defer func() { _ = c.Close() }()
	if n == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), linger)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = c.Close() })
	select {
	case c.turn <- struct{}{}:
	case <-ctx.Done():
		return
	}
	if _, err := c.Write(n.Marshal()); err != nil {
		return
	}
	c.machine.sent[wire.TypeNotification].Add(1)
	// Closing with data unread would send a reset, which could overtake the NOTIFICATION.
	if tcp, ok := c.Conn.(*net.TCPConn); ok && errors.Join(tcp.CloseWrite(), tcp.SetReadDeadline(time.Time{})) == nil {
		_, _ = io.Copy(io.Discard, tcp)
	}
}
