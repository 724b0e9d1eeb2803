package swift

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/features/swift/internal/infer"
	"github.com/nosd-router/nosd/plugins"
)

// reroute is links that traffic should avoid, and why.
type reroute struct {
	links  []infer.Link
	reason string
}

// settlement says that the forwarding table has caught up with the bursts that
// led to some reroutes.
type settlement struct {
	reroutes []*reroute
	err      error
}

func inferredFrom(b infer.Burst) reroute {
	return reroute{b.Links, fmt.Sprintf("inferred from %d withdrawals; %d more predicted", b.Withdrawals, b.Predicted)}
}

func (n *neighbor) link(l infer.Link) plugins.Link {
	return plugins.Link{Peer: n.addr, From: l.From, To: l.To}
}

func subjectOf(l plugins.Link) plugins.Subject {
	return plugins.Subject{Kind: plugins.KindASLink, Addr: l.Peer, From: l.From, To: l.To}
}

// encode tells the daemon of the links that the sessions have chosen, if they
// have changed. Where the data plane is short of room, the heaviest go in.
func (p *plugin) encode(ctx context.Context) error {
	if !p.synced {
		return nil
	}
	weights := map[plugins.Link]int{}
	for _, n := range p.neighbors {
		for _, w := range n.Encoded() {
			weights[n.link(w.Link)] = w.Routes
		}
	}
	links := slices.SortedFunc(maps.Keys(weights), func(a, b plugins.Link) int {
		return cmp.Or(cmp.Compare(weights[b], weights[a]), a.Peer.Compare(b.Peer), cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To))
	})
	links = links[:min(len(links), p.maxLinks)]
	encoded := map[plugins.Link]bool{}
	for _, l := range links {
		encoded[l] = true
	}
	if p.encoded != nil && maps.Equal(encoded, p.encoded) {
		return nil
	}
	if p.encoded = encoded; p.settings.MonitorOnly {
		links = nil // Detours would change which backups the tags hold.
	}
	if err := p.daemon.EncodeLinks(ctx, links); err != nil {
		return err
	}
	return p.weighObservations(ctx)
}

// steer brings the arbiter's evidence and the published state up to date, if
// they are stale. New evidence goes in before the old is cleared, so that a
// corrected reroute leaves no gap.
func (p *plugin) steer(ctx context.Context) error {
	if !p.stale {
		return nil
	}
	evidence, wanted := p.evidence()
	if len(evidence) > 0 {
		if err := p.daemon.Assert(ctx, evidence...); err != nil {
			return err
		}
	}
	maps.DeleteFunc(p.asserted, func(s plugins.Subject, _ bool) bool { return wanted[s] })
	if len(p.asserted) > 0 {
		if err := p.daemon.Clear(ctx, slices.Collect(maps.Keys(p.asserted))...); err != nil {
			return err
		}
	}
	if len(p.ended) > 0 {
		go p.settle(ctx, p.ended)
	}
	p.asserted, p.ended, p.stale = wanted, nil, false
	return p.daemon.SetState(ctx, p.state())
}

func (p *plugin) evidence() ([]plugins.Evidence, map[plugins.Subject]bool) {
	var evidence []plugins.Evidence
	subjects := map[plugins.Subject]bool{}
	for _, n := range p.neighbors {
		for _, r := range append([]*reroute{&n.inferred, &n.observed}, n.settling...) {
			for _, l := range r.links {
				if subject := subjectOf(n.link(l)); p.encoded[n.link(l)] && !subjects[subject] {
					subjects[subject] = true
					evidence = append(evidence, plugins.Evidence{
						Subject: subject, Reason: r.reason, Lease: p.settings.Lease, MonitorOnly: p.settings.MonitorOnly,
					})
				}
			}
		}
	}
	return evidence, subjects
}

// settle waits until BGP's own routes are in the data plane. To let go of a
// reroute before that would send traffic back into the failure.
func (p *plugin) settle(ctx context.Context, reroutes []*reroute) {
	select {
	case p.settled <- settlement{reroutes, p.daemon.Settle(ctx)}:
	case <-ctx.Done():
	}
}

func (p *plugin) fallBack(ctx context.Context, s settlement) error {
	if s.err != nil {
		return s.err
	}
	for _, n := range p.neighbors {
		n.settling = slices.DeleteFunc(n.settling, func(r *reroute) bool { return slices.Contains(s.reroutes, r) })
	}
	// The data plane may still have something to say against the same links.
	if err := p.weighObservations(ctx); err != nil {
		return err
	}
	p.stale = true
	return p.steer(ctx)
}

// weighObservations turns other plugins' verdicts on prefixes into verdicts on links.
func (p *plugin) weighObservations(ctx context.Context) error {
	witnesses, err := p.witnesses(ctx)
	if err != nil {
		return err
	}
	for addr, n := range p.neighbors {
		links := n.Blame(witnesses[addr])
		// When BGP at last speaks, it moves the witnesses away one by one. The
		// link is no better for that.
		if n.phase() == bursting && p.settings.UseDataPlane {
			links = infer.Union(links, n.observed.links)
		}
		if !slices.Equal(links, n.observed.links) {
			n.observed, p.stale = reroute{links, "prefixes of several origins behind it fail in the data plane"}, true
		}
	}
	return nil
}

// witnesses returns the observed prefixes with their primary paths, by neighbor.
func (p *plugin) witnesses(ctx context.Context) (map[netip.Addr][]infer.Witness, error) {
	var failed, healthy []netip.Prefix
	failedOn := map[netip.Prefix]plugins.Path{}
	for _, o := range p.observations {
		path, known := p.failedOn[o.Prefix]
		switch {
		case !p.settings.UseDataPlane:
		case !o.Failed:
			healthy = append(healthy, o.Prefix)
		case known:
			failedOn[o.Prefix] = path
		default:
			failed = append(failed, o.Prefix)
		}
	}
	if len(failed)+len(failedOn) < p.settings.MinOrigins {
		healthy = nil // Nothing can come of them, and they may be thousands.
	}
	routes, err := p.daemon.Lookup(ctx, slices.Concat(failed, healthy)...)
	if err != nil {
		return nil, err
	}
	witnesses := map[netip.Addr][]infer.Witness{}
	for i, r := range routes {
		switch {
		case len(r.Paths) == 0:
		case i < len(failed):
			failedOn[failed[i]] = r.Paths[0]
		default:
			witnesses[r.Paths[0].Peer] = append(witnesses[r.Paths[0].Peer], infer.Witness{ASPath: r.Paths[0].ASPath})
		}
	}
	for _, path := range failedOn {
		witnesses[path.Peer] = append(witnesses[path.Peer], infer.Witness{ASPath: path.ASPath, Failed: true})
	}
	p.failedOn = failedOn
	return witnesses, nil
}
