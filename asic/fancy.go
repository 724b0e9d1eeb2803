package asic

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// Fancy is implemented by a device that can count packets at both ends of a
// link, so that FANcY can tell which prefixes lose them. docs/fancy.md gives the
// wire format.
//
// The upstream router counts a routed packet in exactly one counter, and names
// that counter in a [FancyMark], which takes the place of the frame's source
// address. The downstream router counts the packet in the counter so named.
// Each direction has two banks of counters: one counts while the other is read.
//
// The counting protocol and the probes use the port's kernel interface. What
// the kernel sends there leaves unchanged and uncounted.
type Fancy interface {
	FancyCapacity() FancyCapacity

	// SetFancyTree gives the shape of the hash tree, for all ports. No port
	// sends marks and nothing is flagged while it changes.
	SetFancyTree(tree FancyTree) error
	// SetFancyPort replaces the state of a port; the zero value turns it off. A
	// packet that is counted in TreeBank sees the Zooms that came with it.
	SetFancyPort(port PortID, state FancyPort) error
	// SetFancyFlags makes flags the whole set of flagged entries. A flag holds
	// whether or not its port sends marks. Like [Device.Steer], it never waits
	// for table writes.
	SetFancyFlags(flags []FancyFlag) error

	// ReadFancy fills counts with consecutive counters of a port that is on, as
	// they are now. Counters only grow, and wrap.
	ReadFancy(from FancyCounter, counts []uint32) error
	// FancyDrops counts the packets that the router itself may have dropped
	// between the counters and the wire: after counting them as sent, or before
	// it could count them as received. It wraps, and it may err on the high
	// side. A chip that counts behind its queues has none.
	FancyDrops(port PortID, direction FancyDirection) (uint32, error)
	// FancySamples returns the destinations of a fair sample of the packets
	// marked since the last call, or [ErrUnsupported].
	FancySamples() ([]netip.Addr, error)
}

// FancyWitness is implemented by a [Fancy] device that sees which packets its
// flags divert.
type FancyWitness interface {
	// FancyDiverted returns a recent destination for each flag on a port that
	// has diverted a packet.
	FancyDiverted(port PortID) ([]netip.Addr, error)
}

// FancyEtherType is that of the counting protocol: IEEE's first for local use.
const FancyEtherType = 0x88b5

// FancyCapacity gives the limits of a device. [Capacity.FancySlots] is another.
type FancyCapacity struct {
	// Ports is how many can be on at once.
	Ports int
	// Counters is the size of one bank, at most [MaxFancyCounters].
	Counters int
	// Depth is that of the deepest tree, at most [MaxFancyDepth].
	Depth int
	// Zooms is the length of the longest [FancyPort.Zooms].
	Zooms int
	// Flags is the size of the largest set of flags.
	Flags int
}

// CheckRead tells whether n counters can be read from there on.
func (c FancyCapacity) CheckRead(from FancyCounter, n int) error {
	if from.Direction > FancyReceived || from.Bank > 1 || from.Index < 0 || from.Index+n > c.Counters {
		return fmt.Errorf("%w: there are no %d FANcY counters from %+v on", ErrInvalid, n, from)
	}
	return nil
}

// Limits that are the same in every back end.
const (
	MaxFancyCounters = 1 << 14
	MaxFancyDepth    = 8
)

// FancyPort is the state of one port.
type FancyPort struct {
	// Send, if set, marks and counts every packet that stage 1 routed and that
	// leaves this port for Send.MAC.
	Send FancyPeer
	// SlotBank and TreeBank, 0 or 1, count the packets of routes with and
	// without a [Route.FancySlot]. The counter of slot s is s-1. A slot beyond
	// [FancyTree.Base], as an adopted route may have, counts as none.
	SlotBank, TreeBank uint8
	// Zooms are distinct partial paths. The packets under Zooms[i] are counted
	// in node i+1 of the tree, unless a longer zoom takes them, and all others in
	// node 0, the root. [FancyTree.Counter] is the definition.
	Zooms []FancyPath

	// Receive, if set, counts the frames that arrive with a mark that bears
	// Receive.Token, before anything can drop them. Probes are then discarded,
	// and other frames go on as if they came from Receive.MAC. Any other mark is
	// only a source address.
	Receive FancyPeer
}

