package interp

import (
	"encoding/binary"
	"fmt"
	"math/bits"

	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// typ is a bit string, or a struct or header if it has an index.
type typ struct {
	bits   int
	header bool
	fields []*typ
	index  map[string]int
}

// value is a number of up to 128 bits, a record, a list or an object. A number
// without a width is a literal.
type value struct {
	hi, lo uint64
	bits   int
	// valid tells whether a header is valid, or a number has been assigned.
	valid  bool
	typ    *typ
	fields []value
	object object
}

// object is whatever has methods: an extern, a table, an action, a control.
type object interface {
	call(method string, typeArgs []*typ, args []*value) value
}

// junk is in each field of a header that has been neither parsed nor assigned,
// so that a program which reads one goes visibly wrong.
const junk = 0xa5a5a5a5a5a5a5a5

func (t *typ) zero() value {
	v := value{bits: t.bits}
	if t.index == nil {
		return v
	}
	v.typ, v.fields = t, make([]value, len(t.fields))
	for i, f := range t.fields {
		v.fields[i] = f.zero()
		if t.header {
			v.fields[i].assign(value{hi: junk, lo: junk})
		}
	}
	return v
}

func (v *value) field(name string) *value {
	if v.typ != nil {
		if i, ok := v.typ.index[name]; ok {
			return &v.fields[i]
		}
	}
	panic(fmt.Errorf("there is no field %s", name))
}

func (v *value) assign(from value) {
	v.valid = from.valid || from.typ == nil
	for i := range v.fields {
		v.fields[i].assign(from.fields[i])
	}
	from = from.resize(v.bits)
	v.hi, v.lo = from.hi, from.lo
}

func number(n uint64, width int) value { return value{lo: n}.resize(width) }

func truth(b bool) value {
	if b {
		return number(1, 1)
	}
	return number(0, 1)
}

func (v value) resize(width int) value {
	out := value{hi: v.hi, lo: v.lo, bits: width}
	switch {
	case width > 64:
		out.hi &= 1<<(width-64) - 1
	case width > 0:
		out.hi, out.lo = 0, v.lo&(1<<width-1)
	}
	return out
}

func (v value) shiftLeft(n int) value {
	if n >= 64 {
		return value{hi: v.lo << (n - 64)}
	}
	return value{hi: v.hi<<n | v.lo>>(64-n), lo: v.lo << n}
}

func (v value) shiftRight(n int) value {
	if n >= 64 {
		return value{lo: v.hi >> (n - 64)}
	}
	return value{hi: v.hi >> n, lo: v.lo>>n | v.hi<<(64-n)}
}

func (v value) less(w value) bool { return v.hi < w.hi || v.hi == w.hi && v.lo < w.lo }

func operate(op string, a, b value) value {
	switch op {
	case "<<":
		return a.shiftLeft(int(b.lo)).resize(a.bits)
	case ">>":
		return a.shiftRight(int(b.lo)).resize(a.bits)
	case "++":
		return operate("|", a.shiftLeft(b.bits), b.resize(0)).resize(a.bits + b.bits)
	}
	width := max(a.bits, b.bits)
	a, b = a.resize(width), b.resize(width)
	var out value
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
		out.lo, out.hi = bits.Add64(a.lo, b.lo, 0)
	case "-":
		out.lo = a.lo - b.lo
	case "|+|":
		out.lo = min(a.lo+b.lo, 1<<width-1)
	case "|-|":
		out.lo = a.lo - min(a.lo, b.lo)
	}
	return out.resize(width)
}

func (v value) tuple() bfrt.Tuple {
	if v.fields != nil {
		var all bfrt.Tuple
		for _, f := range v.fields {
			all += f.tuple()
		}
		return all
	}
	return bfrt.OfBytes(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, v.hi), v.lo))
}

func fromTuple(t bfrt.Tuple) []*value {
	var values []*value
	for t != "" {
		var wide [16]byte
		t = t.Fill(wide[:])
		values = append(values, &value{hi: binary.BigEndian.Uint64(wide[:]), lo: binary.BigEndian.Uint64(wide[8:])})
	}
	return values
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
	var got value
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
