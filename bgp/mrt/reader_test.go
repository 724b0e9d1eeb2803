package mrt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"pgregory.net/rapid"

	"github.com/nosd-router/nosd/internal/testenv"
)

type fataler interface{ Fatal(args ...any) }

// record wraps an UPDATE that GoBGP encodes, less its last cut bytes, as
// BGP4MP_MESSAGE from 192.0.2.1 in AS 65001.
func record(t fataler, cut int, withdrawn, announced []*bgp.IPAddrPrefix, attrs ...bgp.PathAttributeInterface) []byte {
	msg, err := bgp.NewBGPUpdateMessage(withdrawn, attrs, announced).Serialize()
	if err != nil {
		t.Fatal(err)
	}
	body := append([]byte{0xfd, 0xe9, 0xfd, 0xe8, 0, 0, 0, 1, 192, 0, 2, 1, 192, 0, 2, 2}, msg[:len(msg)-cut]...)
	header := binary.BigEndian.AppendUint32([]byte{0, 0, 0, 100, 0, typeBGP4MP, 0, message}, uint32(len(body)))
	return append(header, body...)
}

func nets(prefixes ...string) []*bgp.IPAddrPrefix {
	var out []*bgp.IPAddrPrefix
	for _, s := range prefixes {
		p := netip.MustParsePrefix(s)
		out = append(out, bgp.NewIPAddrPrefix(uint8(p.Bits()), p.Addr().String()))
	}
	return out
}

func path2(asns ...uint16) bgp.PathAttributeInterface {
	return bgp.NewPathAttributeAsPath([]bgp.AsPathParamInterface{bgp.NewAsPathParam(bgp.BGP_ASPATH_ATTR_TYPE_SEQ, asns)})
}

func path4(asns ...uint32) bgp.PathAttributeInterface {
	return bgp.NewPathAttributeAs4Path([]*bgp.As4PathParam{bgp.NewAs4PathParam(bgp.BGP_ASPATH_ATTR_TYPE_SEQ, asns)})
}

// drain returns the events of r, and its error if that is not io.EOF.
func drain(r *Reader) ([]Event, error) {
	var events []Event
	for {
		e, err := r.Next()
		if errors.Is(err, io.EOF) {
			return events, nil
		} else if err != nil {
			return events, err
		}
		events = append(events, e)
	}
}

func read(t fataler, archive []byte) ([]Event, Stats) {
	r := NewReader(bytes.NewReader(archive), "f")
	events, err := drain(r)
	if err != nil {
		t.Fatal(err)
	}
	return events, r.Stats()
}

func TestAS4PathIsMerged(t *testing.T) {
	old, wide := path2(1, bgp.AS_TRANS, 3), path4(70000, 3)
	for name, c := range map[string]struct {
		attrs []bgp.PathAttributeInterface
		want  []uint32
	}{
		"after AS_PATH":  {[]bgp.PathAttributeInterface{old, wide}, []uint32{1, 70000, 3}},
		"before AS_PATH": {[]bgp.PathAttributeInterface{wide, old}, []uint32{1, 70000, 3}},
		"too long":       {[]bgp.PathAttributeInterface{old, path4(4, 5, 6, 7)}, []uint32{1, bgp.AS_TRANS, 3}},
		"stale": {[]bgp.PathAttributeInterface{
			old, wide, bgp.NewPathAttributeAggregator(uint16(1), "192.0.2.1"), bgp.NewPathAttributeAs4Aggregator(70000, "192.0.2.9"),
		}, []uint32{1, bgp.AS_TRANS, 3}},
	} {
		events, _ := read(t, record(t, 0, nil, nets("10.0.0.0/8"), c.attrs...))
		if len(events) != 1 || !slices.Equal(events[0].ASPath.Sequence(), c.want) {
			t.Errorf("%s: got %v, want the path %v", name, events, c.want)
		}
	}
}

