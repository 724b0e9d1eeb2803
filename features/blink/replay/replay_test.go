package replay

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/asic/xdp"
	"github.com/nosd-router/nosd/internal/input"
	"github.com/nosd-router/nosd/internal/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func defaults() Options {
	return Options{Params: asic.DefaultBlinkParams(), IPv4Length: 24, IPv6Length: 48}
}

func run(t *testing.T, file io.Reader, opts Options) (*Report, error) {
	testenv.Root(t)
	dp, err := xdp.OpenOffline()
	must(t, err)
	defer func() { must(t, dp.Close()) }()
	return Run(t.Context(), dp, bufio.NewReader(file), opts)
}

var (
	start            = time.Date(2024, 5, 1, 12, 0, 0, 0, time.UTC)
	stalls, survives = netip.MustParseAddr("2001:db8:1::1"), netip.MustParseAddr("10.2.0.1")
)

// format turns an Ethernet frame into the packets that a capture has of it.
type format struct {
	link    layers.LinkType
	ng      bool
	convert func(frame []byte) [][]byte
}

// record writes 3 s of 100 flows to each of two hosts, with up to snap bytes of
// each packet. From 2 s on, the flows to one repeat themselves.
func (f format) record(t testing.TB, snap int) []byte {
	var file bytes.Buffer
	var write func(gopacket.CaptureInfo, []byte) error
	if f.ng {
		w, err := pcapgo.NewNgWriter(&file, f.link)
		must(t, err)
		write = func(info gopacket.CaptureInfo, data []byte) error {
			return errors.Join(w.WritePacket(info, data), w.Flush())
		}
	} else {
		w := pcapgo.NewWriter(&file)
		must(t, w.WriteFileHeader(uint32(snap), f.link))
		write = w.WritePacket
	}
	for i := range 600 {
		at, round := start.Add(time.Duration(i)*5*time.Millisecond), i/100
		for dst, sent := range map[netip.Addr]int{stalls: min(round, 3), survives: round} {
			frame := asictest.Packet{Dst: dst, SrcPort: uint16(1000 + i%100), TCP: &layers.TCP{Seq: uint32(200 * sent)}, Payload: 200}.Frame()
			for _, data := range f.convert(frame) {
				kept := data[:min(len(data), snap)]
				must(t, write(gopacket.CaptureInfo{Timestamp: at, CaptureLength: len(kept), Length: len(data)}, kept))
			}
		}
	}
	return file.Bytes()
}

func once(parts ...[]byte) [][]byte { return [][]byte{slices.Concat(parts...)} }

var formats = map[string]format{
	"Ethernet": {layers.LinkTypeEthernet, false, func(f []byte) [][]byte { return once(f) }},
	"pcapng with two VLAN tags": {layers.LinkTypeEthernet, true, func(f []byte) [][]byte {
		return once(f[:12], []byte{0x88, 0xa8, 0, 1, 0x81, 0, 0, 2}, f[12:])
	}},
	"MPLS": {layers.LinkTypeEthernet, false, func(f []byte) [][]byte { return once(f[:12], []byte{0x88, 0x47, 0, 1, 0, 9, 0, 2, 1, 9}, f[14:]) }},
	"raw IP before offloads": {layers.LinkTypeRaw, false, func(f []byte) [][]byte {
		if f[14]>>4 == 4 {
			clear(f[14+2 : 14+4])
			clear(f[14+10 : 14+12])
		}
		return once(f[14:])
	}},
	"cooked": {layers.LinkTypeLinuxSLL, false, func(f []byte) [][]byte { return once(make([]byte, 14), f[12:]) }},
	"cooked v2, in and out": {layers.LinkTypeLinuxSLL2, true, func(f []byte) [][]byte {
		return slices.Repeat(once(f[12:14], make([]byte, 18), f[14:]), 2)
	}},
}

func TestFormats(t *testing.T) {
	for name, f := range formats {
		t.Run(name, func(t *testing.T) {
			r, err := run(t, bytes.NewReader(f.record(t, 96)), defaults())
			must(t, err)
			if r.TCP != 1200 || len(r.Prefixes) != 2 || r.Prefixes[1].PeakFlows < 40 || r.Prefixes[1].Protected < 2*time.Second {
				t.Errorf("the report is %+v, with %+v", r, r.Prefixes[len(r.Prefixes)-1])
			}
			if len(r.Failures) != 1 || !r.Failures[0].Prefix.Contains(stalls) || r.Failures[0].Time.Sub(start).Truncate(time.Second/2) != 2*time.Second {
				t.Errorf("the failures are %v, want one of %v soon after 2 s", r.Failures, stalls)
			}
		})
	}
}

func TestChosenPrefixesOfACutFile(t *testing.T) {
	file, opts := formats["Ethernet"].record(t, 1500), defaults()
	opts.Prefixes = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("192.0.2.0/24")}
	r, err := run(t, bytes.NewReader(file[:len(file)-10]), opts)
	must(t, err)
	if !r.Truncated || r.Packets != 1199 || len(r.Failures) > 0 || len(r.Prefixes) != 2 || r.Prefixes[0].Packets < 599 || r.Prefixes[1].Packets > 0 {
		t.Errorf("the report is %+v", r)
	}
}

func TestRefusals(t *testing.T) {
	wireless := format{layers.LinkTypeIEEE802_11, false, formats["Ethernet"].convert}
	for want, file := range map[string][]byte{"not a capture": []byte("tcpdump: listening on eth0\n"), "packet 1: link type 105": wireless.record(t, 96)} {
		if _, err := run(t, bytes.NewReader(file), defaults()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestNoFailureInRealCaptures(t *testing.T) {
	for name, packets := range map[string]int{
		"eth-example.pcap": 4631, "eth-alexa-app.pcapng": 3103, "ipv6-reddit.pcap": 1942, "rawip-ocs.pcap": 946, "snaplen-100_packets.pcap": 100,
		"bfd-multihop.pcap": 40, "bfd-raw-auth-simple.pcap": 15,
	} {
		// With one prefix for all, the flows are as many as they can be.
		for _, length := range []int{24, 0} {
			file, err := input.Open(testenv.Shared(t, "data/pcap/"+name), input.MaxArchive)
			must(t, err)
			opts := defaults()
			opts.IPv4Length, opts.IPv6Length = length, 2*length
			r, err := run(t, file, opts)
			must(t, errors.Join(err, file.Close()))
			if r.Packets != packets || len(r.Failures) > 0 || r.TCP > 0 == strings.HasPrefix(name, "bfd") {
				t.Errorf("%s: %d packets, %d of TCP, failures %v", name, r.Packets, r.TCP, r.Failures)
			}
			if r.TCP > 0 {
				t.Logf("%s by /%d: %d prefixes, at most %d flows", name, length, len(r.Prefixes), r.Prefixes[0].PeakFlows)
			}
		}
	}
}

func FuzzCapture(f *testing.F) {
	for _, format := range formats {
		f.Add(format.record(f, 96)[:400])
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		c, err := openCapture(bufio.NewReader(bytes.NewReader(file)))
		for f := new(frame); err == nil; {
			var r record
			if r, err = c.next(); err == nil && f.fill(r) && len(f.start) > ethernetLen+maxHeaders {
				t.Fatalf("a frame of %d bytes", len(f.start))
			}
		}
	})
}
