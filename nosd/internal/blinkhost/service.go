package blinkhost

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

// Watch implements the service.
func (h *Host) Watch(_ context.Context, m *pluginv1.BlinkWatch) (*emptypb.Empty, error) {
	var prefixes []netip.Prefix
	for _, text := range m.GetPrefixes() {
		prefix, err := netip.ParsePrefix(text)
		if err != nil {
			return nil, fmt.Errorf("cannot watch: %w", err)
		}
		prefixes = append(prefixes, prefix)
	}
	p := m.GetParams()
	return &emptypb.Empty{}, h.watch(asic.BlinkParams{
		Cells: int(p.GetCells()), Threshold: int(p.GetThreshold()), Window: p.GetWindow().AsDuration(),
		IdleTimeout: p.GetIdleTimeout().AsDuration(), MaxFlowAge: p.GetMaxFlowAge().AsDuration(),
		ProbeTime: p.GetProbeTime().AsDuration(), LoopDuplicates: int(p.GetLoopDuplicates()), HoldTime: p.GetHoldTime().AsDuration(),
		MaxReroutes: int(p.GetMaxReroutes()), ReroutePeriod: p.GetReroutePeriod().AsDuration(), SampleOneIn: int(p.GetSampleOneIn()),
	}, prefixes, asic.BlinkSlot{MonitorOnly: m.GetMonitorOnly()})
}

// Read implements the service.
func (h *Host) Read(context.Context, *emptypb.Empty) (*pluginv1.BlinkStatuses, error) {
	h.mu.Lock()
	prefixes := h.prefixes // It is replaced, never changed.
	h.mu.Unlock()
	if len(prefixes) == 0 { // The device may not have been configured yet.
		return &pluginv1.BlinkStatuses{}, nil
	}
	slots := slices.Sorted(maps.Keys(prefixes))
	all, err := h.device.ReadBlinkSlots(slots)
	if err != nil {
		return nil, err
	}
	m := &pluginv1.BlinkStatuses{}
	for i, s := range all {
		e, _ := h.fib.Get(prefixes[slots[i]])
		m.Statuses = append(m.Statuses, &pluginv1.BlinkStatus{
			Prefix: prefixes[slots[i]].String(), Phase: uint32(s.Phase), Stalled: uint32(s.Stalled),
			Flows: uint32(s.Flows), Retransmitting: uint32(s.Retransmitting), Progressing: uint32(s.Progressing),
			Path: uint32(e.Choice.Path), NextHops: nextHops(e, e.Choice.Path), Backups: uint32(max(len(e.Groups)-1, 0)),
		})
	}
	return m, nil
}

// Traffic implements the service.
func (h *Host) Traffic(context.Context, *emptypb.Empty) (*pluginv1.BlinkTraffic, error) {
	traffic, err := h.device.BlinkTraffic()
	m := &pluginv1.BlinkTraffic{Segments: map[string]uint64{}}
	for prefix, segments := range traffic {
		m.Segments[prefix.String()] = segments
	}
	return m, err
}

// Findings implements the service.
func (h *Host) Findings(_ *emptypb.Empty, stream grpc.ServerStreamingServer[pluginv1.BlinkFinding]) error {
	for {
		select {
		case <-stream.Context().Done():
			return nil
		case f := <-h.findings:
			e, _ := h.fib.Get(f.prefix)
			if err := stream.Send(&pluginv1.BlinkFinding{
				Prefix: f.prefix.String(), Kind: uint32(f.Kind), Time: timestamppb.New(f.At),
				Path: uint32(f.Path), NextHops: nextHops(e, f.Path), Retransmitting: uint32(f.Retransmitting),
			}); err != nil {
				return err
			}
		}
	}
}
