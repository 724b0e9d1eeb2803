package session

import (
	"encoding/hex"
	"errors"
	"io"
	"os"
	"time"

	"github.com/nosd-router/nosd/bgp/internal/rib"
	"github.com/nosd-router/nosd/bgp/internal/wire"
)

// A reader reads a connection from its OPEN to its end.
type reader struct {
	*conn
	buffer, unread []byte
	hold           time.Duration
	// deadline is when the hold timer expires; zero if it must start anew.
	deadline time.Time

	routes  *rib.Session
	dialect wire.Dialect
	// updates have been parsed, and alias the buffer, but are not applied yet.
	updates  []wire.Update
	prefixes int
	// tiers is how each family's count of routes last stood to limits.
	tiers     [wire.Families]tier
	limits    *[wire.Families]Limit
	lastFault time.Time
}

// maxBatch bounds the UPDATEs that are applied in one hold of the table's lock.
const maxBatch = 256

func (c *conn) read() {
	r := &reader{conn: c, buffer: make([]byte, wire.MaxSize), hold: openTimeout}
	err := r.handshake()
	if err == nil {
		err = r.exchange()
	}
	c.fail(err)
}

// handshake takes the connection through OpenSent and OpenConfirm.
func (r *reader) handshake() error {
	open, err := r.ours.Marshal()
	if err != nil {
		return err
	}
	r.write(wire.TypeOpen, 1, open)
	body, err := r.expect(wire.TypeOpen, wire.UnexpectedInOpenSent)
	if err != nil {
		return err
	}
	theirs, err := wire.ParseOpen(body)
	if err != nil {
		return err
	}
	r.hold, r.dialect = r.holdTime(theirs), wire.Negotiate(theirs, &r.ours)
	r.post(func() { r.machine.receiveOpen(r.conn, theirs) })
	if r.hold == 0 {
		r.deadline = time.Now().Add(openTimeout)
	}
	if _, err := r.expect(wire.TypeKeepalive, wire.UnexpectedInOpenConfirm); err != nil {
		return err
	}
	r.post(func() { r.machine.establish(r.conn) })
	select {
	case r.routes = <-r.admitted:
		r.buffer = make([]byte, readBufferSize)
		return nil
	case <-r.ctx.Done():
		return r.ctx.Err()
	}
}

func (r *reader) expect(want wire.Type, otherwise wire.Code) ([]byte, error) {
	t, body, err := r.next()
	if err == nil && t != want {
		err = otherwise.With([]byte{byte(t)})
	}
	return body, err
}

// next returns the next message. It applies the parsed UPDATEs before it waits.
func (r *reader) next() (wire.Type, []byte, error) {
	for {
		t, body, size, err := wire.Split(r.unread)
		if err != nil {
			return 0, nil, err
		}
		if size > 0 {
			r.unread, r.deadline = r.unread[size:], time.Time{}
			if r.machine.received[t].Add(1); t == wire.TypeNotification {
				return 0, nil, peerError{wire.ParseNotification(body)}
			}
			return t, body, nil
		}
		r.apply()
		if err := r.fill(); err != nil {
			return 0, nil, err
		}
	}
}

func (r *reader) fill() error {
	if r.deadline.IsZero() && r.hold != 0 {
		r.deadline = time.Now().Add(r.hold)
	}
	if err := r.ctx.Err(); err != nil {
		return err
	}
	kept := copy(r.buffer, r.unread)
	n, err := 0, r.SetReadDeadline(r.deadline)
	if err == nil {
		n, err = r.Read(r.buffer[kept:])
	}
	r.unread = r.buffer[:kept+n]
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return wire.HoldTimerExpired.With(nil)
	case errors.Is(err, io.EOF):
		return errPeerClosed
	}
	return err
}

// exchange reads an established session.
func (r *reader) exchange() error {
	for {
		t, body, err := r.next()
		switch {
		case err != nil:
		case t == wire.TypeUpdate:
			err = r.update(body)
		case t == wire.TypeRouteRefresh:
			if f, ok := wire.ParseRouteRefresh(body); ok {
				r.routes.Refresh(f)
			}
		case t == wire.TypeOpen:
			err = wire.UnexpectedInEstablished.With([]byte{byte(t)})
		}
		if err != nil {
			return err
		}
	}
}

func (r *reader) update(body []byte) error {
	r.updates = append(r.updates, wire.Update{})
	u := &r.updates[len(r.updates)-1]
	if err := u.Parse(body, &r.dialect); err != nil {
		r.machine.host.Log.Warn("UPDATE ends the session", "error", err, "body", hex.EncodeToString(body))
		return err
	}
	if u.Fault != "" {
		r.logFault(u, body)
	}
	if r.prefixes += u.Len(); !u.EndOfRIB && r.prefixes < rib.BatchSize && len(r.updates) < maxBatch {
		return nil
	}
	r.apply()
	if f := u.Family; u.EndOfRIB {
		r.post(func() { r.machine.endOfRIB(f) })
	}
	return nil
}

func (r *reader) logFault(u *wire.Update, body []byte) {
	total := r.machine.malformed.Add(1)
	if time.Since(r.lastFault) >= faultLogInterval {
		r.lastFault = time.Now()
		r.machine.host.Log.Warn("malformed UPDATE", "fault", u.Fault, "treated-as-withdraw", u.TreatAsWithdraw,
			"total", total, "body", hex.EncodeToString(body))
	}
}

func (r *reader) apply() {
	if len(r.updates) == 0 {
		return
	}
	limits := r.machine.limits.Load()
	counts := r.routes.Receive(r.updates, [...]int{limits[wire.IPv4].ceiling(), limits[wire.IPv6].ceiling()})
	r.updates, r.prefixes = r.updates[:0], 0
	for f, count := range counts {
		if now := limits[f].tier(count); now != r.tiers[f] || limits != r.limits {
			r.tiers[f] = now
			r.post(func() { r.machine.noteCount(wire.Family(f), count) })
		}
	}
	r.limits = limits
}
