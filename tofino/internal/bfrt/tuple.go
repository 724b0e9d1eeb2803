package bfrt

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/bits"
	"strings"
)

// Tuple is a sequence of unsigned numbers of any width, in a form that is
// compact, comparable and independent of any schema. Each is a length and then
// its big-endian bytes without leading zeros.
//
// As a key it has one number for each exact field, and two for each other: the
// value and the mask, or the value and the prefix length.
type Tuple string

// Of makes a tuple.
func Of(numbers ...uint64) Tuple {
	packed := make([]byte, 0, 64)
	for _, n := range numbers {
		var word [8]byte
		binary.BigEndian.PutUint64(word[:], n)
		packed = appendNumber(packed, word[bits.LeadingZeros64(n)/8:])
	}
	return Tuple(packed)
}

// OfBytes makes a tuple of one big-endian number, or one string, of at most 255
// bytes. Tuples are joined with +.
func OfBytes(number []byte) Tuple {
	return Tuple(appendNumber(make([]byte, 0, 32), number))
}

func appendNumber(packed, number []byte) []byte {
	for len(number) > 0 && number[0] == 0 {
		number = number[1:]
	}
	return append(append(packed, byte(len(number))), number...)
}

// Cut returns the bytes of the first number, and the other numbers.
func (t Tuple) Cut() (first string, rest Tuple) {
	if t == "" {
		return "", ""
	}
	end := min(1+int(t[0]), len(t))
	return string(t[1:end]), t[end:]
}

// Fill writes the first number into all of dst, which must be wide enough, and
// returns the other numbers.
func (t Tuple) Fill(dst []byte) Tuple {
	first, rest := t.Cut()
	clear(dst)
	copy(dst[len(dst)-len(first):], first)
	return rest
}

// Uints returns the low 64 bits of each number.
func (t Tuple) Uints() []uint64 {
	numbers := make([]uint64, 0, (len(t)+1)/2)
	for t != "" {
		var first string
		first, t = t.Cut()
		numbers = append(numbers, toUint(first))
	}
	return numbers
}

func toUint[T string | []byte](number T) uint64 {
	var n uint64
	for i := range len(number) {
		n = n<<8 | uint64(number[i])
	}
	return n
}

func (t Tuple) String() string {
	var parts []string
	for t != "" {
		var first string
		first, t = t.Cut()
		parts = append(parts, fmt.Sprintf("%#x", cmp.Or(first, "\x00")))
	}
	return "(" + strings.Join(parts, " ") + ")"
}
