package state

import (
	"context"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/internal/ops"
	"github.com/nosd-router/nosd/nosd/internal/arbiter"
	"github.com/nosd-router/nosd/nosd/internal/fib"
)

func (e *Exporter) explain(_ context.Context, request ops.ExplainRequest, send func(ops.Explanation) error) error {
	if !request.Prefix.IsValid() {
		return status.Error(codes.InvalidArgument, "there is no prefix to explain")
	}
	prefix := request.Prefix.Masked()
	entry, ok := e.core.FIB.Get(prefix)
	// A route that the data plane lacks is worth showing, but does not carry an address's packets.
	if !ok || prefix.IsSingleIP() {
		entry, ok = e.core.FIB.Covering(prefix)
	}
	if !ok {
		return status.Errorf(codes.NotFound, "no route covers %s", prefix)
	}
	explanation := ops.Explanation{
		Prefix: entry.Prefix, Protocol: entry.Protocol, Installed: entry.Installed, Stale: entry.Stale,
		Paths: pathsOf(entry), Evidence: []ops.Evidence{}, Related: []ops.Evidence{},
	}
	for _, r := range e.core.Arbiter.Reroutes() {
		if slices.Contains(entry.Avoided, r.Subject) {
			explanation.Evidence = append(explanation.Evidence, evidenceOf(r)...)
		} else if !r.Subject.Prefix.IsValid() && forwardsTo(explanation.Paths, r.Cause.To) {
			explanation.Related = append(explanation.Related, evidenceOf(r)...)
		}
	}
	for _, link := range entry.Links {
		explanation.Links = append(explanation.Links, ops.ASLink{From: link.From, To: link.To, Diverted: link.Diverted})
	}
	return send(explanation)
}

func pathsOf(entry fib.Entry) []ops.Path {
	paths := []ops.Path{}
	for i, group := range entry.Groups {
		path := ops.Path{Role: "backup", Active: i == entry.Choice.Path, NextHops: []ops.NextHop{}}
		if i == 0 {
			path.Role = "primary"
		}
		for _, hop := range group.NextHops {
			chosen := slices.ContainsFunc(entry.Choice.Members, func(m asic.Member) bool { return m.NextHop == hop.ID })
			path.NextHops = append(path.NextHops, ops.NextHop{
				Name: hop.Name, Address: hop.Neighbor, Interface: hop.PortName, Tunnel: hop.Tunnel, Weight: hop.Weight,
				Down: hop.Down, Forwarding: path.Active && chosen,
			})
		}
		paths = append(paths, path)
	}
	return paths
}

// forwardsTo reports whether packets take any of the next hops that are named.
func forwardsTo(paths []ops.Path, names []string) bool {
	return slices.ContainsFunc(paths, func(path ops.Path) bool {
		return slices.ContainsFunc(path.NextHops, func(hop ops.NextHop) bool { return hop.Forwarding && slices.Contains(names, hop.Name) })
	})
}

func evidenceOf(r arbiter.Reroute) (list []ops.Evidence) {
	for _, claim := range r.Evidence {
		list = append(list, ops.Evidence{Subject: r.Subject.String(), Source: claim.Source, Reason: claim.Reason, Detected: claim.Detected})
	}
	if !r.HeldUntil.IsZero() {
		list = append(list, ops.Evidence{
			Subject: r.Subject.String(), Source: r.Cause.Source, Reason: r.Cause.Reason, Detected: r.Cause.Detected, HeldUntil: r.HeldUntil,
		})
	}
	return list
}
