package interp

import (
	"encoding/binary"
	"fmt"

	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// typ is a bit string, or a struct or header if it has an index.
type typ struct {
	bits   int
	signed bool
	header bool
	fields []*typ
	index  map[string]int
}

// num is a number of up to 128 bits. One without a width is a literal.
type num struct {
	hi, lo uint64
	bits   int
	signed bool
}

// value is a number, a record, a list or an object.
type value struct {
	num
	// valid tells whether a header is valid, or a number has been assigned.
	valid  bool
	typ    *typ
	fields []value
	object object
}

// object is whatever has methods: an extern, a table, an action, a control.
type object interface {
	call(method string, args []*value) num
}

// junk is in each variable, and each field of a header, that has not been assigned,
// so that a program which reads one goes visibly wrong.
const junk = 0xa5a5a5a5a5a5a5a5

func (t *typ) make() *value {
	v := &value{num: num{bits: t.bits, signed: t.signed}}
	if t.index != nil {
		v.typ = t
		for _, f := range t.fields {
			v.fields = append(v.fields, *f.make())
		}
	}
	v.reset()
	return v
}

// reset makes numbers zero, and headers invalid.
func (v *value) reset() {
	v.hi, v.lo, v.valid = 0, 0, false
	for i := range v.fields {
		if f := &v.fields[i]; v.typ != nil && v.typ.header {
			f.fields = nil // Those of a varbit.
			f.spoil()
		} else {
			f.reset()
		}
	}
}

func (v *value) spoil() {
	v.set(num{hi: junk, lo: junk})
	for i := range v.fields {
		v.fields[i].spoil()
	}
}

func (v *value) field(name string) *value {
	if v.typ != nil {
		if i, ok := v.typ.index[name]; ok {
			return &v.fields[i]
		}
	}
	panic(fmt.Errorf("there is no field %s", name))
}

func (v *value) set(n num) {
	n = n.resize(v.bits)
	v.hi, v.lo = n.hi, n.lo
}

func (v *value) assign(from *value) {
	v.set(from.num)
	v.valid = from.valid || from.typ == nil
	for i := range v.fields {
		v.fields[i].assign(&from.fields[i])
	}
}

func number(n uint64, width int) num { return num{lo: n}.resize(width) }

func truth(b bool) num {
	if b {
		return number(1, 1)
	}
	return number(0, 1)
}

func (v num) resize(width int) num {
	switch v.bits = width; {
	case width > 64:
		v.hi &= 1<<(width-64) - 1
	case width > 0:
		v.hi, v.lo = 0, v.lo&(1<<width-1)
	}
	return v
}

func (v num) shiftLeft(n int) num {
	if n >= 64 {
		return num{hi: v.lo << (n - 64)}
	}
	return num{hi: v.hi<<n | v.lo>>(64-n), lo: v.lo << n}
}

func (v num) shiftRight(n int) num {
	if n >= 64 {
		return num{lo: v.hi >> (n - 64)}
	}
	return num{hi: v.hi >> n, lo: v.lo>>n | v.hi<<(64-n)}
}

// less compares numbers of one width, of at most 64 bits.
func (v num) less(w num) bool {
	if v.signed || w.signed {
		return int64(v.lo<<(64-v.bits)) < int64(w.lo<<(64-v.bits))
	}
	return v.lo < w.lo
}

func operate(op string, a, b num) num {
	switch op {
	case "<<":
		return a.shiftLeft(int(b.lo)).resize(a.bits)
	case ">>":
		return a.shiftRight(int(b.lo)).resize(a.bits)
	}
	width := max(a.bits, b.bits)
	a, b = a.resize(width), b.resize(width)
	out := num{signed: a.signed}
	switch op {
	case "==", "!=":
		return truth((a.hi == b.hi && a.lo == b.lo) == (op == "=="))
	case "<", ">=":
		return truth(a.less(b) == (op == "<"))
	case ">", "<=":
		return truth(b.less(a) == (op == ">"))
	case "&":
		out.hi, out.lo = a.hi&b.hi, a.lo&b.lo
	case "|":
		out.hi, out.lo = a.hi|b.hi, a.lo|b.lo
	case "^":
		out.hi, out.lo = a.hi^b.hi, a.lo^b.lo
	case "*":
		out.lo = a.lo * b.lo
	case "+":
		out.lo = a.lo + b.lo
	case "-":
		out.lo = a.lo - b.lo
	case "|+|":
		out.lo = min(a.lo+b.lo, 1<<width-1)
	case "|-|":
		out.lo = a.lo - min(a.lo, b.lo)
	}
	return out.resize(width)
}

func tupleOf(values ...*value) (t bfrt.Tuple) {
	var small []uint64
	for _, v := range values {
		switch {
		case v.fields != nil:
			for i := range v.fields {
				small = append(small, v.fields[i].lo)
			}
		case v.hi == 0:
			small = append(small, v.lo)
		default:
			wide := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, v.hi), v.lo)
			t, small = t+bfrt.Of(small...)+bfrt.OfBytes(wide), nil
		}
	}
	return t + bfrt.Of(small...)
}

// bitString is a packet, or the input of a hash.
type bitString struct {
	data []byte
	// at is the next bit to read or write.
	at int
}

// write appends v, leaving out headers that are not valid.
func (s *bitString) write(v *value) {
	if v.typ != nil && v.typ.header && !v.valid {
		return
	}
	for i := range v.fields {
		s.write(&v.fields[i])
	}
	for left := v.bits; left > 0; {
		room := 8 - s.at%8
		if room == 8 {
			s.data = append(s.data, 0)
		}
		n := min(left, room)
		left, s.at = left-n, s.at+n
		s.data[len(s.data)-1] |= byte(v.shiftRight(left).lo&(1<<n-1)) << (room - n)
	}
}

// read fills v, and tells whether there were enough bits.
func (s *bitString) read(v *value) bool {
	if s.at+v.width() > 8*len(s.data) {
		return false
	}
	for i := range v.fields {
		s.read(&v.fields[i])
	}
	var got num
	for left := v.bits; left > 0; {
		room := 8 - s.at%8
		n := min(left, room)
		got = got.shiftLeft(n)
		got.lo |= uint64(s.data[s.at/8]>>(room-n)) & (1<<n - 1)
		left, s.at = left-n, s.at+n
	}
	v.hi, v.lo, v.valid = got.hi, got.lo, true
	return true
}

func (v *value) width() int {
	width := v.bits
	for i := range v.fields {
		width += v.fields[i].width()
	}
	return width
}

// scope maps names to variables and objects.
type scope struct {
	outer *scope
	names map[string]*value
	// variables are junk at the start of each packet.
	variables []*value
	// path is the name of the control instance, as bf-rt.json has it.
	path string
	sw   *Switch
}

func (s *scope) inner() *scope {
	return &scope{outer: s, names: map[string]*value{}, path: s.path, sw: s.sw}
}

func (s *scope) find(name string) *value {
	for ; s != nil; s = s.outer {
		if v, ok := s.names[name]; ok {
			return v
		}
	}
	panic(fmt.Errorf("%s is not declared", name))
}
