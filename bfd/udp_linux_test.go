package bfd

import (
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/lab"
)

func serve(n *lab.Node, sessions ...SessionConfig) *Server {
	s := NewServer(Options{InNamespace: n.Do})
	n.Lab.Defer(func() error { s.Close(); return nil })
	n.Lab.Check(s.Apply(sessions))
	return s
}

func awaitAll(l *lab.Lab, s *Server, want State) {
	l.Await("BFD "+want.String(), func() error {
		for _, got := range s.Sessions() {
			if got.State != want {
				return fmt.Errorf("%v is %v (%w)", got.Key, got.State, got.LastError)
			}
		}
		return nil
	})
}

func TestOverRealLinks(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	a, b := l.Host("a"), l.Host("b")
	link := l.Connect(a, b, "192.168.0.0/24", "fd00::/64", "fe80::/64")
	sessions := func(p *lab.Port) (all []SessionConfig) {
		for _, k := range []Key{
			{Peer: p.Peer.IPv4},
			{Peer: p.Peer.IPv6, Local: p.IPv6, Interface: p.Name},
			{Peer: p.Peer.Addrs[2].Addr(), Local: p.Addrs[2].Addr(), Interface: p.Name},
			{Peer: p.Peer.IPv4, Local: p.IPv4, Multihop: true},
			{Peer: p.Peer.IPv6, Local: p.IPv6, Multihop: true},
		} {
			all = append(all, SessionConfig{Key: k, TxInterval: 100 * ms, RxInterval: 100 * ms, Multiplier: 5})
		}
		return all
	}
	s := serve(a, sessions(link.A)...)
	serve(b, sessions(link.B)...)
	awaitAll(l, s, Up)
	link.Silence()
	awaitAll(l, s, Down)
	link.Heal()
	awaitAll(l, s, Up)
}

func TestSessionWaitsForItsInterface(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	a, b := l.Host("a"), l.Host("b")
	s := serve(a, SessionConfig{Key: Key{Peer: netip.MustParseAddr("192.168.0.2"), Interface: "eth0"}})
	if got := s.Sessions()[0]; got.LastError == nil {
		t.Errorf("no error tells of the missing interface: %+v", got)
	}
	serve(b, SessionConfig{Key: Key{Peer: l.Connect(a, b, "192.168.0.0/24").A.IPv4}})
	awaitAll(l, s, Up)
}

// A plain socket has the kernel's TTL of 64, as if the packet had been routed.
func TestSourcePortAndTTL(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	link := l.Connect(l.Host("a"), l.Host("b"), "192.168.0.0/24")
	peer := link.B.Node.ListenUDP(":3784")
	s := serve(link.A.Node, fast(link.B.IPv4))
	l.Check(peer.SetDeadline(time.Now().Add(time.Minute)))
	buf := make([]byte, maxPacketLen)
	n, from, err := peer.ReadFromUDPAddrPort(buf)
	l.Check(err)
	if from.Port() < firstSourcePort {
		t.Errorf("the source port is %d", from.Port())
	}
	_, err = peer.WriteToUDP(buf[:n], &net.UDPAddr{IP: link.A.IPv4.AsSlice(), Port: singleHopPort})
	l.Check(err)
	l.Await("the discard", func() error {
		if got := s.Discards(); got[errTTL.Error()] != 1 {
			return fmt.Errorf("discards are %v", got)
		}
		return nil
	})
}

func TestPacketsAllocateNothing(t *testing.T) {
	l := labtest.New(t)
	n := l.Host("a")
	key, udp := Key{Peer: netip.MustParseAddr("127.0.0.1"), Local: netip.MustParseAddr("127.0.0.1")}, udpTransport{n.Do}
	in, err := udp.listen(key.port(), func() {})
	l.Check(err)
	defer in.close()
	out, err := udp.dial(key)
	l.Check(err)
	defer out.close()

	// The session hears its own packets, and this goroutine stands in for run.
	own := newSession(SessionConfig{Key: key, Auth: Auth{AuthMeticulousSHA1, []AuthKey{{1, "x"}}}}, 7, out, func(Event) {}, time.Now())
	s := &Server{
		byPeer: map[netip.Addr][]*session{key.Peer: {own}}, byDiscriminator: map[uint32]*session{7: own},
		schedule: schedule{own}, discards: map[string]uint64{},
	}
	allocations := testing.AllocsPerRun(100, func() {
		own.transmit(time.Now())
		s.drain(key.port(), in)
	})
	if got := own.status(); allocations > 0 || got.State != Up {
		t.Errorf("%v allocations for a packet in state %v (%v)", allocations, got.State, got.LastError)
	}
}
