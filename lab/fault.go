package lab

import (
	"net/netip"
	"time"

	"github.com/nosd-router/nosd/lab/internal/wire"
)

// A Match selects frames to drop or count. A frame can meet one Match of each
// kind; among prefixes, only the longest.
type Match = wire.Match

// All matches every frame.
func All() Match { return Match{} }

// To matches IP packets for a prefix, also behind a VLAN tag or MPLS labels.
func To(p netip.Prefix) Match { return wire.To(p) }

// EtherType matches the frames of one type.
func EtherType(t uint16) Match { return wire.EtherType(t) }

// UDPPort matches the datagrams for one port, such as BFD's 3784.
func UDPPort(port uint16) Match { return wire.UDPPort(port) }

// A Counter counts the frames of a Match. It restarts from zero whenever the
// loss of that Match is set on its port, as it is by Heal.
type Counter struct {
	port  *Port
	match Match
}

// Drop silently loses a fraction, from 0 to 1, of the matching frames that the
// port sends. The carrier stays up.
func (p *Port) Drop(m Match, fraction float64) Counter {
	p.Node.check("set loss", p.Node.Lab.wires.SetLoss(p.exit(), m, fraction))
	p.lossy[m] = fraction > 0
	return Counter{p, m}
}

// Count counts the matching frames that the port sends, which tells the way
// that traffic takes. It is Drop with no loss.
func (p *Port) Count(m Match) Counter { return p.Drop(m, 0) }

// Passed returns how many frames were not dropped.
func (c Counter) Passed() uint64 { passed, _ := c.read(); return passed }

// Dropped returns how many frames were dropped, by this Match or another.
func (c Counter) Dropped() uint64 { _, dropped := c.read(); return dropped }

func (c Counter) read() (passed, dropped uint64) {
	passed, dropped, err := c.port.Node.Lab.wires.Count(c.port.exit(), c.match)
	c.port.Node.check("read a counter", err)
	return passed, dropped
}

// Delay holds each frame that the port sends for d, and up to a millisecond
// more. Delayed frames lose their VLAN tags. Zero removes the delay.
func (p *Port) Delay(d time.Duration) {
	l := p.Node.Lab
	if p.delay != nil {
		p.Node.check("remove the delay", l.wires.Relay(p.entry(), p.exit()))
		l.Check(p.closeDelay())
	}
	if d == 0 {
		return
	}
	p.Node.check("add a delay", l.middle.Do(func() (err error) {
		p.delay, err = wire.NewDelayLine(p.entry(), p.exit(), d)
		return err
	}))
	l.Check(l.wires.Cut(p.entry()))
}

func (p *Port) closeDelay() error {
	line := p.delay
	if line == nil {
		return nil
	}
	p.delay = nil
	return line.Close()
}

// Limit gives the port a speed, in bits a second of Ethernet frames, and a
// queue of about 20 ms that drops what does not fit. Zero removes the limit.
func (p *Port) Limit(rate uint64) {
	switch wires := p.Node.Lab.wires; {
	case rate > 0:
		p.Node.check("limit the rate", wires.Limit(p.exit(), rate))
	case p.limited:
		p.Node.check("remove the rate limit", wires.Unlimit(p.exit()))
	}
	p.limited = rate > 0
}

// Silence loses every frame, both ways, while the carrier stays up.
func (k *Link) Silence() {
	for _, p := range k.ports() {
		p.Drop(All(), 1)
	}
}

// Heal ends all loss on the link. Delays and rate limits stay.
func (k *Link) Heal() {
	for _, p := range k.ports() {
		for m, lossy := range p.lossy {
			if lossy {
				p.Drop(m, 0)
			}
		}
	}
}

// Delay sets the delay of both ports.
func (k *Link) Delay(oneWay time.Duration) {
	for _, p := range k.ports() {
		p.Delay(oneWay)
	}
}

// Limit sets the speed of both ports.
func (k *Link) Limit(rate uint64) {
	for _, p := range k.ports() {
		p.Limit(rate)
	}
}
