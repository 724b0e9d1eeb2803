// Package feed packs and unpacks route updates, in the format that
// plugin.proto gives for RouteBatch. A route takes about five bytes, and
// neither direction allocates for one.
package feed

import (
	"encoding/binary"
	"errors"
	"math"
	"net/netip"
	"slices"
	"time"
)

// Kind is the type of a record.
type Kind uint8

// The records that set the context.
const (
	setPeer Kind = iota + 1
	setPath
	setTime
	setPathID
)

// The records that hold a prefix.
const (
	Announced Kind = iota + 16
	Withdrawn
	Rejected
	Held
)

// The records that have no value.
const (
	Reset Kind = iota + 32
	Synced
	PeerDown
)

// ipv6Mark is added to the length of a packed IPv6 prefix.
const ipv6Mark = 64

var errMalformed = errors.New("malformed route batch")

// Update is a record together with its context.
type Update struct {
	Kind   Kind
	Peer   netip.Addr
	Prefix netip.Prefix
	PathID uint32
	ASPath []uint32
	Time   time.Time
}

func (k Kind) hasPrefix() bool { return k >= Announced && k <= Held }
func (k Kind) hasPath() bool   { return k == Announced || k == Held }

// Batch is a sequence of records. The zero Batch is empty.
type Batch struct {
	Records []byte
	context Update
}

// Add appends u. It keeps u.ASPath, which must not change afterwards.
func (b *Batch) Add(u *Update) {
	c, r := &b.context, b.Records
	if u.Peer != c.Peer && u.Peer.IsValid() {
		peer := u.Peer.String()
		c.Peer, r = u.Peer, append(binary.AppendUvarint(append(r, byte(setPeer)), uint64(len(peer))), peer...)
	}
	if u.Kind.hasPath() && !slices.Equal(u.ASPath, c.ASPath) {
		c.ASPath, r = u.ASPath, binary.AppendUvarint(append(r, byte(setPath)), uint64(len(u.ASPath)))
		for _, as := range u.ASPath {
			r = binary.AppendUvarint(r, uint64(as))
		}
	}
	if !u.Time.IsZero() && !u.Time.Equal(c.Time) {
		c.Time, r = u.Time, binary.AppendUvarint(append(r, byte(setTime)), uint64(u.Time.UnixMicro()))
	}
	if u.PathID != c.PathID {
		c.PathID, r = u.PathID, binary.AppendUvarint(append(r, byte(setPathID)), uint64(u.PathID))
	}
	if r = append(r, byte(u.Kind)); u.Kind.hasPrefix() {
		r = AppendPrefix(r, u.Prefix)
	}
	b.Records = r
}

// AppendPrefix packs p.
func AppendPrefix(b []byte, p netip.Prefix) []byte {
	addr, size := p.Addr().As16(), (p.Bits()+7)/8
	if p.Addr().Is4() {
		return append(append(b, byte(p.Bits())), addr[12:12+size]...)
	}
	return append(append(b, byte(ipv6Mark+p.Bits())), addr[:size]...)
}

// Prefixes unpacks a sequence of prefixes.
func Prefixes(packed []byte) ([]netip.Prefix, error) {
	var prefixes []netip.Prefix
	r := reader{b: packed}
	for len(r.b) > 0 {
		prefixes = append(prefixes, r.prefix())
	}
	return prefixes, r.err
}

// Read calls yield with each update in records, until it returns false. The
// update and its AS path are reused for the next call.
func Read(records []byte, yield func(*Update) bool) error {
	var u Update
	for r := (reader{b: records}); len(r.b) > 0; {
		u.Kind, u.Prefix = Kind(r.take(1)[0]), netip.Prefix{}
		reported := r.record(&u)
		if r.err != nil {
			return r.err
		}
		if reported && !yield(&u) {
			break
		}
	}
	return nil
}

// reader is empty after its first error.
type reader struct {
	b   []byte
	err error
}

// record reads a value of type u.Kind into u, and reports whether it is more than context.
func (r *reader) record(u *Update) bool {
	switch u.Kind {
	case setPeer:
		var err error
		if u.Peer, err = netip.ParseAddr(string(r.take(int(r.number(uint64(len(r.b))))))); err != nil {
			r.fail()
		}
	case setPath:
		u.ASPath = u.ASPath[:0]
		for n := r.number(uint64(len(r.b))); n > 0; n-- {
			u.ASPath = append(u.ASPath, uint32(r.number(math.MaxUint32)))
		}
	case setTime:
		u.Time = time.UnixMicro(int64(r.number(math.MaxInt64)))
	case setPathID:
		u.PathID = uint32(r.number(math.MaxUint32))
	case Announced, Withdrawn, Rejected, Held:
		u.Prefix = r.prefix()
		return true
	case Reset, Synced, PeerDown:
		return true
	default:
		r.fail()
	}
	return false
}

func (r *reader) fail() { r.b, r.err = nil, errMalformed }

func (r *reader) take(n int) []byte {
	if n > len(r.b) {
		r.fail()
		return make([]byte, n)
	}
	b := r.b[:n]
	r.b = r.b[n:]
	return b
}

func (r *reader) number(limit uint64) uint64 {
	n, size := binary.Uvarint(r.b)
	if size <= 0 || n > limit {
		r.fail()
		return 0
	}
	r.b = r.b[size:]
	return n
}

func (r *reader) prefix() netip.Prefix {
	var raw [16]byte
	mark := int(r.take(1)[0])
	bits := mark
	if mark >= ipv6Mark {
		bits -= ipv6Mark
	}
	copy(raw[:], r.take((bits+7)/8))
	addr := netip.AddrFrom16(raw)
	if mark < ipv6Mark {
		addr = netip.AddrFrom4([4]byte(raw[:4]))
	}
	p, err := addr.Prefix(bits)
	if err != nil {
		r.fail()
	}
	return p
}
