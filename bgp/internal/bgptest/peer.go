// Package bgptest is a BGP peer for tests, which says only what it is told to.
package bgptest

import (
	"bufio"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"strings"
	"sync"

	"github.com/nosd-router/nosd/bgp/internal/wire"
)

// A Peer is one end of a connection.
type Peer struct {
	net.Conn
	// Ours is the OPEN that Handshake sends, and Theirs the one that it read.
	Ours, Theirs wire.Open

	in *bufio.Reader

	mu       sync.Mutex
	routes   map[netip.Prefix]string
	complete bool
	err      error
}

// New returns a peer that offers IPv4, four-byte AS numbers and no hold timer.
func New(conn net.Conn, as uint32, id netip.Addr) *Peer {
	p := &Peer{Conn: conn, Ours: wire.Open{AS: as, ID: id, FourByteAS: true}, in: bufio.NewReader(conn), routes: map[netip.Prefix]string{}}
	p.Ours.Families[wire.IPv4].Enabled = true
	return p
}

// Next reads a message. A NOTIFICATION is returned as the error.
func (p *Peer) Next() (wire.Type, []byte, error) {
	header, err := p.in.Peek(wire.HeaderSize)
	if err != nil {
		return 0, nil, err
	}
	message := make([]byte, int(header[16])<<8|int(header[17]))
	if _, err := io.ReadFull(p.in, message); err != nil {
		return 0, nil, err
	}
	t, body, _, err := wire.Split(message)
	if t == wire.TypeNotification {
		err = wire.ParseNotification(body)
	}
	return t, body, err
}

// Expect reads a message of one type.
func (p *Peer) Expect(want wire.Type) ([]byte, error) {
	t, body, err := p.Next()
	if err == nil && t != want {
		err = fmt.Errorf("got a message of type %d, want %d", t, want)
	}
	return body, err
}

// Send writes a message.
func (p *Peer) Send(t wire.Type, body []byte) error {
	_, err := p.Write(wire.Message(t, body))
	return err
}

// ReadOpen reads Theirs.
func (p *Peer) ReadOpen() error {
	body, err := p.Expect(wire.TypeOpen)
	if err != nil {
		return err
	}
	theirs, err := wire.ParseOpen(body)
	if err == nil {
		p.Theirs = *theirs
	}
	return err
}

// SendOpen sends Ours.
func (p *Peer) SendOpen() error {
	open, err := p.Ours.Marshal()
	if err == nil {
		_, err = p.Write(open)
	}
	return err
}

// Confirm exchanges the first KEEPALIVEs.
func (p *Peer) Confirm() error {
	if _, err := p.Expect(wire.TypeKeepalive); err != nil {
		return err
	}
	return p.Send(wire.TypeKeepalive, nil)
}

// Handshake establishes the session. It reads before it writes, so it also
// works over a connection without buffers.
func (p *Peer) Handshake() error {
	for _, step := range []func() error{p.ReadOpen, p.SendOpen, p.Confirm} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// Announce sends one route.
func (p *Peer) Announce(prefix netip.Prefix, attrs wire.Attrs) error {
	a, out := wire.Announcement{NextHop: attrs.NextHop}, wire.Packer{}
	a.Reset(wire.FamilyOf(prefix.Addr()), false)
	a.Add(prefix, 0)
	out.Announce(&a, attrs.Append(nil, !p.Ours.FourByteAS))
	_, err := p.Write(out.Bytes)
	return err
}

// Update returns the body of an UPDATE from attributes and prefixes in hexadecimal.
func Update(attrs, announced string) []byte {
	a, err := hex.DecodeString(strings.ReplaceAll(attrs, " ", ""))
	b, err2 := hex.DecodeString(strings.ReplaceAll(announced, " ", ""))
	if err != nil || err2 != nil {
		panic("not hexadecimal: " + attrs + " " + announced)
	}
	return append(append([]byte{0, 0, byte(len(a) >> 8), byte(len(a))}, a...), b...)
}

// Collect reads until the session ends, and keeps what describe makes of the
// attributes of each route.
func (p *Peer) Collect(describe func(*wire.Attrs) string) {
	dialect := wire.Negotiate(&p.Theirs, &p.Ours)
	for u := new(wire.Update); ; {
		t, body, err := p.Next()
		if err == nil && t == wire.TypeUpdate {
			if err = u.Parse(body, &dialect); err == nil && u.Fault != "" {
				err = fmt.Errorf("malformed UPDATE: %s", u.Fault)
			}
		}
		p.mu.Lock()
		if p.err = err; err == nil && t == wire.TypeUpdate {
			p.apply(u, describe(&u.Attrs))
		}
		p.mu.Unlock()
		if err != nil {
			return
		}
	}
}

func (p *Peer) apply(u *wire.Update, description string) {
	p.complete = p.complete || u.EndOfRIB
	for i := range u.Withdrawn {
		for prefix := range u.Withdrawn[i].All() {
			delete(p.routes, prefix)
		}
		for prefix := range u.Announced[i].All() {
			p.routes[prefix] = description
		}
	}
}

// Path describes a route by its AS path, for Collect.
func Path(a *wire.Attrs) string { return a.ASPath.String() }

// Route returns what Collect has of a prefix.
func (p *Peer) Route(prefix netip.Prefix) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.routes[prefix]
}

// Routes returns all that Collect has.
func (p *Peer) Routes() map[netip.Prefix]string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.routes)
}

// Complete reports whether Collect has seen End-of-RIB.
func (p *Peer) Complete() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.complete
}

// Err returns why Collect ended, if it has.
func (p *Peer) Err() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.err
}
