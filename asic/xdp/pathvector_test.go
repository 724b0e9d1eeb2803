package xdp

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/internal/testenv"
)

// mesh is routers that each run the shipped program, joined by queues that lose and
// reorder. It stands in for their daemons. Port n of a router leads to router n.
type mesh struct {
	*rand.Rand
	t       *testing.T
	routers map[asic.RouterID]*meshRouter
	ids     []asic.RouterID
	// costs has the links that work, in both directions.
	costs    map[[2]asic.RouterID]uint16
	loss     float64
	flying   []meshFrame
	messages int
	exits    map[asic.ExitID]netip.Prefix
}

type meshRouter struct {
	*Offline
	wired asic.Core
	own   asic.Notification
}

type meshFrame struct {
	from, to asic.RouterID
	frame    []byte
}

// Ports that lead outside the core.
const (
	customerPort = asic.MaxRouters + 1 + iota
	peerPort
)

func newMesh(t *testing.T, ids ...asic.RouterID) *mesh {
	testenv.Root(t)
	m := &mesh{Rand: rand.New(rand.NewPCG(1, 1)), t: t, ids: ids, routers: map[asic.RouterID]*meshRouter{}}
	for _, id := range ids {
		device, err := OpenOffline()
		m.check(err)
		t.Cleanup(func() { m.check(device.Close()) })
		var ports []asic.Port
		for port := asic.PortID(1); port <= peerPort; port++ {
			ports = append(ports, asic.Port{ID: port, MTU: 1500, MAC: asic.MAC{2, 5: byte(id)}})
		}
		m.check(device.SetPorts(ports))
		m.routers[id] = &meshRouter{Offline: device, own: asic.Notification{Origin: id}}
	}
	return m
}

func (m *mesh) check(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m *mesh) join(a, b asic.RouterID, cost uint16) {
	m.costs[[2]asic.RouterID{a, b}], m.costs[[2]asic.RouterID{b, a}] = cost, cost
}

func (m *mesh) cut(a, b asic.RouterID) {
	delete(m.costs, [2]asic.RouterID{a, b})
	delete(m.costs, [2]asic.RouterID{b, a})
}

// wireRing joins the routers in a ring with that many more links at random, and
// starts them on it.
func (m *mesh) wireRing(chords int, maxCost uint32) {
	m.costs = map[[2]asic.RouterID]uint16{}
	for i, id := range m.ids {
		m.join(id, m.ids[(i+1)%len(m.ids)], uint16(1+m.Uint32N(maxCost)))
	}
	for range chords {
		pair := m.Perm(len(m.ids))
		m.join(m.ids[pair[0]], m.ids[pair[1]], uint16(1+m.Uint32N(maxCost)))
	}
	for _, id := range m.ids {
		r := m.routers[id]
		r.wired = asic.Core{Router: id, Neighbors: map[asic.PortID]asic.RouterID{}}
		for link := range m.costs {
			if link[0] == id {
				r.wired.Neighbors[asic.PortID(link[1])] = link[1]
			}
		}
		m.check(r.SetCore(r.wired))
		m.seed(id)
	}
	for _, id := range m.ids {
		m.react(id)
	}
}

func (m *mesh) seed(id asic.RouterID) {
	r := m.routers[id]
	seed := asic.Seed{Router: id, Neighbors: map[asic.RouterID]asic.Adjacency{}, Exits: m.exits, Restricted: []asic.PortID{peerPort}}
	r.own.Down = asic.RouterSet{}
	for port, neighbor := range r.wired.Neighbors {
		if cost, up := m.costs[[2]asic.RouterID{id, neighbor}]; up {
			seed.Neighbors[neighbor] = asic.Adjacency{Port: port, MAC: asic.MAC{2, 5: byte(neighbor)}, Cost: cost}
		} else {
			r.own.Down.Add(neighbor)
		}
	}
	m.check(r.SetPathVector(seed))
}

// react is what a daemon does when one of its links changes.
func (m *mesh) react(id asic.RouterID) {
	m.seed(id)
	m.notify(id)
	m.deliver()
	m.check(m.routers[id].Wave())
	m.deliver()
}

func (m *mesh) notify(id asic.RouterID) {
	r := m.routers[id]
	r.own.Sequence++
	m.check(r.Notify(r.own))
}

