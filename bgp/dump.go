package bgp

import (
	"bufio"
	"encoding/binary"
	"io"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/nosd-router/nosd/bgp/internal/rib"
	"github.com/nosd-router/nosd/bgp/internal/wire"
)

// The record types and subtypes of RFC 6396 and RFC 8050.
const (
	mrtTableDumpV2 = 13

	mrtPeerIndex = 1
	mrtIPv4      = 2
	mrtIPv6      = 4
	// mrtAddPath is added to the subtype of a family for entries with path identifiers.
	mrtAddPath = 6
)

// DumpMRT writes the routes of all neighbors, as they arrived, in the
// TABLE_DUMP_V2 format. The table goes on changing meanwhile. No time is kept
// for each route, so each has that at which its session last changed state.
func (s *Speaker) DumpMRT(w io.Writer) error {
	d := dumper{out: bufio.NewWriter(w), now: time.Now(), peers: map[netip.Addr]dumpedPeer{}}
	peers, err := d.peerIndex(s.table.RouterID(), s.sortedNeighbors())
	if err != nil {
		return err
	}
	var views []rib.View
	for v := range s.table.Received(netip.Prefix{}, peers...) {
		if len(views) > 0 && (views[0].Prefix != v.Prefix || len(views) == math.MaxUint16) {
			if err := d.prefix(views); err != nil {
				return err
			}
			views = views[:0]
		}
		views = append(views, v)
	}
	if len(views) > 0 {
		if err := d.prefix(views); err != nil {
			return err
		}
	}
	return d.out.Flush()
}

type dumper struct {
	out      *bufio.Writer
	now      time.Time
	peers    map[netip.Addr]dumpedPeer
	sequence uint32
	body     []byte
}

type dumpedPeer struct {
	index uint16
	since uint32
}

var be = binary.BigEndian

func (d *dumper) record(subtype uint16, body []byte) error {
	header := be.AppendUint32(d.out.AvailableBuffer(), uint32(d.now.Unix()))
	header = be.AppendUint16(be.AppendUint16(header, mrtTableDumpV2), subtype)
	if _, err := d.out.Write(be.AppendUint32(header, uint32(len(body)))); err != nil {
		return err
	}
	_, err := d.out.Write(body)
	return err
}

func appendID(b []byte, id netip.Addr) []byte {
	if !id.IsValid() {
		id = netip.IPv4Unspecified()
	}
	return append(b, id.AsSlice()...)
}

func (d *dumper) peerIndex(routerID netip.Addr, neighbors []neighbor) (peers []*rib.Peer, err error) {
	const ipv6Peer, fourByteAS = 1, 2
	b := be.AppendUint16(appendID(nil, routerID), 0) // the view has no name
	b = be.AppendUint16(b, uint16(len(neighbors)))
	for i, n := range neighbors {
		status, addr, kind := n.Status(), n.config.Transport.Remote.Addr(), byte(fourByteAS)
		if addr.Is6() {
			kind |= ipv6Peer
		}
		b = append(appendID(append(b, kind), status.Open.ID), addr.AsSlice()...)
		b = be.AppendUint32(b, n.config.PeerAS)
		d.peers[addr], peers = dumpedPeer{uint16(i), uint32(status.Since.Unix())}, append(peers, n.Peer)
	}
	return peers, d.record(mrtPeerIndex, b)
}

// prefix writes the routes of one prefix.
func (d *dumper) prefix(views []rib.View) error {
	subtype := uint16(mrtIPv4)
	if views[0].Prefix.Addr().Is6() {
		subtype = mrtIPv6
	}
	addPath := slices.ContainsFunc(views, func(v rib.View) bool { return v.PathID != 0 })
	if addPath {
		subtype += mrtAddPath
	}
	b := wire.AppendPrefix(be.AppendUint32(d.body[:0], d.sequence), views[0].Prefix)
	b = be.AppendUint16(b, uint16(len(views)))
	for i := range views {
		v, peer := &views[i], d.peers[views[i].Peer]
		if b = be.AppendUint32(be.AppendUint16(b, peer.index), peer.since); addPath {
			b = be.AppendUint32(b, v.PathID)
		}
		start := len(b) + 2
		b = v.Attrs.AppendMRT(append(b, 0, 0))
		be.PutUint16(b[start-2:], uint16(len(b)-start))
	}
	d.body = b
	d.sequence++
	return d.record(subtype, b)
}
