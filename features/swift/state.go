package swift

import (
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/nosd-router/nosd/features/swift/internal/infer"
)

// How much of the past the state shows.
const (
	recentBursts = 32
	linksShown   = 64
)

// The phases of a neighbor.
const (
	quiet    = "QUIET"
	bursting = "BURST"
	settling = "SETTLING"
)

func (n *neighbor) phase() string {
	if _, ok := n.Burst(); ok {
		return bursting
	}
	if len(n.settling) > 0 {
		return settling
	}
	return quiet
}

// history is the most recent bursts, oldest first.
type history []pastBurst

type pastBurst struct {
	id       int
	neighbor netip.Addr
	infer.Burst
}

func (h *history) record(neighbor netip.Addr, b infer.Burst) {
	id := 1
	for i, past := range *h {
		if past.neighbor == neighbor && !past.Ended {
			(*h)[i].Burst = b
			return
		}
		id = past.id + 1
	}
	*h = append((*h)[max(0, len(*h)+1-recentBursts):], pastBurst{id, neighbor, b})
}

// object is a node of the tree in config/yang/nosd-swift.yang, as RFC 7951 JSON.
type object = map[string]any

// entry makes a list entry, whose key is repeated outside its state.
func entry(key string, state object) object { return object{key: state[key], "state": state} }

func timeticks(t time.Time) string { return strconv.FormatInt(t.UnixNano(), 10) }

func linkNames(links []infer.Link) []string {
	names := []string{}
	for _, l := range links[:min(len(links), linksShown)] {
		names = append(names, l.String())
	}
	return names
}

func (p *plugin) state() object {
	neighbors, bursts := []object{}, []object{}
	for _, addr := range slices.SortedFunc(maps.Keys(p.neighbors), netip.Addr.Compare) {
		n := p.neighbors[addr]
		if b, ok := n.Burst(); ok {
			p.history.record(addr, b)
		}
		neighbors = append(neighbors, p.neighborState(n))
	}
	for _, b := range p.history {
		state := object{
			"id": b.id, "neighbor": b.neighbor, "start": timeticks(b.Start), "last-withdrawal": timeticks(b.Last), "ended": b.Ended,
			"withdrawals": b.Withdrawals, "unknown-withdrawals": b.Unknown, "inferences": b.Inferences,
		}
		if b.Inferences > 0 {
			state["first-inference"], state["links"], state["predicted-withdrawals"] = timeticks(b.Inferred), linkNames(b.Links), b.Predicted
		}
		bursts = append(bursts, entry("id", state))
	}
	return object{"neighbors": object{"neighbor": neighbors}, "bursts": object{"burst": bursts}}
}

func (p *plugin) neighborState(n *neighbor) object {
	links := []object{}
	for _, w := range n.Encoded() {
		if link := n.link(w.Link); p.encoded[link] {
			links = append(links, entry("name", object{
				"name": w.String(), "prefixes": w.Routes, "position": w.Position, "failed": p.asserted[subjectOf(link)],
			}))
		}
	}
	e := entry("address", object{"address": n.addr, "routes": n.Len(), "bursts": strconv.Itoa(n.bursts), "phase": n.phase()})
	e["links"] = object{"link": links}
	return e
}
