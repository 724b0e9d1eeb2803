package verifier

import (
	"slices"

	"github.com/nosd-router/nosd/features/ffc"
)

// simulation is a network that carries the flows of one priority and above.
// Lower priorities are left out, because they are dropped first.
type simulation struct {
	plan     *ffc.Plan
	priority int
	level    ffc.Protection

	routers   []string
	cables    []ffc.Hop // a cable is both directions of a link
	routerAt  map[string]int
	linkAt    map[ffc.Hop]int
	ends      []linkEnds // by link
	uncertain []bool     // by router
	unguarded []bool     // by link

	// stages holds the previous configurations, then from first on the steps and the plan.
	stages []stage
	first  int

	routerDown, cableDown []bool
	linkUp                []bool
	scratch               [2][]float64 // by link, and all 0 between flows
}

type linkEnds struct{ src, dst, cable int }

// stage is one configuration of every router.
type stage struct {
	senders []sender
	sent    []float64 // by link, then by ingress
}

// sender is a flow at its ingress. It may be in any of its states.
type sender struct {
	flow     *ffc.Flow
	src, dst int
	states   []state
}

// state is a setting of a flow's limiter and weights.
type state struct {
	rate    float64
	tunnels []tunnel
}

type tunnel struct {
	links  []int
	weight float64
}

func newSimulation(plan *ffc.Plan, priority int, level ffc.Protection) *simulation {
	s := &simulation{plan: plan, priority: priority, level: level, routerAt: map[string]int{}, linkAt: map[ffc.Hop]int{}, first: len(plan.Previous)}
	cableAt := map[ffc.Hop]int{}
	for i, l := range plan.Links {
		s.linkAt[l.Hop] = i
		s.ends = append(s.ends, linkEnds{number(s.routerAt, &s.routers, l.Src), number(s.routerAt, &s.routers, l.Dst), number(cableAt, &s.cables, l.Undirected())})
		s.unguarded = append(s.unguarded, slices.Contains(plan.Unguarded, l.Hop))
	}
	for _, name := range s.routers {
		s.uncertain = append(s.uncertain, slices.Contains(plan.Uncertain, name))
	}
	s.routerDown, s.cableDown, s.linkUp = make([]bool, len(s.routers)), make([]bool, len(s.cables)), make([]bool, len(plan.Links))
	s.scratch = [2][]float64{make([]float64, len(plan.Links)), make([]float64, len(plan.Links))}
	for _, previous := range plan.Previous {
		s.addStage(s.staleSenders(previous.Flows))
	}
	for _, step := range plan.Steps {
		s.addStage(s.senders(step.Flows))
	}
	s.addStage(s.senders(plan.Flows))
	return s
}

// number returns the position of key in list, adding it if it is new.
func number[K comparable](positions map[K]int, list *[]K, key K) int {
	if _, ok := positions[key]; !ok {
		positions[key], *list = len(*list), append(*list, key)
	}
	return positions[key]
}

func (s *simulation) addStage(senders []sender) {
	s.stages = append(s.stages, stage{senders, make([]float64, len(s.plan.Links)*len(s.routers))})
}

func (s *simulation) senders(flows []ffc.Flow) []sender {
	var senders []sender
	for i, f := range flows {
		src, srcKnown := s.routerAt[f.Src]
		dst, dstKnown := s.routerAt[f.Dst]
		if f.Priority < s.priority || !srcKnown || !dstKnown {
			continue
		}
		st := state{rate: f.Rate}
		for _, t := range f.Tunnels {
			var links []int
			for _, hop := range t.Hops() {
				if link, ok := s.linkAt[hop]; ok {
					links = append(links, link)
				}
			}
			if len(links) == len(t.Path)-1 { // else it is an old tunnel over a link that is gone
				st.tunnels = append(st.tunnels, tunnel{links, t.Allocation})
			}
		}
		senders = append(senders, sender{&flows[i], src, dst, []state{st}})
	}
	return senders
}

// staleSenders returns what routers send that have missed the move from old,
// which depends on what their limiters do.
func (s *simulation) staleSenders(old []ffc.Flow) []sender {
	senders, planned := s.senders(old), s.senders(s.plan.Flows)
	if s.plan.Limiters == ffc.Ordered {
		return senders
	}
	now := map[ffc.FlowID]state{}
	for _, sender := range planned {
		now[sender.flow.FlowID] = sender.states[0]
	}
	for i, sender := range senders {
		was, is := sender.states[0], now[sender.flow.FlowID]
		delete(now, sender.flow.FlowID)
		senders[i].states = []state{{is.rate, was.tunnels}}
		if s.plan.Limiters == ffc.Independent {
			senders[i].states = append(senders[i].states, was, is, state{was.rate, is.tunnels})
		}
	}
	for _, sender := range planned {
		if _, isNew := now[sender.flow.FlowID]; isNew && s.plan.Limiters == ffc.Independent {
			senders = append(senders, sender)
		}
	}
	return senders
}

// forward works out what each router sends on each link under the present faults.
func (s *simulation) forward() {
	for link, e := range s.ends {
		s.linkUp[link] = !s.cableDown[e.cable] && !s.routerDown[e.src] && !s.routerDown[e.dst]
	}
	for _, stage := range s.stages {
		clear(stage.sent)
		for _, sender := range stage.senders {
			s.send(sender, func(link int, traffic float64) { stage.sent[link*len(s.routers)+sender.src] += traffic })
		}
	}
}

// send reports, for each link, the most that any state of a sender puts on it.
func (s *simulation) send(sender sender, carry func(link int, traffic float64)) {
	if len(sender.states) == 1 {
		s.split(sender.states[0], carry)
		return
	}
	most, sum := s.scratch[0], s.scratch[1]
	for _, st := range sender.states {
		s.split(st, func(link int, traffic float64) {
			sum[link] += traffic
			most[link] = max(most[link], sum[link])
		})
		s.split(st, func(link int, _ float64) { sum[link] = 0 })
	}
	for _, st := range sender.states {
		s.split(st, func(link int, _ float64) {
			carry(link, most[link])
			most[link] = 0
		})
	}
}

// split rescales a flow over its live tunnels.
func (s *simulation) split(st state, carry func(link int, traffic float64)) {
	live, weight := make([]tunnel, 0, ffc.MaxTunnels), 0.0
	for _, t := range st.tunnels {
		if s.alive(t) {
			live, weight = append(live, t), weight+t.weight
		}
	}
	for _, t := range live {
		traffic := st.rate / float64(len(live))
		if weight > 0 {
			traffic = st.rate * t.weight / weight
		}
		for _, link := range t.links {
			carry(link, traffic)
		}
	}
}

func (s *simulation) alive(t tunnel) bool {
	for _, link := range t.links {
		if !s.linkUp[link] {
			return false
		}
	}
	return true
}

// firstCut looks for a protected flow whose ends work and whose tunnels do not.
func (s *simulation) firstCut() *Cut {
	for _, sender := range s.stages[len(s.stages)-1].senders {
		f := sender.flow
		promised := f.Protected && f.Rate > 0 && f.Priority == s.priority && !s.routerDown[sender.src] && !s.routerDown[sender.dst]
		if promised && !slices.ContainsFunc(sender.states[0].tunnels, s.alive) {
			return &Cut{s.faults(), f.FlowID}
		}
	}
	return nil
}

func (s *simulation) faults() Faults {
	var f Faults
	for i, down := range s.cableDown {
		if down {
			f.Links = append(f.Links, s.cables[i])
		}
	}
	for i, down := range s.routerDown {
		if down {
			f.Routers = append(f.Routers, s.routers[i])
		}
	}
	return f
}
