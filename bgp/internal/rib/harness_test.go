package rib

import (
	"math"
	"net/netip"

	"github.com/nosd-router/nosd/bgp/internal/filter"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

const ourAS = 100

var unlimited = [...]int{math.MaxInt, math.MaxInt}

func addr(n int) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, byte(n)}) }

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// accepting compiles a chain that accepts what its statements do not reject.
func accepting(statements ...policy.Statement) *filter.Chain {
	chain, err := new(filter.Compiler).Compile(policy.Chain{Policies: []policy.Policy{{Statements: statements}}, DefaultAccept: true})
	check(err)
	return chain
}

func peerConfig(in, out *filter.Chain) PeerConfig {
	family := FamilyConfig{Import: in, Export: out, SendPaths: 3}
	return PeerConfig{Families: [...]FamilyConfig{family, family}}
}

func linkTo(n int) Link {
	return Link{LocalAS: ourAS, RouterID: addr(n), Families: [...]bool{true, true}, Self: [...]netip.Addr{addr(254), netip.MustParseAddr("2001:db8::1")}}
}

// parse calls f with each UPDATE in a stream.
func parse(stream []byte, d wire.Dialect, f func(*wire.Update)) {
	var u wire.Update
	for len(stream) > 0 {
		_, body, size, err := wire.Split(stream)
		check(err)
		check(u.Parse(body, &d))
		f(&u)
		stream = stream[size:]
	}
}

// receive applies a stream of UPDATEs in batches, as a session's reader does.
func receive(s *Session, stream []byte, d wire.Dialect) {
	var batch []wire.Update
	prefixes := 0
	parse(stream, d, func(u *wire.Update) {
		if batch, prefixes = append(batch, *u), prefixes+u.Len(); prefixes >= BatchSize || len(batch) == 256 {
			s.Receive(batch, unlimited)
			batch, prefixes = batch[:0], 0
		}
	})
	s.Receive(batch, unlimited)
}

// drain hands all that a session has to send to f, a batch at a time.
func drain(s *Session, f func(stream []byte)) {
	var out wire.Packer
	for more := true; more; {
		out.Reset()
		more = s.Next(&out)
		f(out.Bytes)
	}
}
