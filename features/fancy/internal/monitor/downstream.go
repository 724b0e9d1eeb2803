package monitor

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nosd-router/nosd/asic"
)

const (
	// tenure is how long a neighbor that has fallen quiet keeps the port's
	// counters from another router on the same segment.
	tenure = 3 * time.Second
	// maxAnswers bounds the requests that are answered in a second.
	maxAnswers = 1000
	// maxReport keeps a Report small enough for any Ethernet.
	maxReport = 1500
)

// downstream is the receiving end of the counting protocol. It reports running
// totals and keeps nothing about single sessions, so a request that comes late
// or twice does no harm.
type downstream struct {
	*port
	bankSize int

	epoch uint32
	// origin is the reading of each bank when the token was accepted.
	origin [2]reading
	heard  time.Time

	second  time.Time
	answers int
}

// reading is a range of counters, and the port's own drops at the same moment.
type reading struct {
	counts []uint32
	drops  uint32
}

func (p *port) read(direction asic.FancyDirection, bank uint8, first, count int) (reading, error) {
	r := reading{counts: make([]uint32, count)}
	var err error
	r.drops, err = p.plane.Read(direction, bank, first, r.counts)
	return r, err
}

func (d *downstream) answer(request *message, now time.Time) error {
	if now.Sub(d.second) >= time.Second {
		d.second, d.answers = now, 0
	}
	if d.answers++; d.answers > maxAnswers {
		return nil
	}
	peer := asic.FancyPeer{MAC: request.source, Token: request.token}
	free := peer.MAC == d.state.Receive.MAC || now.Sub(d.heard) > tenure
	if request.kind == start && peer != d.state.Receive && free && request.count > 0 && request.count <= d.bankSize {
		if err := d.accept(peer, request.count); err != nil {
			return err
		}
	}
	reply := message{
		destination: request.source, kind: request.kind + 1,
		token: request.token, sequence: request.sequence, try: request.try, bank: request.bank,
	}
	if peer == d.state.Receive && request.first+request.count <= len(d.origin[0].counts) {
		reply.epoch, d.heard = d.epoch, now
		if request.kind == stop {
			return d.report(reply, request.first, request.count)
		}
	}
	if len(d.Addresses) > 0 {
		reply.address = d.Addresses[0]
	}
	d.send(&reply, 1)
	return nil
}

func (d *downstream) accept(peer asic.FancyPeer, counters int) (err error) {
	d.state.Receive, d.epoch = peer, 1+rand.Uint32N(math.MaxUint32)
	d.plane.Set(d.state)
	for bank := range d.origin {
		if d.origin[bank], err = d.read(asic.FancyReceived, uint8(bank), 0, counters); err != nil {
			return err
		}
	}
	return nil
}

func (d *downstream) report(reply message, first, count int) error {
	now, err := d.read(asic.FancyReceived, reply.bank, first, count)
	if err != nil {
		return err
	}
	origin := d.origin[reply.bank]
	for i := range now.counts {
		now.counts[i] -= origin.counts[first+i]
	}
	reply.source, reply.first, reply.drops = d.MAC, first, now.drops-origin.drops
	var frames [][]byte
	for reply.counts = range slices.Chunk(now.counts, max((min(d.MTU, maxReport)-messageHeader)/4, 1)) {
		reply.count = len(reply.counts)
		frames = append(frames, reply.frame())
		reply.first += reply.count
	}
	d.plane.Send(frames...)
	return nil
}