// tick lets 100 ms pass on every router.
func (m *mesh) tick() {
	for _, id := range m.ids {
		r := m.routers[id]
		if r.Advance(100 * time.Millisecond); r.Now().Nanosecond() == 0 {
			m.notify(id)
		}
		m.check(r.Tick())
	}
	m.deliver()
}

func (m *mesh) send(from asic.RouterID, port asic.PortID, frame []byte) {
	if _, up := m.costs[[2]asic.RouterID{from, asic.RouterID(port)}]; up && m.Float64() >= m.loss {
		m.flying = append(m.flying, meshFrame{from, asic.RouterID(port), slices.Clone(frame)})
	}
}

// deliver runs until no frame is left, which a storm would never be.
func (m *mesh) deliver() {
	for _, id := range m.ids {
		sent := m.routers[id].Sent()
		slices.SortStableFunc(sent, func(a, b Transmission) int { return int(a.Port) - int(b.Port) })
		for _, s := range sent {
			m.send(id, s.Port, s.Frame)
		}
	}
	for budget := 500_000; len(m.flying) > 0; budget-- {
		if budget == 0 {
			m.t.Fatal("the messages do not stop")
		}
		i := m.IntN(min(len(m.flying), 8))
		m.flying[0], m.flying[i] = m.flying[i], m.flying[0]
		f := m.flying[0]
		m.flying = m.flying[1:]
		m.messages++
		result, err := m.routers[f.to].Process(asic.PortID(f.from), f.frame)
		m.check(err)
		if result.Reason == asic.DropBadVector {
			m.t.Fatalf("router %d took a frame of router %d for malformed: %x", f.to, f.from, f.frame)
		}
		for _, port := range slices.Sorted(slices.Values(result.Ports)) {
			m.send(f.to, port, result.Frame)
		}
		for events := m.routers[f.to].Events(); len(events) > 0; {
			<-events
		}
	}
}

func (m *mesh) routing(id asic.RouterID) asic.Routing {
	routing, err := m.routers[id].Routing()
	m.check(err)
	return routing
}

func (m *mesh) dijkstra(from asic.RouterID) map[asic.RouterID]uint32 {
	settled, frontier := map[asic.RouterID]uint32{}, map[asic.RouterID]uint32{from: 0}
	for len(frontier) > 0 {
		next := slices.MinFunc(slices.Collect(maps.Keys(frontier)), func(a, b asic.RouterID) int { return int(frontier[a]) - int(frontier[b]) })
		settled[next] = frontier[next]
		delete(frontier, next)
		for _, to := range m.ids {
			cost, up := m.costs[[2]asic.RouterID{next, to}]
			_, done := settled[to]
			if old, seen := frontier[to]; up && !done && (!seen || settled[next]+uint32(cost) < old) {
				frontier[to] = settled[next] + uint32(cost)
			}
		}
	}
	delete(settled, from)
	return settled
}

// optimal tells whether every router has Dijkstra's costs, and a first hop that is
// that much nearer. Costs are positive, so no path then loops.
func (m *mesh) optimal() bool {
	all := map[asic.RouterID]asic.Routing{}
	for _, id := range m.ids {
		all[id] = m.routing(id)
	}
	for _, id := range m.ids {
		if !maps.EqualFunc(m.dijkstra(id), all[id].Paths, func(cost uint32, p asic.RouterPath) bool { return cost == p.Cost }) {
			return false
		}
		for to, p := range all[id].Paths {
			if link, up := m.costs[[2]asic.RouterID{id, p.First}]; !up || uint32(link)+all[p.First].Paths[to].Cost != p.Cost {
				return false
			}
		}
	}
	return true
}

func (m *mesh) settle(what string) {
	m.t.Helper()
	for ticks := 0; !m.optimal(); ticks++ {
		if ticks == 50 {
			m.t.Fatalf("%s: the paths have not settled after 5 s", what)
		}
		m.tick()
	}
}

func (m *mesh) randomLink() (a, b asic.RouterID) {
	links := slices.SortedFunc(maps.Keys(m.costs), func(x, y [2]asic.RouterID) int { return slices.Compare(x[:], y[:]) })
	link := links[m.IntN(len(links))]
	return link[0], link[1]
}

