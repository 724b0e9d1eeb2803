package replay

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/internal/testenv"
)

func replay(t *testing.T, o Options, files ...string) (bursts []Burst, warnings string) {
	t.Helper()
	o.Warn = func(text string) { warnings += text + "\n" }
	if _, err := Run(t.Context(), files, o, func(b Burst) { bursts = append(bursts, b) }); err != nil {
		t.Fatal(err)
	}
	return bursts, warnings
}

func TestARealBurst(t *testing.T) {
	t.Parallel()
	bursts, warnings := replay(t, Options{}, testenv.Shared(t, "data/bgp/rv2-as16150.20080221.1658-20080224.0441.mrt.bz2"))
	i := slices.IndexFunc(bursts, func(b Burst) bool { return b.Start == 1203809978 })
	if i < 0 || !strings.Contains(warnings, "22 of 174311 records were cut") {
		t.Fatalf("got %+v and %s", bursts, warnings)
	}
	b := bursts[i]
	t.Logf("CPR %.1f%%, FPR %.2f%%; of the tags %.1f%% and %.2f%%", 100*b.CPR, 100*b.FPR, 100*b.TaggedCPR, 100*b.TaggedFPR)
	if b.Withdrawals != 17301 || b.CPR < 0.9 || b.FPR > 0.01 {
		t.Errorf("got %+v", b)
	}
}

func TestAQuietArchiveGivesNoInference(t *testing.T) {
	if bursts, _ := replay(t, Options{}, testenv.Shared(t, "data/bgp/updates.20160811.1600.gz")); len(bursts) > 0 {
		t.Errorf("got %+v", bursts)
	}
}

// archives returns a dump and updates in which two peers lose the link 5-6.
func archives(t *testing.T) (dump, updates string) {
	t.Helper()
	var routes, withdrawals strings.Builder
	for i := range 5000 {
		for _, peer := range []string{"192.0.2.1", "192.0.2.2"} {
			prefix, path := fmt.Sprintf("10.%d.%d.0/24", i/256, i%256), "2 5 5 6 {7,8}"
			if i >= 4000 {
				path = "2 5"
			} else if i < 3500 {
				fmt.Fprintf(&withdrawals, "BGP4MP|%d|W|%s|2|%s\n", 2000+i/1000, peer, prefix)
			}
			fmt.Fprintf(&routes, "TABLE_DUMP2|1000|B|%s|2|%s|%s|IGP|%[1]s|0|0||NAG||\n", peer, prefix, path)
		}
	}
	return save(t, routes.String()), save(t, withdrawals.String())
}

func save(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "archive")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestADumpThenUpdates(t *testing.T) {
	dump, updates := archives(t)
	if bursts, warnings := replay(t, Options{}, dump, updates); len(bursts) != 2 || warnings != "" {
		t.Errorf("got %+v and %s", bursts, warnings)
	}
	bursts, _ := replay(t, Options{Peers: []netip.Addr{netip.MustParseAddr("192.0.2.2")}}, dump, updates)
	if got, want := fmt.Sprintf("%.3v", bursts[0].FPR), "0.333"; got != want {
		t.Errorf("the FPR is %s, want %s", got, want)
	}
	if b := bursts[0]; len(bursts) != 1 || b.Start != 2000 || b.InferredAfter != 2500 || b.CPR != 1 || b.TaggedCPR != 1 || fmt.Sprint(b.Links) != "[[5 6]]" {
		t.Errorf("got %+v", bursts)
	}
	if bursts, _ := replay(t, Options{Config: []byte(`{"config": {"burst-start": 4000}}`)}, dump, updates); len(bursts) > 0 {
		t.Errorf("with a higher threshold: got %+v", bursts)
	}
}

func TestMistakesAreTold(t *testing.T) {
	dump, updates := archives(t)
	reset := save(t, "BGP4MP|1500|STATE|192.0.2.1|2|6|1\n")
	for want, files := range map[string][]string{
		"in 2 of the bursts":          {updates},
		"in 1 of the bursts":          {dump, reset, updates},
		"give files in order of time": {updates, dump},
		"has no records":              {save(t, "")},
	} {
		if _, warnings := replay(t, Options{}, files...); !strings.Contains(warnings, want) {
			t.Errorf("no %q in %q", want, warnings)
		}
	}
	_, err := Run(t.Context(), []string{dump}, Options{Peers: []netip.Addr{netip.IPv6Loopback()}}, nil)
	if err == nil || !strings.Contains(err.Error(), "they have [192.0.2.1 192.0.2.2]") {
		t.Errorf("got %v", err)
	}
}