// However much of a message is cut, what is read is the start of what was sent.
func TestCutRecordsYieldWhatTheyHold(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var sent []string
		for i := range rapid.IntRange(1, 50).Draw(t, "prefixes") {
			sent = append(sent, fmt.Sprintf("10.0.%d.0/24", i))
		}
		cut := rapid.IntRange(1, 4*len(sent)).Draw(t, "cut")
		archive, lost := record(t, cut, nil, nets(sent...), path2(1)), (cut+3)/4
		if rapid.Bool().Draw(t, "withdraw") {
			archive = record(t, cut+2, nets(sent...), nil)
		}
		events, stats := read(t, archive)
		var got []string
		for _, e := range events {
			for _, p := range e.Prefixes {
				got = append(got, p.String())
			}
		}
		if !slices.Equal(got, sent[:len(sent)-lost]) || stats != (Stats{Records: 1, Cut: 1}) {
			t.Fatalf("got %v, %+v", got, stats)
		}
	})
}

func TestDamageCostsOneRecord(t *testing.T) {
	good := record(t, 0, nets("10.0.0.0/8"), nil)
	bad := bytes.Clone(good)
	bad[len(bad)-4] = 200 // the prefix's length
	events, stats := read(t, slices.Concat(good, bad, good, good[:20]))
	if len(events) != 2 || stats.Malformed != 1 || !stats.Truncated {
		t.Fatalf("got %v, %+v", events, stats)
	}
	if w := stats.Warnings(); len(w) != 2 || !strings.Contains(w[0], "f: record 2 at byte 53") {
		t.Errorf("warnings: %q", w)
	}
}

func TestText(t *testing.T) {
	events, _ := read(t, []byte("\ufeff# a comment\r\n\r\n"+
		"BGP4MP_ET|5.25|A|192.0.2.1|1.10|10.0.0.1/8|(9 8) 1 1 2 {3,4}|EGP|192.0.2.9|100|7|1:2 no-export|NAG||\r\n"))
	got := fmt.Sprintln(len(events), events[0].Time.UnixMilli(), events[0].PeerAS, events[0].Prefixes, events[0].Attributes)
	if want := "1 5250 65546 [10.0.0.0/8] {[{false [1 1 2]} {true [3 4]}] 192.0.2.9 1 7 100 [65538 4294967041]}\n"; got != want {
		t.Errorf("got  %swant %s", got, want)
	}
}

func TestErrorsNameThePlace(t *testing.T) {
	const withdrawal = "BGP4MP|5|W|192.0.2.1|1|10.0.0.0/8\n"
	for archive, want := range map[string]string{
		"10.0.0.0/8\n": "f:1: neither MRT",
		"\x7fELF\x02\x01\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00":   "f: neither MRT",
		withdrawal + "BGP4MP|5|W|192.0.2.1|1|10.0.0.0/33\n":         `f:2: bad prefix "10.0.0.0/33"`,
		withdrawal + "BGP4MP|5|A|192.0.2.1|1|10.0.0.0/8\n":          "f:2: the line ends before its AS path",
		string(record(t, 0, nil, nil)) + strings.Repeat("\xff", 20): "f: record 2 at byte 51: corrupt header",
	} {
		if _, err := drain(NewReader(strings.NewReader(archive), "f")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", archive, err, want)
		}
	}
}

// routes returns one line for each prefix of each event.
func routes(events []Event) []string {
	var lines []string
	for _, e := range events {
		if e.Kind == State {
			lines = append(lines, fmt.Sprint(e.Time.UnixMicro(), e.Peer, e.OldState, e.NewState))
		}
		if e.Dump {
			e.NextHop = netip.Addr{} // bgpdump prints those of an IPv6 dump in its own way
		}
		for i, p := range e.Prefixes {
			line := fmt.Sprint(e.Time.UnixMicro(), e.Kind, e.Dump, e.Peer, e.PeerAS, p, e.ASPath, e.NextHop, e.MED, e.LocalPref, e.Communities)
			if e.PathIDs != nil {
				line += fmt.Sprint(" ", e.PathIDs[i])
			}
			lines = append(lines, line)
		}
	}
	return lines
}