func TestPathsSettleOnDijkstrasDespiteLoss(t *testing.T) {
	m := newMesh(t, 1, 2, 3, 5, 8, 13, 21, 34, 55, asic.MaxRouters)
	m.loss = 0.1
	for round := range 12 {
		m.wireRing(m.IntN(12), []uint32{1, 20, 65535}[round%3])
		m.settle("a new topology")
		for range 5 {
			a, b := m.randomLink()
			cost := m.costs[[2]asic.RouterID{a, b}]
			m.cut(a, b)
			switch m.IntN(3) {
			case 0: // unnoticed, so that only the ticks can tell
				m.settle("a silent link")
				fallthrough
			case 1:
				m.react(a)
				m.react(b)
				m.settle("a failure")
			case 2:
				m.react(a)
				m.join(a, b, cost)
				m.react(a)
				m.settle("a flap")
			}
		}
		for range 5 {
			if m.tick(); !m.optimal() {
				t.Fatal("settled paths changed again")
			}
		}
	}
}

// With no loss, one daemon's notification and wave do it all: nobody ticks.
func TestOneDaemonReconvergesTheLargestCore(t *testing.T) {
	var ids []asic.RouterID
	for id := range asic.RouterID(asic.MaxRouters) {
		ids = append(ids, id+1)
	}
	m := newMesh(t, ids...)
	m.wireRing(32, 20)
	for range 5 {
		a, b := m.randomLink()
		m.cut(a, b)
		before := m.messages
		if m.react(a); !m.optimal() {
			t.Fatalf("the paths are wrong after the loss of %d-%d", a, b)
		}
		t.Logf("the loss of %d-%d took %d frames on %d links", a, b, m.messages-before, len(m.costs)/2)
	}
}

// exitBy returns the port by which a router sends a packet for exit 7, or why not.
func (m *mesh) exitBy(id asic.RouterID, in asic.PortID) (asic.PortID, asic.DropReason) {
	r := m.routers[id]
	m.check(r.WriteNextHops([]asic.Update[asic.NextHopID, asic.NextHop]{
		{Key: 1, Value: asic.NextHop{Action: asic.ToRouter, Router: asic.ExitID(7).Router()}},
		{Key: 2, Value: asic.NextHop{Action: asic.Forward, Port: customerPort}},
	}))
	m.check(r.WriteGroups([]asic.Update[asic.GroupID, asic.Group]{
		{Key: 1, Value: asic.Group{Members: []asic.Member{{NextHop: 1, Weight: 1}}}},
		{Key: 2, Value: asic.Group{Members: []asic.Member{{NextHop: 2, Weight: 1}}}},
	}))
	m.check(r.WriteTags([]asic.Update[asic.TagID, asic.Tag]{{Key: 1, Value: asic.Tag{Paths: [4]asic.GroupID{1, 2}}}}))
	m.check(r.WriteRoutes([]asic.RouteUpdate{{Key: m.exits[7], Value: asic.Route{Tag: 1}}}))
	frame := asictest.Packet{Src: netip.MustParseAddr("192.0.2.1"), Dst: m.exits[7].Addr().Next()}.Frame()
	copy(frame, []byte{2, 5: byte(id)})
	result, err := r.Process(in, frame)
	m.check(err)
	if len(result.Ports) == 0 {
		return 0, result.Reason
	}
	return result.Ports[0], ""
}

