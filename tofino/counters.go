package tofino

import (
	"cmp"
	"sync"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// The reasons to drop that are this back end's own.
const (
	dropPoliced  asic.DropReason = "rate-limited"
	dropBadFrame asic.DropReason = "bad-fcs"
)

const (
	portStats = "$PORT_STAT"
	// The chip counts a frame with its checksum, and the HAL without.
	checksumBytes = 4
	vlanBytes     = 4
)

// counters keeps counts growing across a restart of the switch.
type counters struct {
	mu   sync.Mutex
	seen map[place]tally
}

type tally struct{ raw, total asic.Count }

// read returns the counts of some entries of a table, less overhead bytes for
// each packet.
func (c *counters) read(s *bfrt.Session, table string, keys []bfrt.Tuple, overhead uint64) (map[bfrt.Tuple]asic.Count, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if table != portStats { // The server polls the MACs by itself.
		if err := s.Sync(table); err != nil {
			return nil, err
		}
	}
	entries, err := s.Read(table, bfrt.Cached, keys...)
	counts := make(map[bfrt.Tuple]asic.Count, len(entries))
	for _, e := range entries {
		packets := cmp.Or(e.Fields.Uint("$COUNTER_SPEC_PKTS"), e.Fields.Uint("$FramesReceivedwithFCSError"))
		octets := e.Fields.Uint("$COUNTER_SPEC_BYTES")
		counts[e.Key] = c.grow(place{table, e.Key}, asic.Count{Packets: packets, Octets: octets - min(octets, packets*overhead)})
	}
	return counts, err
}

func (c *counters) grow(at place, raw asic.Count) asic.Count {
	t := c.seen[at]
	if raw.Packets < t.raw.Packets || raw.Octets < t.raw.Octets {
		t.raw = asic.Count{}
	}
	t = tally{raw, asic.Count{Packets: t.total.Packets + raw.Packets - t.raw.Packets, Octets: t.total.Octets + raw.Octets - t.raw.Octets}}
	if c.seen == nil {
		c.seen = map[place]tally{}
	}
	if raw.Packets > 0 || t.total.Packets > 0 {
		c.seen[at] = t
	}
	return t.total
}

// restart has a counter of packets and bytes start again from zero.
func (d *Device) restart(table string, index uint64) {
	d.rows.reset(table, index, 0, 0)
	d.counters.forget(place{table, bfrt.Of(index)})
}

func (c *counters) forget(at place) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.seen, at)
}

func fateIndex(port asic.PortID, f fate) bfrt.Tuple { return bfrt.Of(uint64(port)<<5 | uint64(f)) }

// PortStatus implements [asic.Device].
func (d *Device) PortStatus() ([]asic.PortStatus, error) {
	s, err := d.online()
	if err != nil {
		return nil, err
	}
	release := d.turns.take(routine)
	ports, attached := d.ports, d.attached
	release()

	keys := map[string][]bfrt.Tuple{}
	for id, p := range attached {
		keys[sent] = append(keys[sent], bfrt.Of(uint64(id)))
		for f := range firstDrop + fate(len(dropReasons)) {
			keys[fates] = append(keys[fates], fateIndex(id, f))
		}
		for f := range puntRates {
			keys[policed] = append(keys[policed], policerIndex(id, f))
		}
		if p.VLAN == 0 && d.panel.isAdded(p.devPort) {
			keys[portStats] = append(keys[portStats], bfrt.Of(p.devPort))
		}
	}
	counts := map[string]map[bfrt.Tuple]asic.Count{}
	for table := range keys {
		if counts[table], err = d.counters.read(s, table, keys[table], checksumBytes); err != nil {
			return nil, err
		}
	}
	status := make([]asic.PortStatus, len(ports))
	for i, p := range ports {
		status[i] = asic.PortStatus{ID: p.ID, Mode: "kernel", ModeReason: "it is not on the front panel"}
		if a, ok := attached[p.ID]; ok {
			status[i] = statusOf(a, counts)
		}
	}
	return status, nil
}

func statusOf(p attachment, counts map[string]map[bfrt.Tuple]asic.Count) asic.PortStatus {
	out := counts[sent][bfrt.Of(uint64(p.ID))]
	status := asic.PortStatus{
		ID: p.ID, Mode: "asic", OutPackets: out.Packets, OutOctets: out.Octets + out.Packets*vlanBytes*bit(p.VLAN != 0),
		Drops: map[asic.DropReason]uint64{},
	}
	drop := func(reason asic.DropReason, packets uint64) {
		if packets > 0 && reason != "" {
			status.Drops[reason] += packets
		}
	}
	for f := range firstDrop + fate(len(dropReasons)) {
		in := counts[fates][fateIndex(p.ID, f)]
		status.InPackets += in.Packets
		status.InOctets += in.Octets
		switch {
		case f >= firstDrop:
			drop(dropReasons[f-firstDrop], in.Packets)
		case f == puntNoRoute: // The CPU only sees some, to answer them.
			drop(asic.DropNoRoute, in.Packets)
		case puntRates[f] > 0:
			refused := min(in.Packets, counts[policed][policerIndex(p.ID, f)].Packets)
			status.Punted += in.Packets - refused
			drop(dropPoliced, refused)
		}
	}
	if p.VLAN == 0 {
		drop(dropBadFrame, counts[portStats][bfrt.Of(p.devPort)].Packets)
	}
	return status
}
