package bgpmodel

import (
	"bufio"
	"context"
	"errors"
	"net/netip"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/internal/ops"
)

const (
	// pathsPerReply keeps a reply under gRPC's limit even if every path has as
	// many communities as fit in an UPDATE.
	pathsPerReply = 200
	dumpPerReply  = 256 << 10
)

// Operations returns what operators can ask of a speaker outside gNMI.
func Operations(speaker *bgp.Speaker) []gnmi.Operation {
	o := operator{speaker}
	return []gnmi.Operation{
		gnmi.NewOperation(ops.BGPPaths, gnmi.ReadOnly, o.paths),
		gnmi.NewOperation(ops.BGPClear, gnmi.ReadWrite, o.clear),
		gnmi.NewOperation(ops.BGPDump, gnmi.ReadOnly, o.dump),
	}
}

type operator struct{ *bgp.Speaker }

func statusOf(err error) error {
	switch {
	case errors.Is(err, bgp.ErrNoNeighbor):
		return status.Error(codes.NotFound, err.Error())
	case errors.Is(err, bgp.ErrNotEstablished):
		return status.Error(codes.FailedPrecondition, err.Error())
	}
	return status.Error(codes.InvalidArgument, err.Error())
}

func (o operator) paths(_ context.Context, r ops.BGPPathsRequest, send func([]bgp.PathInfo) error) error {
	if !r.Neighbor.IsValid() {
		return o.route(r, send)
	}
	list := o.Received
	if r.Advertised {
		list = o.Advertised
	}
	paths, err := list(r.Neighbor, r.Prefix)
	if err != nil {
		return statusOf(err)
	}
	var reply []bgp.PathInfo
	for p := range paths {
		if reply = append(reply, p); len(reply) == pathsPerReply {
			if err := send(reply); err != nil {
				return err
			}
			reply = reply[:0]
		}
	}
	if len(reply) == 0 {
		return nil
	}
	return send(reply)
}

func (o operator) route(r ops.BGPPathsRequest, send func([]bgp.PathInfo) error) error {
	for bits := r.Prefix.Bits(); bits >= 0 && (r.Longest || bits == r.Prefix.Bits()); bits-- {
		if paths := o.Lookup(netip.PrefixFrom(r.Prefix.Addr(), bits)); len(paths) > 0 {
			return send(paths)
		}
	}
	return status.Errorf(codes.NotFound, "BGP has no route for %v", r.Prefix)
}

func (o operator) clear(_ context.Context, r ops.BGPClearRequest, send func(netip.Addr) error) error {
	soft, peers := r.In || r.Out, []netip.Addr{r.Neighbor}
	if r.All {
		peers = nil
		for _, n := range o.Neighbors() {
			if !soft || n.State == bgp.Established {
				peers = append(peers, n.Address)
			}
		}
	}
	for _, peer := range peers {
		var err error
		if soft {
			err = o.Refresh(peer, r.In, r.Out)
		} else {
			err = o.Reset(peer, r.Message)
		}
		if err != nil {
			return statusOf(err)
		}
		if err := send(peer); err != nil {
			return err
		}
	}
	return nil
}

type sender func([]byte) error

func (send sender) Write(b []byte) (int, error) { return len(b), send(b) }

func (o operator) dump(_ context.Context, _ struct{}, send func([]byte) error) error {
	w := bufio.NewWriterSize(sender(send), dumpPerReply)
	if err := o.DumpMRT(w); err != nil {
		return err
	}
	return w.Flush()
}