func TestExitSelection(t *testing.T) {
	m := newMesh(t, 1, 2, 3, 4, 5)
	m.exits = map[asic.ExitID]netip.Prefix{7: netip.MustParsePrefix("10.7.0.0/16")}
	m.wireRing(0, 1)
	offer := func(id asic.RouterID, relationship asic.Relationship, length uint8) {
		offers := map[asic.ExitID]asic.Offer{}
		if relationship != 0 {
			offers[7] = asic.Offer{Relationship: relationship, Length: length}
		}
		m.check(m.routers[id].Offer(offers))
		m.deliver()
	}
	want := func(why string, exits ...asic.RouterID) {
		t.Helper()
		for i, exit := range exits {
			if got := m.routing(m.ids[i]).Exits[7].Router; got != exit {
				t.Fatalf("%s: router %d has the exit %d, want %d", why, m.ids[i], got, exit)
			}
		}
	}
	wantWay := func(id asic.RouterID, in, out asic.PortID, reason asic.DropReason) {
		t.Helper()
		if port, why := m.exitBy(id, in); port != out || why != reason {
			t.Fatalf("router %d sends what comes by port %d to port %d (%q), want %d (%q)", id, in, port, why, out, reason)
		}
	}
	wantWay(2, peerPort, customerPort, "") // with no exit, the next path
	offer(4, asic.Provider, 1)
	want("the only offer", 4, 4, 4, 4, 4)
	offer(3, asic.Peer, 4)
	want("a peer before a provider", 3, 3, 3, 3, 3)
	offer(5, asic.Peer, 3)
	want("the shorter path", 5, 5, 5, 5, 5)
	wantWay(1, customerPort, 5, "")
	wantWay(1, peerPort, 0, asic.DropExportPolicy)
	wantWay(5, peerPort, 0, asic.DropExportPolicy)
	wantWay(5, 1, customerPort, "")
	offer(3, asic.Peer, 3)
	want("the nearer, then the lower number", 5, 3, 3, 3, 5)
	offer(1, asic.Customer, 9)
	want("a customer before all", 1, 1, 1, 1, 1)
	wantWay(3, peerPort, 2, "")

	m.cut(1, 2)
	m.cut(1, 5)
	m.react(2)
	m.react(5)
	want("an exit that is cut off", 1, 3, 3, 3, 5)
	offer(3, 0, 0)
	want("a withdrawal", 1, 5, 5, 5, 5)

	m.exits[7] = netip.MustParsePrefix("10.8.0.0/16")
	m.seed(3)
	offer(3, asic.Customer, 1)
	want("a router that has another prefix under the number", 1, 5, 3, 5, 5)
}

func TestBadVectorsAreDroppedAndCounted(t *testing.T) {
	m := newMesh(t, 1, 2, 3)
	m.wireRing(0, 1)
	m.check(m.routers[1].Tick())
	m.check(m.routers[1].Offer(nil))
	sent := m.routers[1].Sent()
	vector, offers := sent[0].Frame, sent[len(sent)-1].Frame
	with := func(frame []byte, at int, value byte) []byte {
		frame = slices.Clone(frame)
		frame[at] = value
		return frame
	}
	const through, ways = 30, 30 + 8*asic.MaxRouters
	before := m.routing(2).Paths
	for _, tc := range []struct {
		name  string
		port  asic.PortID
		frame []byte
		want  asic.DropReason
	}{
		{"outside the core", peerPort, vector, asic.DropNotCore},
		{"from another neighbor", 3, vector, asic.DropWrongNeighbor},
		{"cut short", 1, vector[:len(vector)-1], asic.DropBadVector},
		{"of an unknown type", 1, with(vector, 15, 9), asic.DropBadVector},
		{"a wave from router 65", 1, with(vector, 22, 65), asic.DropBadVector},
		{"a path that misses its end", 1, with(vector, through+2*8+7, 0), asic.DropBadVector},
		{"a path through its start", 1, with(vector, through+2*8+7, 0b101), asic.DropBadVector},
		{"a path that costs nothing", 1, with(vector, ways+2*4+2, 0), asic.DropBadVector},
		{"offers of router 0", 1, with(offers, 17, 0), asic.DropBadVector},
		{"an unknown relationship", 1, with(offers, 24, 4), asic.DropBadVector},
		{"the vector itself", 1, vector, ""},
		{"the same again", 1, vector, asic.DropOldVector},
	} {
		result, err := m.routers[2].Process(tc.port, tc.frame)
		if m.check(err); result.Reason != tc.want || result.Verdict != Dropped {
			t.Errorf("%s: verdict %v for %q, want a drop for %q", tc.name, result.Verdict, result.Reason, tc.want)
		}
	}
	status, err := m.routers[2].PortStatus()
	if m.check(err); status[0].Drops[asic.DropBadVector] != 8 || !maps.Equal(before, m.routing(2).Paths) {
		t.Errorf("counted %v, and the paths went from %v to %v", status[0].Drops, before, m.routing(2).Paths)
	}
}
