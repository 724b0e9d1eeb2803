package feed

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

var prefixes = rapid.Custom(func(t *rapid.T) netip.Prefix {
	size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
	addr, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "address"))
	return netip.PrefixFrom(addr, rapid.IntRange(0, 8*size).Draw(t, "bits")).Masked()
})

func TestRoundTrip(t *testing.T) {
	updates := rapid.Custom(func(t *rapid.T) Update {
		return Update{
			Kind:   rapid.SampledFrom([]Kind{Announced, Withdrawn, Rejected, Held, PeerDown}).Draw(t, "kind"),
			Peer:   netip.MustParseAddr(rapid.SampledFrom([]string{"192.0.2.1", "fe80::1%eth0"}).Draw(t, "peer")),
			Prefix: prefixes.Draw(t, "prefix"),
			PathID: rapid.Uint32().Draw(t, "path ID"),
			ASPath: rapid.SliceOfN(rapid.Uint32(), 0, 2).Draw(t, "path"),
			Time:   time.UnixMicro(rapid.Int64Range(1e15, 1e15+1).Draw(t, "time")),
		}
	})
	rapid.Check(t, func(t *rapid.T) {
		sent := rapid.SliceOf(updates).Draw(t, "updates")
		var b Batch
		for i := range sent {
			b.Add(&sent[i])
		}
		err := Read(b.Records, func(got *Update) bool {
			want := sent[0]
			if got.Kind != want.Kind || got.Peer != want.Peer || got.PathID != want.PathID || !got.Time.Equal(want.Time) ||
				want.Kind.hasPrefix() && got.Prefix != want.Prefix || want.Kind.hasPath() && !slices.Equal(got.ASPath, want.ASPath) {
				t.Fatalf("got %+v, want %+v", got, want)
			}
			sent = sent[1:]
			return true
		})
		if err != nil || len(sent) > 0 {
			t.Fatalf("%d updates are missing: %v", len(sent), err)
		}
	})
}

// The format is a promise to plugins that are already built.
func TestTheFormatIsAsDocumented(t *testing.T) {
	var b Batch
	u := Update{Kind: Announced, Peer: netip.MustParseAddr("::1"), ASPath: []uint32{1, 300}, Time: time.UnixMicro(7)}
	for _, prefix := range []string{"10.1.2.0/24", "2001::/16"} {
		u.Prefix = netip.MustParsePrefix(prefix)
		b.Add(&u)
	}
	b.Add(&Update{Kind: Synced})
	if want := "\x01\x03::1" + "\x02\x02\x01\xac\x02" + "\x03\x07" + "\x10\x18\x0a\x01\x02" + "\x10\x50\x20\x01" + "\x21"; string(b.Records) != want {
		t.Errorf("got %q, want %q", b.Records, want)
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte("\x01\x03::1\x02\x02\x01\xac\x02\x03\x07\x04\x01\x10\x18\x0a\x01\x02\x11\x50\x20\x01\x21"))
	f.Fuzz(func(t *testing.T, records []byte) {
		_ = Read(records, func(u *Update) bool {
			if u.Kind.hasPrefix() != u.Prefix.IsValid() || u.Prefix != u.Prefix.Masked() {
				t.Fatalf("got %+v", u)
			}
			return true
		})
		if got, err := Prefixes(records); err == nil && slices.Contains(got, netip.Prefix{}) {
			t.Fatalf("got %v", got)
		}
	})
}