func open(t *testing.T, path string) ([]Event, Stats) {
	t.Helper()
	r, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	events, err := drain(r)
	if err := errors.Join(err, r.Close()); err != nil {
		t.Fatal(err)
	}
	return events, r.Stats()
}

func TestAgreesWithBgpdump(t *testing.T) {
	for _, name := range []string{
		"updates.20160811.1600.gz", "samples/bird-mrtdump_rib", "samples/bird6-mrtdump_rib", "samples/bird-mrtdump_bgp",
		"samples/quagga_bgp", "samples/quagga_rib", "samples/bview.ipv4_unicast_add_path.gz",
	} {
		t.Run(name, func(t *testing.T) {
			path := testenv.Shared(t, "data/bgp/"+name)
			text, err := exec.CommandContext(t.Context(), testenv.Program(t, "bgpdump", "bgpdump"), "-m", path).Output()
			if err != nil {
				t.Fatal(err)
			}
			theirs, _ := read(t, text)
			ours, _ := open(t, path)
			got, want := routes(ours), routes(theirs)
			if len(got) != len(want) || len(got) == 0 {
				t.Fatalf("got %d routes, want %d", len(got), len(want))
			}
			for i := range got {
				if got[i] != want[i] {
					t.Fatalf("route %d:\ngot  %s\nwant %s", i, got[i], want[i])
				}
			}
		})
	}
}

func TestRealArchives(t *testing.T) {
	for name, want := range map[string]struct {
		routes int
		stats  Stats
	}{
		"bview.20020722.2337.gz":    {115521, Stats{Records: 115521}},
		"updates.et-header.2015.gz": {577740, Stats{Records: 89686}},
	} {
		events, stats := open(t, testenv.Shared(t, "data/bgp/"+name))
		n := 0
		for _, e := range events {
			n += len(e.Prefixes)
		}
		if n != want.routes || stats != want.stats {
			t.Errorf("%s: got %d routes and %+v, want %+v", name, n, stats, want)
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add(record(f, 0, nets("10.0.0.0/8"), nets("10.1.0.0/16"), path4(70000), path2(1, bgp.AS_TRANS),
		bgp.NewPathAttributeMpReachNLRI("2001:db8::1", []bgp.AddrPrefixInterface{bgp.NewIPv6AddrPrefix(32, "2001:db8::")})))
	f.Add([]byte("\x00\x00\x00\x01\x00\x0d\x00\x01\x00\x00\x00\x13\x01\x02\x03\x04\x00\x00\x00\x01\x00\x01\x02\x03\x04\x01\x02\x03\x04\x00\x01" +
		"\x00\x00\x00\x01\x00\x0d\x00\x02\x00\x00\x00\x10\x00\x00\x00\x00\x08\x0a\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00"))
	f.Add([]byte("TABLE_DUMP2_AP|1|B|::1|1|::/0|3|1 {2,3}|IGP|::1|0|0|1:2|NAG||\nBGP4MP|1|STATE|::1|1|6|1\n"))
	f.Fuzz(func(t *testing.T, archive []byte) {
		events, _ := drain(NewReader(bytes.NewReader(archive), "f"))
		for _, e := range events {
			if !e.Peer.IsValid() || (e.Kind == State) != (len(e.Prefixes) == 0) || e.PathIDs != nil && len(e.PathIDs) != len(e.Prefixes) {
				t.Fatalf("inconsistent event %+v", e)
			}
			for _, p := range e.Prefixes {
				if !p.IsValid() || p != p.Masked() {
					t.Fatalf("bad prefix in %+v", e)
				}
			}
		}
	})
}
