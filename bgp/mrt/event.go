// Package mrt reads BGP archives as a stream of events: MRT (RFC 6396, with
// ADD-PATH from RFC 8050) and the text that `bgpdump -m` prints. It keeps
// IPv4 and IPv6 unicast and passes over everything else.
//
// Real archives are damaged, so the reader salvages: a malformed record costs
// that record, and a record or a file that was cut short yields what it holds.
// Stats says how much of that happened.
//
// The package decodes UPDATEs itself, since a session's parser must refuse a cut
// message whole.
package mrt

import (
	"net/netip"
	"slices"
	"time"
)

// Kind says what an Event is.
type Kind uint8

// The kinds of Event.
const (
	Announce Kind = iota + 1 // routes from an UPDATE or from a table dump
	Withdraw
	State // the session with the peer changed state
)

// Established is the state of a session that is up (RFC 6396, section 4.4.1).
const Established = 6

// Event is one thing that a peer did. An UPDATE becomes its withdrawals and
// then its announcements, one event for each address family. The slices are
// the caller's to keep, but events may share them: do not write to them.
type Event struct {
	Time   time.Time
	Kind   Kind
	Peer   netip.Addr
	PeerAS uint32
	// Dump marks an announcement that comes from a table dump.
	Dump bool

	// Prefixes, for Announce and Withdraw, are of one family and masked.
	Prefixes []netip.Prefix
	// PathIDs has the ADD-PATH identifier of each prefix, or is nil.
	PathIDs []uint32

	// Attributes are set for Announce.
	Attributes

	// OldState and NewState are set for State.
	OldState, NewState uint16
}

// Attributes are the path attributes of a route. One that is absent is zero.
type Attributes struct {
	ASPath      ASPath // with AS4_PATH merged in
	NextHop     netip.Addr
	Origin      uint8 // 0 IGP, 1 EGP, 2 incomplete
	MED         uint32
	LocalPref   uint32
	Communities []uint32
}

// ASPath is an AS path, nearest AS first, without confederation segments.
type ASPath []Segment

// Segment is an AS_SEQUENCE or an AS_SET.
type Segment struct {
	Set  bool
	ASNs []uint32
}

// Sequence returns the ASes up to the first AS_SET, prepending included: the
// part of the path whose order is known.
func (p ASPath) Sequence() []uint32 {
	// Both readers join neighboring sequences.
	if len(p) == 0 || p[0].Set {
		return nil
	}
	return p[0].ASNs
}

// with returns p extended by a segment.
func (p ASPath) with(s Segment) ASPath {
	if len(s.ASNs) == 0 {
		return p
	}
	if last := len(p) - 1; last >= 0 && !s.Set && !p[last].Set {
		p[last].ASNs = append(slices.Clip(p[last].ASNs), s.ASNs...)
		return p
	}
	return append(p, s)
}

// length counts as the decision process does: a set is one hop.
func (p ASPath) length() int {
	n := 0
	for _, s := range p {
		if s.Set {
			n++
		} else {
			n += len(s.ASNs)
		}
	}
	return n
}

// merged rebuilds a path that crossed a speaker of two-byte AS numbers
// (RFC 6793, section 4.2.3).
func (p ASPath) merged(as4 ASPath) ASPath {
	keep := p.length() - as4.length()
	if len(as4) == 0 || keep < 0 {
		return p
	}
	var out ASPath
	for _, s := range p {
		if keep == 0 {
			break
		}
		if !s.Set {
			s.ASNs = s.ASNs[:min(keep, len(s.ASNs))]
		}
		keep -= ASPath{s}.length()
		out = out.with(s)
	}
	for _, s := range as4 {
		out = out.with(s)
	}
	return out
}
