// Package replay runs a capture through a data plane's Blink, on the capture's
// clock. It tells which prefixes have enough flows to be protected, and when
// Blink would have fired. No packet leaves the machine.
package replay

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/gaissmai/bart"

	"github.com/nosd-router/nosd/asic"
)

// DataPlane has empty tables and no wires, and takes its time from the caller.
type DataPlane interface {
	asic.Device
	asic.Blink
	SetTime(time.Time)
	// Feed runs the start of a frame of some length that has come in on a port.
	// The events that it causes are in the channel when Feed returns.
	Feed(port asic.PortID, start []byte, length int) error
}

// Options say what to watch, and how.
type Options struct {
	Params asic.BlinkParams
	// Prefixes, if there are any, are the only ones watched. Otherwise every
	// destination counts for its prefix of IPv4Length or IPv6Length bits.
	Prefixes               []netip.Prefix
	IPv4Length, IPv6Length int
}

// Validate reports the first option that is out of range.
func (o Options) Validate() error {
	if o.IPv4Length < 0 || o.IPv4Length > 32 || o.IPv6Length < 0 || o.IPv6Length > 128 {
		return errors.New("a prefix length is from 0 to 32 in IPv4, and to 128 in IPv6")
	}
	return o.Params.Validate()
}

// Report is the outcome of a replay.
type Report struct {
	Start, End time.Time
	// Packets counts all, and TCP those that were for a prefix. Of the others,
	// Copies were seen twice by the capture, and Unwatched found no room.
	Packets, TCP, Copies, Unwatched int
	// Truncated tells that the file ends in the middle of a packet.
	Truncated bool
	// Prefixes has those with the most flows first.
	Prefixes []*Prefix
	Failures []Failure
}

// Prefix is what was seen of one prefix.
type Prefix struct {
	Prefix  netip.Prefix
	Packets int
	// PeakFlows is the most flows that were followed at once, and Protected for
	// how long there were enough. Both are read once a second.
	PeakFlows int
	Protected time.Duration

	slot       uint16
	lastPacket time.Time
	lastFiring time.Time
}

// Failure is a moment when Blink would have rerouted a prefix.
type Failure struct {
	Time           time.Time
	Prefix         netip.Prefix
	Retransmitting int
}

const (
	// MaxPrefixes bounds the prefixes of a report.
	MaxPrefixes = 1 << 20
	// copyTime is how soon the same packet again is the capture's doing, as on
	// "any" interface or a mirror of two ports. TCP repeats nothing that fast.
	copyTime = 500 * time.Microsecond
	// sameFailure is how soon a firing belongs to the failure before it. Stalled
	// flows go on retransmitting, since nothing is rerouted.
	sameFailure = 10 * time.Second
)

var routerMAC = asic.MAC{2, 0, 0, 0, 0, 1}

type replay struct {
	Report
	dp      DataPlane
	opts    Options
	only    bart.Lite
	seen    map[netip.Prefix]*Prefix
	watched map[uint16]*Prefix
	free    []uint16
	sampled time.Time
	// recent has the last packets, by which copies are told.
	recent [16]struct {
		at       time.Time
		identity [len(frame{}.identity)]byte
	}
}

// Run replays a capture, which is not compressed.
func Run(ctx context.Context, dp DataPlane, file *bufio.Reader, opts Options) (*Report, error) {
	c, err := openCapture(file)
	if err != nil {
		return nil, err
	}
	r := &replay{dp: dp, opts: opts, seen: map[netip.Prefix]*Prefix{}, watched: map[uint16]*Prefix{}}
	if err := r.prepare(); err != nil {
		return nil, err
	}
	for f := new(frame); ; r.Packets++ {
		record, err := c.next()
		if r.Truncated = errors.Is(err, io.ErrUnexpectedEOF); r.Truncated || errors.Is(err, io.EOF) {
			return r.finish()
		}
		if err = cmp.Or(err, ctx.Err()); err == nil {
			err = r.advance(record.at)
		}
		if err == nil && f.fill(record) {
			err = r.feed(f)
		}
		if err != nil {
			return nil, fmt.Errorf("packet %d: %w", r.Packets+1, err)
		}
	}
}

func (r *replay) prepare() error {
	if err := r.opts.Validate(); err != nil {
		return err
	}
	for _, prefix := range r.opts.Prefixes {
		r.only.Insert(prefix)
		r.seen[prefix.Masked()] = &Prefix{Prefix: prefix.Masked()}
	}
	for slot := r.dp.Info().Capacity.BlinkSlots; slot > 0; slot-- {
		r.free = append(r.free, uint16(slot))
	}
	return errors.Join(
		r.dp.SetPorts([]asic.Port{{ID: 1, Name: "capture", MAC: routerMAC, MTU: 65535}}),
		r.dp.WriteNextHops(put(asic.NextHopID(1), asic.NextHop{Action: asic.Forward, Port: 1})),
		r.dp.WriteGroups(put(asic.GroupID(1), asic.Group{Members: []asic.Member{{NextHop: 1, Weight: 1}}})),
		r.dp.WriteTags(put(asic.TagID(1), asic.Tag{Paths: [1 + asic.MaxBackups]asic.GroupID{1}})),
		r.dp.ConfigureBlink(r.opts.Params),
	)
}

