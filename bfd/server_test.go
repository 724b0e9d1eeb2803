package bfd

import (
	"errors"
	"maps"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestDiscardRules(t *testing.T) {
	set := func(at int, values ...byte) func(*datagram) {
		return func(d *datagram) { copy(d.payload[at:], values) }
	}
	for name, tc := range map[string]struct {
		harm func(*datagram)
		want error
	}{
		"version":                    {set(0, 2<<5), errVersion},
		"short datagram":             {func(d *datagram) { d.payload = d.payload[:23] }, errLength},
		"length below the minimum":   {set(3, 23), errLength},
		"length beyond the datagram": {set(3, 25), errLength},
		"no room for authentication": {set(1, byte(Init)<<6|byte(flagAuth)), errLength},
		"multiplier":                 {set(2, 0), errMultiplier},
		"multipoint":                 {set(1, byte(Init)<<6|byte(flagMultipoint)), errMultipoint},
		"my discriminator":           {set(4, 0, 0, 0, 0), errDiscriminator},
		"your discriminator in Init": {set(8, 0, 0, 0, 0), errDiscriminator},
		"unknown discriminator":      {func(d *datagram) { d.payload[8]++ }, errNoSession},
		"TTL":                        {func(d *datagram) { d.ttl = 254 }, errTTL},
		"unwanted authentication":    {func(d *datagram) { d.payload = appendAuth(d.payload, AuthSimple, AuthKey{1, "x"}, 0) }, errAuthType},
	} {
		fakeTime(t, name, func(t *testing.T) {
			s := scripted(t, fast(addrB), Down)
			d := s.datagram(Init, 0)
			tc.harm(&d)
			s.arrive(port{}, d, true)
			s.want(Down)
			if got := s.Discards(); !maps.Equal(got, map[string]uint64{tc.want.Error(): 1}) {
				t.Errorf("discards %v, want one for %q", got, tc.want)
			}
			d = s.datagram(Init, 0)
			d.payload = append(d.payload, "padding"...)
			s.arrive(port{}, d, true)
			s.want(Up)
		})
	}
}

func TestMatchWithoutDiscriminator(t *testing.T) {
	linkLocal, other := netip.MustParseAddr("fe80::2"), netip.MustParseAddr("192.0.2.9")
	keys := []Key{
		{Peer: addrB},
		{Peer: addrB, Interface: "eth1"},
		{Peer: addrB, Local: addrA, Multihop: true},
		{Peer: addrB, Local: other, Multihop: true},
		{Peer: linkLocal, Interface: "eth1"},
		{Peer: linkLocal.WithZone("eth2")},
	}
	for name, tc := range map[string]struct {
		on   port
		d    datagram
		want Key
	}{
		"any interface":         {port{}, datagram{source: addrB, ifindex: 2, ttl: 255}, keys[0]},
		"named interface":       {port{}, datagram{source: addrB, ifindex: 1, ttl: 255}, keys[1]},
		"multihop at the floor": {port{multihop: true}, datagram{source: addrB, destination: other, ttl: 250}, keys[3]},
		"multihop below it":     {port{multihop: true}, datagram{source: addrB, destination: other, ttl: 249}, Key{}},
		"other local address":   {port{multihop: true}, datagram{source: addrB, destination: addrB, ttl: 255}, Key{}},
		"link-local by zone":    {port{ipv6: true}, datagram{source: linkLocal, ifindex: 2, ttl: 255}, keys[5]},
		"link-local elsewhere":  {port{ipv6: true}, datagram{source: linkLocal, ifindex: 3, ttl: 255}, Key{}},
		"stranger":              {port{}, datagram{source: other, ttl: 255}, Key{}},
	} {
		fakeTime(t, name, func(t *testing.T) {
			var configs []SessionConfig
			for _, k := range keys {
				configs = append(configs, SessionConfig{Key: k, MinTTL: 250})
			}
			h := newHost(t, addrA, configs...)
			tc.d.payload = (&packet{state: Down, multiplier: 3, myDiscriminator: 7}).append(nil)
			h.arrive(tc.on, tc.d, true)
			var got Key
			if _, events := h.take(); len(events) > 0 {
				got = events[0].Key
			}
			if got != tc.want {
				t.Errorf("matched %v, want %v", got, tc.want)
			}
		})
	}
}

func TestMultihopPortCannotReachSingleHopSession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := scripted(t, fast(addrB), Up)
		s.apply(fast(addrB), SessionConfig{Key: Key{Peer: addrB.Next(), Multihop: true}})
		s.arrive(port{multihop: true}, s.datagram(Down, 0), true)
		s.want(Up)
	})
}

