package plugins

import (
	"context"
	"iter"
	"net/netip"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// KindBlinkPrefix is [Subject.Prefix], whose TCP flows have stalled. The data
// plane has already moved it, and it stays moved while the evidence holds.
const KindBlinkPrefix Kind = "blink-prefix"

// Blink is the data plane's watch on TCP flows, as [asic.Blink] defines it. It
// needs the grant "blink".
type Blink struct{ client pluginv1.BlinkClient }

// BlinkStatus is the state of a watched prefix.
type BlinkStatus struct {
	Prefix netip.Prefix
	asic.BlinkStatus
	// Path is the one that the traffic takes, from 0 for the primary.
	Path     int
	NextHops []string
	Backups  int
}

// BlinkFinding is something that the data plane has found about a prefix.
type BlinkFinding struct {
	Prefix netip.Prefix
	Kind   asic.BlinkEventKind
	Time   time.Time
	// Path is the one that the finding is about, from 0 for the primary.
	Path           int
	NextHops       []string
	Retransmitting int
}

// Blink returns the watch.
func (h *Host) Blink() Blink { return Blink{pluginv1.NewBlinkClient(h.conn)} }

// Watch names all the prefixes to watch. Those that were watched before keep
// their state, unless monitorOnly changes.
func (b Blink) Watch(ctx context.Context, p asic.BlinkParams, prefixes []netip.Prefix, monitorOnly bool) error {
	_, err := b.client.Watch(ctx, &pluginv1.BlinkWatch{
		Prefixes: each(prefixes, pluginv1.Text), MonitorOnly: monitorOnly,
		Params: &pluginv1.BlinkParams{
			Cells: uint32(p.Cells), Threshold: uint32(p.Threshold), Window: durationpb.New(p.Window),
			IdleTimeout: durationpb.New(p.IdleTimeout), MaxFlowAge: durationpb.New(p.MaxFlowAge),
			ProbeTime: durationpb.New(p.ProbeTime), LoopDuplicates: uint32(p.LoopDuplicates), HoldTime: durationpb.New(p.HoldTime),
			MaxReroutes: uint32(p.MaxReroutes), ReroutePeriod: durationpb.New(p.ReroutePeriod), SampleOneIn: uint32(p.SampleOneIn),
		},
	})
	return failure("watching prefixes", err)
}

// Read returns the status of every watched prefix.
func (b Blink) Read(ctx context.Context) ([]BlinkStatus, error) {
	m, err := b.client.Read(ctx, &emptypb.Empty{})
	return each(m.GetStatuses(), func(s *pluginv1.BlinkStatus) BlinkStatus {
		prefix, _ := netip.ParsePrefix(s.GetPrefix())
		return BlinkStatus{
			Prefix: prefix, Path: int(s.GetPath()), NextHops: s.GetNextHops(), Backups: int(s.GetBackups()),
			BlinkStatus: asic.BlinkStatus{
				Phase: asic.BlinkPhase(s.GetPhase()), Stalled: uint8(s.GetStalled()),
				Flows: int(s.GetFlows()), Retransmitting: int(s.GetRetransmitting()), Progressing: int(s.GetProgressing()),
			},
		}
	}), failure("reading the watched prefixes", err)
}

// Traffic returns the TCP segments that routes have carried since the last call.
func (b Blink) Traffic(ctx context.Context) (map[netip.Prefix]uint64, error) {
	m, err := b.client.Traffic(ctx, &emptypb.Empty{})
	traffic := map[netip.Prefix]uint64{}
	for text, segments := range m.GetSegments() {
		prefix, _ := netip.ParsePrefix(text)
		traffic[prefix] = segments
	}
	return traffic, failure("reading the traffic", err)
}

// Findings yields what the data plane finds, and at last the error that ended that.
func (b Blink) Findings(ctx context.Context) iter.Seq2[BlinkFinding, error] {
	return func(yield func(BlinkFinding, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		stream, err := b.client.Findings(ctx, &emptypb.Empty{})
		for err == nil {
			var m *pluginv1.BlinkFinding
			if m, err = stream.Recv(); err != nil {
				break
			}
			prefix, _ := netip.ParsePrefix(m.GetPrefix())
			if !yield(BlinkFinding{
				Prefix: prefix, Kind: asic.BlinkEventKind(m.GetKind()), Time: m.GetTime().AsTime(),
				Path: int(m.GetPath()), NextHops: m.GetNextHops(), Retransmitting: int(m.GetRetransmitting()),
			}, nil) {
				return
			}
		}
		yield(BlinkFinding{}, failure("following the findings", err))
	}
}