func put[K comparable, V any](key K, value V) []asic.Update[K, V] {
	return []asic.Update[K, V]{{Key: key, Value: value}}
}

// advance moves the clock to a packet's time, unless that is in the past.
func (r *replay) advance(t time.Time) error {
	if r.Packets == 0 {
		r.Start, r.End, r.sampled = t, t, t
	}
	if t.Sub(r.sampled) >= time.Second {
		if err := r.sample(); err != nil {
			return err
		}
		r.sampled = t
	}
	if t.After(r.End) {
		r.End = t
	}
	r.dp.SetTime(r.End)
	return nil
}

// sample counts the flows of each prefix, and frees the slots of idle ones.
func (r *replay) sample() error {
	slots := slices.Collect(maps.Keys(r.watched))
	all, err := r.dp.ReadBlinkSlots(slots)
	if err != nil {
		return err
	}
	var idle []asic.RouteUpdate
	for i, status := range all {
		p := r.watched[slots[i]]
		if p.PeakFlows = max(p.PeakFlows, status.Flows); status.Flows >= r.opts.Params.Threshold {
			p.Protected += r.End.Sub(r.sampled)
		}
		if r.End.Sub(p.lastPacket) > r.opts.Params.IdleTimeout {
			idle, r.free = append(idle, asic.RouteUpdate{Key: p.Prefix, Delete: true}), append(r.free, p.slot)
			delete(r.watched, p.slot)
			p.slot = 0
		}
	}
	return r.dp.WriteRoutes(idle)
}

func (r *replay) prefixOf(dst netip.Addr) (netip.Prefix, bool) {
	if len(r.opts.Prefixes) > 0 {
		return r.only.LookupPrefixLPM(netip.PrefixFrom(dst, dst.BitLen()))
	}
	length := r.opts.IPv6Length
	if dst.Is4() {
		length = r.opts.IPv4Length
	}
	return netip.PrefixFrom(dst, length).Masked(), true
}

func (r *replay) isCopy(f *frame) bool {
	for _, seen := range r.recent {
		if seen.identity == f.identity && r.End.Sub(seen.at) < copyTime {
			return true
		}
	}
	slot := &r.recent[r.TCP%len(r.recent)]
	slot.at, slot.identity = r.End, f.identity
	return false
}

func (r *replay) feed(f *frame) error {
	prefix, wanted := r.prefixOf(f.dst)
	if !wanted {
		return nil
	}
	if r.isCopy(f) {
		r.Copies++
		return nil
	}
	p, err := r.watch(prefix)
	if p == nil {
		r.Unwatched++
		return err
	}
	r.TCP++
	p.Packets, p.lastPacket = p.Packets+1, r.End
	if err := r.dp.Feed(1, f.start, f.length); err != nil {
		return err
	}
	for len(r.dp.Events()) > 0 {
		if e, ok := (<-r.dp.Events()).(asic.BlinkEvent); ok {
			if p.lastFiring.IsZero() || r.End.Sub(p.lastFiring) > sameFailure {
				r.Failures = append(r.Failures, Failure{r.End, prefix, e.Retransmitting})
			}
			p.lastFiring = r.End
		}
	}
	return nil
}

// watch gives a prefix a slot, unless it has one. It returns nil without room.
func (r *replay) watch(prefix netip.Prefix) (*Prefix, error) {
	p := r.seen[prefix]
	if p != nil && p.slot != 0 {
		return p, nil
	}
	if len(r.free) == 0 || p == nil && len(r.seen) >= MaxPrefixes {
		return nil, nil
	}
	slot := r.free[len(r.free)-1]
	err := r.dp.WriteBlinkSlots(put(slot, asic.BlinkSlot{MonitorOnly: true}))
	if err == nil {
		err = r.dp.WriteRoutes(put(prefix, asic.Route{Tag: 1, BlinkSlot: slot}))
	}
	if errors.Is(err, asic.ErrFull) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if p == nil {
		p = &Prefix{Prefix: prefix}
	}
	p.slot, r.free, r.seen[prefix], r.watched[slot] = slot, r.free[:len(r.free)-1], p, p
	return p, nil
}

func (r *replay) finish() (*Report, error) {
	if err := r.sample(); err != nil {
		return nil, err
	}
	r.Prefixes = slices.SortedFunc(maps.Values(r.seen), func(a, b *Prefix) int {
		return cmp.Or(cmp.Compare(b.PeakFlows, a.PeakFlows), cmp.Compare(b.Packets, a.Packets), a.Prefix.Compare(b.Prefix))
	})
	return &r.Report, nil
}