// On tells whether the port counts in either direction.
func (s FancyPort) On() bool { return s.Send.Token|s.Receive.Token != 0 }

// FancyPeer is the other end of a link, in one direction.
type FancyPeer struct {
	MAC MAC
	// Token has 24 bits, and is zero if there is no peer.
	Token uint32
}

// FancyDirection tells a port's two sets of counters apart.
type FancyDirection uint8

// The directions.
const (
	FancySent FancyDirection = iota
	FancyReceived
)

// FancyCounter locates a counter.
type FancyCounter struct {
	Port      PortID
	Direction FancyDirection
	Bank      uint8
	Index     int
}

// FancyFlag makes the next hops on a port bad for one entry: the routes with
// Slot or, if that is zero, those without a slot whose whole hash path is Path.
// See [Conditions.Flagged].
type FancyFlag struct {
	Port PortID
	Slot uint16
	Path FancyPath
}

// FancyMark is the tag that the upstream router puts on a packet. It is called
// a mark here because a [Tag] is something else.
type FancyMark struct {
	Token   uint32
	Probe   bool
	Bank    uint8
	Counter uint16
}

// FancyMarkPrefix is the first byte of a mark, which makes it a locally
// administered unicast address.
const FancyMarkPrefix = 0xfa

// MAC encodes the mark as a source address.
func (m FancyMark) MAC() MAC {
	var mac MAC
	low := uint16(m.Bank)<<14 | m.Counter
	if m.Probe {
		low |= 1 << 15
	}
	binary.BigEndian.PutUint32(mac[:], FancyMarkPrefix<<24|m.Token)
	binary.BigEndian.PutUint16(mac[4:], low)
	return mac
}

// FancyTree is the shape of the hash tree.
type FancyTree struct {
	// Base is the index of the root's first counter. The nodes follow each
	// other, with Width counters each.
	Base         int
	Width, Depth int
}

// IndexBits is the size of one index of a path.
func (t FancyTree) IndexBits() int { return bits.Len(uint(t.Width - 1)) }

// Validate tells whether a device of capacity c can hold the tree's root.
func (t FancyTree) Validate(c FancyCapacity) error {
	switch {
	case t.Depth < 1 || t.Depth > c.Depth:
		return fmt.Errorf("%w: tree depth %d is not between 1 and %d", ErrInvalid, t.Depth, c.Depth)
	case t.Width < 2 || t.Base < 0 || t.Base+t.Width > c.Counters:
		return fmt.Errorf("%w: a tree of width %d at counter %d, with %d counters", ErrInvalid, t.Width, t.Base, c.Counters)
	case t.Depth*t.IndexBits() > 64:
		return fmt.Errorf("%w: paths of width %d and depth %d exceed 64 bits", ErrInvalid, t.Width, t.Depth)
	}
	return nil
}

// Path returns the whole hash path of a route's prefix: the leading digits, in
// base Width, of its hash taken as a fraction.
func (t FancyTree) Path(p netip.Prefix) FancyPath {
	path, hash := FancyPath{Len: uint8(t.Depth)}, fancyHash(p)
	for level := range t.Depth {
		path.Index[level] = uint16((hash >> 32) * uint64(t.Width) >> 32)
		hash *= uint64(t.Width)
	}
	return path
}

// fancyHash mixes an IPv6 prefix's two halves, or an IPv4 prefix as the high
// half of the first, with its length and family.
func fancyHash(p netip.Prefix) uint64 {
	const k1, k2 = 0x9e3779b97f4a7c15, 0xd6e8feb86659fd93
	addr := p.Addr().As16()
	high, low := binary.BigEndian.Uint64(addr[:]), binary.BigEndian.Uint64(addr[8:])
	length := uint64(64 + p.Bits())
	if p.Addr().Is4() {
		high, low, length = low<<32, 0, uint64(1+p.Bits())
	}
	h := high ^ (low^low>>32)*k2 ^ length*k1
	h = (h ^ h>>32) * k2
	return (h ^ h>>32) * k2
}

