package bgp_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/bgp/mrt"
	"github.com/nosd-router/nosd/bgp/policy"
	"github.com/nosd-router/nosd/internal/testenv"
)

func TestDumpMRT(t *testing.T) {
	t.Parallel()
	r, a, b := newRouter(t, 10, 100), newRouter(t, 11, 4200000001), newRouter(t, 12, 2)
	join(r, a, func(n *bgp.Neighbor) {
		n.IPv4.Export = always(adding("1:2"))
		n.IPv4.Import = policy.Chain{} // the dump is before policy
		n.IPv6 = &bgp.NeighborFamily{Import: acceptAll, Export: always(policy.Actions{NextHop: netip.MustParseAddr("2001:db8::7")})}
	})
	join(r, b, func(n *bgp.Neighbor) { n.IPv4.SendPaths, n.IPv4.ReceivePaths = 2, true })
	a.originate(net1, net2, "2001:db8:1::/48")
	b.originate(net2)
	await(t, "routes", 4, func() int {
		return r.status(a.addr).IPv4.Received + r.status(a.addr).IPv6.Received + r.status(b.addr).IPv4.Received
	})
	var dump bytes.Buffer
	must(t, r.DumpMRT(&dump))
	want := []string{
		"127.0.0.11|4200000001|198.18.1.0/24|4200000001|127.0.0.11",
		"127.0.0.12|2|198.18.2.0/24|2|127.0.0.12",
		"127.0.0.11|4200000001|198.18.2.0/24|4200000001|127.0.0.11",
		"127.0.0.11|4200000001|2001:db8:1::/48|4200000001|2001:db8::7",
	}
	read := func(archive []byte) (got []string) {
		for reader := mrt.NewReader(bytes.NewReader(archive), "dump"); ; {
			e, err := reader.Next()
			if errors.Is(err, io.EOF) {
				return got
			}
			must(t, err)
			got = append(got, fmt.Sprintf("%v|%d|%v|%d|%v", e.Peer, e.PeerAS, e.Prefixes[0], e.ASPath.Sequence()[0], e.NextHop))
		}
	}
	if got := read(dump.Bytes()); !slices.Equal(got, want) {
		t.Errorf("package mrt reads:\n%s", strings.Join(got, "\n"))
	}
	t.Run("bgpdump", func(t *testing.T) {
		cmd := exec.CommandContext(t.Context(), testenv.Program(t, "bgpdump", "bgpdump"), "-q", "-m", "-")
		cmd.Stdin = &dump
		text, err := cmd.Output()
		if err != nil || !slices.Equal(read(text), want) || !bytes.Contains(text, []byte("|1:2|")) {
			t.Errorf("bgpdump reads:\n%s%v", text, err)
		}
	})
}
