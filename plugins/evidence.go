package plugins

import (
	"context"
	"net/netip"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// MaxLease is the longest that evidence holds without being renewed.
const MaxLease = time.Minute

// Kind is a sort of thing that can fail. Features define further kinds.
type Kind string

// The kinds that every back end steers around.
const (
	// KindPort is the local port [Subject.Port].
	KindPort Kind = "port"
	// KindNeighbor is the adjacent router or next hop at [Subject.Addr].
	KindNeighbor Kind = "neighbor"
	// KindASLink is the link from [Subject.From] to [Subject.To], on the paths
	// from the BGP neighbor at [Subject.Addr]. See [Host.EncodeLinks].
	KindASLink Kind = "as-link"
	// KindTunnel is the tunnel [Subject.Name].
	KindTunnel Kind = "tunnel"
)

// Subject is what evidence is about. Each kind uses the fields that it needs,
// and leaves the others zero.
type Subject struct {
	Kind     Kind
	Port     string
	Addr     netip.Addr
	From, To uint32
	Prefix   netip.Prefix
	Name     string
}

// Evidence is a claim that a subject is bad.
type Evidence struct {
	Subject Subject
	// Reason is shown to the operator.
	Reason string
	// Lease is how long the claim holds unless it is asserted again: more than
	// zero, and at most [MaxLease].
	Lease time.Duration
	// Detected is when the failure was seen; zero means now.
	Detected time.Time
	// MonitorOnly records the claim and moves no traffic.
	MonitorOnly bool
}

// Assert raises or renews evidence, all of it or none, and returns once the
// arbiter has acted on it.
func (h *Host) Assert(ctx context.Context, evidence ...Evidence) error {
	_, err := h.client.Assert(ctx, &pluginv1.AssertRequest{Evidence: each(evidence, Evidence.message)})
	return failure("asserting evidence", err)
}

// Clear withdraws the plugin's evidence against the subjects.
func (h *Host) Clear(ctx context.Context, subjects ...Subject) error {
	_, err := h.client.Clear(ctx, &pluginv1.ClearRequest{Subjects: each(subjects, Subject.message)})
	return failure("clearing evidence", err)
}

func (e Evidence) message() *pluginv1.Evidence {
	m := &pluginv1.Evidence{Subject: e.Subject.message(), Reason: e.Reason, Lease: durationpb.New(e.Lease), MonitorOnly: e.MonitorOnly}
	if !e.Detected.IsZero() {
		m.Detected = timestamppb.New(e.Detected)
	}
	return m
}

func (s Subject) message() *pluginv1.Subject {
	return &pluginv1.Subject{
		Kind: string(s.Kind), Port: s.Port, Address: pluginv1.Text(s.Addr), FromAs: s.From, ToAs: s.To, Prefix: pluginv1.Text(s.Prefix), Name: s.Name,
	}
}

func subjectOf(m *pluginv1.Subject) Subject {
	return Subject{Kind(m.GetKind()), m.GetPort(), addrOf(m.GetAddress()), m.GetFromAs(), m.GetToAs(), prefixOf(m.GetPrefix()), m.GetName()}
}