// Counter returns the index of the counter for a whole path, given a port's zooms.
func (t FancyTree) Counter(path FancyPath, zooms []FancyPath) int {
	node, level := 0, uint8(0)
	for i, zoom := range zooms {
		if zoom.Len > level && zoom.Contains(path) {
			node, level = i+1, zoom.Len
		}
	}
	return t.Base + node*t.Width + int(path.Index[level])
}

// FancyPath is a hash path, or the start of one: an index at each level from
// the root down. Those past Len are zero.
type FancyPath struct {
	Len   uint8
	Index [MaxFancyDepth]uint16
}

// Child returns the path that goes on from p with index.
func (p FancyPath) Child(index int) FancyPath {
	p.Index[p.Len] = uint16(index)
	p.Len++
	return p
}

// Contains tells whether other starts with p.
func (p FancyPath) Contains(other FancyPath) bool {
	for level := range p.Len {
		if p.Index[level] != other.Index[level] {
			return false
		}
	}
	return p.Len <= other.Len
}

// String joins the indexes with dots.
func (p FancyPath) String() string {
	parts := make([]string, p.Len)
	for level := range parts {
		parts[level] = strconv.Itoa(int(p.Index[level]))
	}
	return strings.Join(parts, ".")
}

// ParseFancyPath reads what [FancyPath.String] writes.
func ParseFancyPath(text string) (FancyPath, error) {
	var p FancyPath
	for part := range strings.SplitSeq(text, ".") {
		index, err := strconv.ParseUint(part, 10, 16)
		if err != nil || p.Len == MaxFancyDepth {
			return FancyPath{}, fmt.Errorf("%w: %.50q is not a hash path", ErrInvalid, text)
		}
		p = p.Child(int(index))
	}
	return p, nil
}

// CheckPort tells whether a device with this tree, and of capacity c, can give
// a port the state.
func (t FancyTree) CheckPort(s FancyPort, c FancyCapacity) error {
	switch {
	case s.SlotBank|s.TreeBank > 1, (s.Send.Token|s.Receive.Token)>>24 != 0:
		return fmt.Errorf("%w: a FANcY bank or token is out of range", ErrInvalid)
	case s.Send.Token != 0 && t.Width == 0:
		return fmt.Errorf("%w: a port cannot send marks before there is a tree", ErrInvalid)
	case len(s.Zooms) > c.Zooms, t.Base+(1+len(s.Zooms))*t.Width > c.Counters:
		return fmt.Errorf("%d zooms: %w", len(s.Zooms), ErrFull)
	}
	for _, zoom := range s.Zooms {
		if err := t.checkPath(zoom, 1, t.Depth-1); err != nil {
			return err
		}
	}
	return nil
}

// CheckFlags is CheckPort for a set of flags.
func (t FancyTree) CheckFlags(flags []FancyFlag, c FancyCapacity) error {
	if len(flags) > c.Flags {
		return fmt.Errorf("%d FANcY flags: %w", len(flags), ErrFull)
	}
	for _, f := range flags {
		if err := t.checkPath(f.Path, max(t.Depth, 1), t.Depth); f.Slot == 0 && err != nil {
			return err
		}
	}
	return nil
}

func (t FancyTree) checkPath(p FancyPath, shortest, longest int) error {
	if int(p.Len) < shortest || int(p.Len) > longest || int(slices.Max(p.Index[:])) >= t.Width {
		return fmt.Errorf("%w: a path of %d indexes, %v, in a tree of width %d and depth %d", ErrInvalid, p.Len, p.Index, t.Width, t.Depth)
	}
	return nil
}

// Flag returns the flag that would make a port bad for a route.
func (t FancyTree) Flag(port PortID, prefix netip.Prefix, slot uint16) FancyFlag {
	if slot != 0 && int(slot) <= t.Base {
		return FancyFlag{Port: port, Slot: slot}
	}
	return FancyFlag{Port: port, Path: t.Path(prefix)}
}
