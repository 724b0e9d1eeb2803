package bfd

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/nosd-router/nosd/internal/testenv"
)

// capture returns the datagrams of a public capture.
func capture(t *testing.T, name string) []datagram {
	file, err := os.ReadFile(testenv.Shared(t, "data/pcap/"+name))
	if err != nil {
		t.Fatal(err)
	}
	r, err := pcapgo.NewReader(bytes.NewReader(file))
	if err != nil {
		t.Fatal(err)
	}
	var all []datagram
	for frame := range gopacket.NewPacketSource(r, r.LinkType()).Packets() {
		all = append(all, datagram{payload: frame.TransportLayer().LayerPayload(), ttl: frame.NetworkLayer().(*layers.IPv4).TTL})
	}
	return all
}

func TestRoutersPacketsAgreeWithAnotherDecoder(t *testing.T) {
	all := capture(t, "bfd-multihop.pcap")
	if len(all) != 40 {
		t.Fatalf("read %d packets, want 40", len(all))
	}
	for i, d := range all {
		var want layers.BFD
		p, b, err := parsePacket(d.payload)
		if err := errors.Join(err, want.DecodeFromBytes(d.payload, gopacket.NilDecodeFeedback)); err != nil {
			t.Fatalf("packet %d: %v", i, err)
		}
		if uint8(p.state) != uint8(want.State) || p.multiplier != uint8(want.DetectMultiplier) ||
			p.myDiscriminator != uint32(want.MyDiscriminator) || p.yourDiscriminator != uint32(want.YourDiscriminator) ||
			p.tx.Microseconds() != int64(want.DesiredMinTxInterval) || p.rx.Microseconds() != int64(want.RequiredMinRxInterval) ||
			p.flags.has(flagIndependent) != want.ControlPlaneIndependent {
			t.Errorf("packet %d is %+v, want %+v", i, p, want)
		}
		if again := p.append(nil); !bytes.Equal(again[:20], b[:20]) {
			t.Errorf("packet %d, %x, encodes as %x", i, b, again)
		}
	}
}

func TestCapturedPasswordIsRightAndItsTTLIsNot(t *testing.T) {
	all := capture(t, "bfd-raw-auth-simple.pcap")
	if len(all) != 15 {
		t.Fatalf("read %d packets, want 15", len(all))
	}
	for multihop, want := range map[bool]error{true: nil, false: errTTL} {
		var s session
		s.configure(SessionConfig{Key: Key{Multihop: multihop}, Auth: Auth{AuthSimple, []AuthKey{{2, "secret"}}}})
		for i, d := range all {
			p, b, err := parsePacket(d.payload)
			if d.payload = b; err == nil {
				err = s.admit(&p, &d)
			}
			if !errors.Is(err, want) {
				t.Errorf("multihop %v, packet %d: got %v, want %v", multihop, i, err, want)
			}
		}
	}
}

func FuzzPacket(f *testing.F) {
	key := AuthKey{2, "secret"}
	for _, kind := range authTypes {
		f.Add(signed(kind, key, 1))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		p, b, err := parsePacket(data)
		if err != nil {
			return
		}
		if again := p.append(nil); !bytes.Equal(again[:3], b[:3]) || !bytes.Equal(again[4:20], b[4:20]) {
			t.Errorf("%x encodes as %x", b, again)
		}
		for _, kind := range slices.Concat(authTypes, []AuthType{AuthNone}) {
			a := authenticator{Auth: Auth{kind, []AuthKey{{2, "another"}}}}
			if a.verify(&p, b) == nil && kind > AuthSimple {
				t.Errorf("%v accepts %x", kind, b)
			}
		}
	})
}
