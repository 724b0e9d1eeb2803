package strict

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/nosd-router/nosd/tofino/internal/bfrt"
	"github.com/nosd-router/nosd/tofino/internal/bfrt/pb"
)

// Chip is the tables as a packet sees them. Its methods panic when they are
// asked for something that the program's bf-rt.json does not have.
type Chip struct{ s *Server }

// WithChip calls f between two batches of writes.
func (s *Server) WithChip(f func(Chip)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f(Chip{s})
}

// Entries returns what clients have written to a match table, a meter or a
// fixed table.
func (s *Server) Entries(name string) map[bfrt.Tuple]bfrt.Entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	t, entries := Chip{s}.table(name), map[bfrt.Tuple]bfrt.Entry{}
	for key, call := range t.calls {
		entries[key] = bfrt.Entry{Table: name, Key: key, Call: call}
	}
	for key, fields := range t.fields {
		entries[key] = bfrt.Entry{Table: name, Key: key, Fields: maps.Clone(fields)}
	}
	return entries
}

func (c Chip) table(name string) *table {
	t := c.s.tables[name]
	if t == nil {
		panic(fmt.Errorf("bf-rt.json has no table %s", name))
	}
	return t
}

// Lookup matches one value for each key field against a table's entries.
func (c Chip) Lookup(name string, values bfrt.Tuple) (bfrt.Call, bool) {
	t := c.table(name)
	switch last := t.Key[len(t.Key)-1]; {
	case last.Name == bfrt.PriorityField:
		return t.lookupByPriority(values.Uints())
	case last.Match == bfrt.LPM:
		return t.lookupLongest(values, last)
	}
	call, ok := t.calls[values]
	return call, ok
}

func (t *table) lookupLongest(values bfrt.Tuple, last bfrt.Field) (bfrt.Call, bool) {
	rest := values
	for range len(t.Key) - 1 {
		_, rest = rest.Cut()
	}
	exact, number := values[:len(values)-len(rest)], make([]byte, last.Bytes())
	rest.Fill(number)
	for length := last.Bits; length >= 0; length-- {
		if call, ok := t.calls[exact+bfrt.OfBytes(number)+bfrt.Of(uint64(length))]; ok {
			return call, true
		}
		if host := last.Bits - length; length > 0 {
			number[len(number)-1-host/8] &^= 1 << (host % 8)
		}
	}
	return bfrt.Call{}, false
}

// rule is an entry of a table with priorities.
type rule struct {
	values, masks []uint64
	priority      uint64
	call          bfrt.Call
}

// lookupByPriority panics on a tie, which the chip would break unpredictably.
func (t *table) lookupByPriority(values []uint64) (bfrt.Call, bool) {
	if t.rules == nil {
		t.sortRules()
	}
	var best *rule
	for i := range t.rules {
		r := &t.rules[i]
		switch {
		case best != nil && r.priority > best.priority:
			return best.call, true
		case !r.matches(values):
		case best == nil:
			best = r
		case r.call != best.call:
			panic(fmt.Errorf("table %s has two entries of priority %d for %v", t.Name, r.priority, values))
		}
	}
	if best == nil {
		return bfrt.Call{}, false
	}
	return best.call, true
}

func (t *table) sortRules() {
	for key, call := range t.calls {
		r, numbers := rule{call: call}, key.Uints()
		for _, f := range t.Key[:len(t.Key)-1] {
			mask := ^uint64(0)
			if r.values, numbers = append(r.values, numbers[0]), numbers[1:]; f.Match == bfrt.Ternary {
				mask, numbers = numbers[0], numbers[1:]
			}
			r.masks = append(r.masks, mask)
		}
		r.priority = numbers[0]
		t.rules = append(t.rules, r)
	}
	slices.SortFunc(t.rules, func(a, b rule) int { return cmp.Compare(a.priority, b.priority) })
}

func (r *rule) matches(values []uint64) bool {
	for i, value := range values {
		if value&r.masks[i] != r.values[i] {
			return false
		}
	}
	return true
}

// Change lets f read and write a cell of a register or counter in one pipe. A
// cell has one number for each data field.
func (c Chip) Change(name string, pipe int, index uint64, f func(cell *[2]uint64)) {
	t := c.table(name)
	if index >= uint64(t.Size) {
		panic(fmt.Errorf("table %s has no index %d", name, index))
	}
	changed := t.cells[index]
	f(&changed[pipe])
	t.cells[index] = changed
}

// Count adds a packet to a counter.
func (c Chip) Count(name string, pipe int, index uint64, bytes int) {
	c.Change(name, pipe, index, func(cell *[2]uint64) {
		for i, f := range c.table(name).Data {
			if f.Name == "$COUNTER_SPEC_BYTES" {
				cell[i] += uint64(bytes)
			} else {
				cell[i]++
			}
		}
	})
}

// Settings returns those of a meter or a register's parameter, or nil.
func (c Chip) Settings(name string, key bfrt.Tuple) bfrt.Fields {
	return c.table(name).fields[key]
}

// Multicast returns the ports of a multicast group.
func (c Chip) Multicast(group uint64) (ports []uint64) {
	for _, node := range c.Settings(groupTable, bfrt.Of(group)).Uints("$MULTICAST_NODE_ID") {
		ports = append(ports, c.Settings(nodeTable, bfrt.Of(node)).Uints("$DEV_PORT")...)
	}
	return ports
}

// Digest sends a digest to the client that owns the program.
func (c Chip) Digest(name string, values bfrt.Tuple) {
	digest := c.s.schema.Digests[name]
	if digest == nil {
		panic(fmt.Errorf("bf-rt.json has no digest %s, only %v", name, slices.Collect(maps.Keys(c.s.schema.Digests))))
	}
	data, err := bfrt.EncodeParams(digest.Fields, values)
	if err != nil {
		panic(err)
	}
	if owner := c.s.boundClient(); owner != nil && owner.wanted.GetDigests() {
		c.s.counts.Digests++
		owner.notify(&pb.StreamResponse{Kind: &pb.StreamResponse_Digests{Digests: &pb.Digests{DigestId: digest.ID, Data: []*pb.Data{data}}}})
	}
}

// Receive counts a frame in at a port's MAC, and tells whether the link is up.
func (c Chip) Receive(port uint64, bytes int) bool {
	return c.pass(port, bytes, "$FramesReceivedAll", "$OctetsReceived")
}

// Transmit counts a frame out at a port's MAC, and tells whether the link is up.
func (c Chip) Transmit(port uint64, bytes int) bool {
	return c.pass(port, bytes, "$FramesTransmittedAll", "$OctetsTransmittedTotal")
}

func (c Chip) pass(port uint64, bytes int, frames, octets string) bool {
	if c.table(bfrt.PortTable).fields[bfrt.Of(port)]["$PORT_UP"] != true {
		return port == CPUPort
	}
	stats := c.table(statsTable).fields[bfrt.Of(port)]
	stats[frames], stats[octets] = stats.Uint(frames)+1, stats.Uint(octets)+uint64(bytes)
	return true
}
