package wire

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
)

func codeOf(err error) Code {
	if n, ok := errors.AsType[*Notification](err); ok {
		return n.Code
	}
	return 0
}

func TestSplit(t *testing.T) {
	ones := strings.Repeat("ff", 16)
	for message, want := range map[string]Code{
		ones + "0013 04":            0,
		ones + "0017 02 00":         0, // not all there yet
		"00" + ones[2:] + "0013 04": NotSynchronized,
		ones + "0012 04":            BadMessageLength,
		ones + "0014 04 00":         BadMessageLength,
		ones + "1001 02":            BadMessageLength,
		ones + "0014 03 06":         BadMessageLength,
		ones + "0013 06":            BadMessageType,
	} {
		if _, _, _, err := Split(unhex(message)); codeOf(err) != want {
			t.Errorf("%s: %v, want %v", message, err, want)
		}
	}
}

func TestOpenReadsBack(t *testing.T) {
	want := Open{
		AS: 4200000000, HoldTime: 9 * time.Second, ID: netip.MustParseAddr("192.0.2.1"),
		Multiprotocol: true, FourByteAS: true, RouteRefresh: true, GracefulRestart: true, Restarted: true, RestartTime: MaxRestartTime,
		Families: [Families]OpenFamily{{Enabled: true, SendPaths: true, Restartable: true}, {Enabled: true, ReceivePaths: true, Restartable: true, Forwarding: true}},
	}
	b, err := want.Marshal()
	if err != nil {
		t.Fatal(err)
	}
	if got, err := ParseOpen(b[HeaderSize:]); err != nil || *got != want {
		t.Errorf("got %+v, %v", got, err)
	}
}

var opens = map[string]Code{
	"04 fde9 005a c0000201 00":           0,
	"04 fde9 0000 c0000201 04 0202 f000": 0, // an unknown capability
	"03 fde9 005a c0000201 00":           UnsupportedVersion,
	"04 fde9 0002 c0000201 00":           UnacceptableHoldTime,
	"04 fde9 005a 00000000 00":           BadIdentifier,
	"04 fde9 005a c0000201 03 0101 00":   UnsupportedParameter,
	"04 fde9 005a c0000201 09 0202 0200": MalformedOpen,
	"04 fde9 005a c0000201 04 0209 0200": MalformedOpen,
	"04 fde9 005a c0000201 04 0202 4104": MalformedOpen,
}

func TestOpenErrors(t *testing.T) {
	for text, want := range opens {
		o, err := ParseOpen(unhex(text))
		if codeOf(err) != want || err == nil && !o.Families[IPv4].Enabled {
			t.Errorf("%s: %+v, %v, want %v", text, o, err, want)
		}
	}
}

func TestAnUnreadCapabilityHidesNoOther(t *testing.T) {
	// A software version without a length of its own, then a four-byte AS.
	o, err := ParseOpen(unhex("04 5ba0 005a c0000201 0d 020b 4b03465252 410400010000"))
	if err != nil || !o.FourByteAS || o.AS != 65536 {
		t.Errorf("read %+v, %v", o, err)
	}
}

func TestShutdownMessageStaysText(t *testing.T) {
	for data, want := range map[string]string{
		"0602 03 610a62": `administrative shutdown: "a\nb"`,
		"0602 04 610a62": "administrative shutdown",
		"0604 01 ff":     "administrative reset",
		"0963":           "error 9/99",
	} {
		if got := ParseNotification(unhex(data)).Error(); got != want {
			t.Errorf("%s reads %q, want %q", data, got, want)
		}
	}
}

func TestASPath(t *testing.T) {
	p := slices.Concat(Sequence(1, 1, 64512, 2), unhex("0102 00000003 fa56ea00"), Sequence(5))
	if got := p.String(); got != "1 1 64512 2 {3,4200000000} 5" || p.Len() != 6 || p.Count(1) != 2 || p.Origin(9) != 5 {
		t.Errorf("%s has length %d and origin %d", got, p.Len(), p.Origin(9))
	}
	if got := p.AppendHops(nil); !slices.Equal(got, []uint32{1, 64512, 2}) {
		t.Errorf("hops: %v", got)
	}
	if got := p.WithoutPrivate().Prepend(7, 2).String(); got != "7 7 1 1 2 {3} 5" {
		t.Errorf("without private ASes, prepended: %s", got)
	}
	if long := p.Prepend(7, 255); long.Len() != 261 || !wellFormed(long, 4, segmentSequence) {
		t.Errorf("prepending past a full segment gives %x", []byte(long))
	}
	if ASPath(nil).Origin(9) != 9 || p[:len(p)-6].Origin(9) != 0 {
		t.Error("wrong origin for an empty path or one that ends in a set")
	}
}

func FuzzMessage(f *testing.F) {
	for text := range opens {
		f.Add(byte(TypeOpen), unhex(text))
	}
	f.Add(byte(TypeNotification), unhex("0602 03 610a62"))
	f.Fuzz(func(t *testing.T, kind byte, b []byte) {
		_, body, size, err := Split(Message(Type(kind), b))
		if err != nil || size == 0 {
			return
		}
		switch Type(kind) {
		case TypeOpen:
			if o, err := ParseOpen(body); (err == nil) == (o == nil) || err != nil && codeOf(err) == 0 {
				t.Fatalf("got %v, %v", o, err)
			}
		case TypeNotification:
			if text := ParseNotification(body).Error(); strings.ContainsAny(text, "\n\x1b") {
				t.Fatalf("control characters in %q", text)
			}
		case TypeRouteRefresh:
			if f, ok := ParseRouteRefresh(body); ok && f >= Families {
				t.Fatalf("family %d", f)
			}
		}
	})
}