func TestApply(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHost(t, addrA)
		wantOpen := func(ports, sessions int) {
			t.Helper()
			if n := len(h.Sessions()); len(h.ports) != ports || h.senders != sessions || n != sessions {
				t.Errorf("%d ports, %d senders and %d sessions, want %d, %d and %[5]d", len(h.ports), h.senders, n, ports, sessions)
			}
		}
		wantOpen(0, 0)
		h.apply(fast(addrB))
		wantOpen(1, 1)

		h.busyPort = port{multihop: true}
		refused := []SessionConfig{fast(netip.MustParseAddr("2001:db8::2")), {Key: Key{Peer: addrB, Multihop: true}}}
		if err := h.Apply(refused); err == nil {
			t.Error("a port that is in use went unnoticed")
		}
		wantOpen(1, 1)

		h.take()
		h.apply()
		wantOpen(0, 0)
		if sent, events := h.take(); len(sent) != farewells || sent[0].state != AdminDown || len(events) != 1 || events[0].Failure {
			t.Errorf("a removed session sent %+v and reported %+v", sent, events)
		}
		h.Close()
		if err := h.Apply(nil); !errors.Is(err, ErrClosed) {
			t.Errorf("Apply after Close: %v", err)
		}
	})
}

func TestInvalidSessions(t *testing.T) {
	linkLocal := netip.MustParseAddr("fe80::2")
	auth := func(t AuthType, keys ...AuthKey) []SessionConfig {
		return []SessionConfig{{Key: Key{Peer: addrB}, Auth: Auth{t, keys}}}
	}
	s := NewServer(Options{})
	defer s.Close()
	for want, configs := range map[string][]SessionConfig{
		"unicast":               {{}},
		"different families":    {{Key: Key{Peer: addrB, Local: linkLocal}}},
		"needs an interface":    {{Key: Key{Peer: linkLocal}}},
		"tied to a link":        {{Key: Key{Peer: addrB, Interface: "eth1", Multihop: true}}},
		"transmit interval 1µs": {{Key: Key{Peer: addrB}, TxInterval: time.Microsecond}},
		"receive interval 2h":   {{Key: Key{Peer: addrB}, RxInterval: 2 * time.Hour}},
		"eth1 is given twice":   {{Key: Key{Peer: linkLocal.WithZone("eth1")}}, {Key: Key{Peer: linkLocal, Interface: "eth1"}}},
		"needs a key":           auth(AuthSimple),
		"need an auth":          auth(AuthNone, AuthKey{1, "x"}),
		"unknown auth":          auth(9, AuthKey{1, "x"}),
		"has 17 bytes":          auth(AuthKeyedMD5, AuthKey{1, strings.Repeat("x", 17)}),
		"key 1 is given twice":  auth(AuthKeyedMD5, AuthKey{1, "x"}, AuthKey{1, "y"}),
	} {
		if err := s.Apply(configs); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestBlockedClientDelaysNoSession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newHost(t, addrA), newHost(t, addrB, fast(addrA))
		a.Close()
		a.Server = newServer(a, func(Event) { time.Sleep(time.Hour) })
		defer a.Close()
		a.apply(fast(addrB))
		a.sendTo(b)
		b.sendTo(a)
		time.Sleep(10 * time.Second)
		b.want(Up)
	})
}
