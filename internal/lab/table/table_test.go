package table

import (
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/internal/input"
	"github.com/nosd-router/nosd/lab"
)

func TestGenerate(t *testing.T) {
	const ipv4, ipv6 = 20_000, 2_000
	views := Generate(ipv4, ipv6)
	all := views[0].Prefixes()
	slices.SortFunc(all, netip.Prefix.Compare)
	if len(slices.Compact(all)) != ipv4+ipv6 || !all[ipv4-1].Addr().Is4() || !all[ipv4].Addr().Is6() {
		t.Fatalf("not %d and %d distinct prefixes", ipv4, ipv6)
	}
	for _, p := range all {
		if p != p.Masked() || slices.ContainsFunc(lab.Ranges(), p.Overlaps) {
			t.Fatalf("generated %v", p)
		}
	}
	hops := 0
	for i, g := range views[0] {
		hops += len(g.Path)
		if other := views[1][i]; len(other.Path) <= len(g.Path) || !slices.Equal(other.Prefixes, g.Prefixes) {
			t.Fatalf("the views disagree: %v and %v", g, other)
		}
	}
	if mean := float64(hops) / float64(len(views[0])); mean < 2.5 || mean > 5 {
		t.Errorf("paths have %.1f ASes on average", mean)
	}
	if size := (ipv4 + ipv6) / len(views[0]); size < 3 || size > 12 {
		t.Errorf("groups have %d prefixes on average", size)
	}
	if !reflect.DeepEqual(views, Generate(ipv4, ipv6)) {
		t.Error("the same arguments gave other tables")
	}
}

func TestSitesAreDistinctAndTheLabsOwn(t *testing.T) {
	seen := map[netip.Prefix]bool{}
	for _, p := range Sites(65_000) {
		if seen[p] || !slices.ContainsFunc(lab.Ranges(), p.Overlaps) {
			t.Fatalf("site %v", p)
		}
		seen[p] = true
	}
}

func TestSpread(t *testing.T) {
	p := Sites(6)
	got := Each(p[:4]).Spread(Each(p[4:])...).Prefixes()
	if want := []netip.Prefix{p[0], p[1], p[4], p[2], p[3], p[5]}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func load(t *testing.T, content string) ([]Table, []string, error) {
	path := filepath.Join(t.TempDir(), "table")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func TestLoadList(t *testing.T) {
	tables, notes, err := load(t, "\ufeff# mine\r\n\r\n100.64.0.1/24 # host bits\r\n100.64.0.0/24\r\n10.0.0.0/9\r\n3fff::/32\r\n")
	if err != nil {
		t.Fatal(err)
	}
	got := tables[1].Prefixes()
	slices.SortFunc(got, netip.Prefix.Compare)
	if !slices.Equal(got, lab.Prefixes("100.64.0.0/24", "3fff::/32")) || !strings.Contains(notes[0], "1 left out") {
		t.Errorf("got %v, with notes %q", got, notes)
	}
}

func TestLoadTakesTheTwoLargestPeers(t *testing.T) {
	route := func(peer, prefix, path string) string {
		return "TABLE_DUMP2|1|B|192.0.2." + peer + "|" + peer + "|" + prefix + "|" + path + "|IGP|192.0.2.1|0|0||NAG||\n"
	}
	tables, _, err := load(t, route("1", "100.64.0.0/24", "1 9")+
		route("2", "100.64.0.0/24", "2 8")+route("2", "100.64.1.0/24", "2 8")+
		route("3", "100.64.0.0/24", "3 3 65000 7")+route("3", "100.64.1.0/24", "3 7")+route("3", "0.0.0.0/0", "3"))
	both := lab.Prefixes("100.64.0.0/24", "100.64.1.0/24")
	if want := []Table{{{[]uint32{7}, both}}, {{[]uint32{8}, both}}}; err != nil || !reflect.DeepEqual(tables, want) {
		t.Errorf("got %v, %v", tables, err)
	}
}

func TestLoadRefuses(t *testing.T) {
	for content, want := range map[string]string{
		"100.64.0.0/24\n100.64.1.0\n": `2: "100.64.1.0" is not a prefix`,
		"10.0.0.0/8\n":                "no route",
		"":                            "no route",
		"\x7fELF\x02\x01\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x02\x00": "neither MRT",
	} {
		if _, _, err := load(t, content); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", content, err, want)
		}
	}
}

func FuzzReadList(f *testing.F) {
	f.Add("100.64.0.0/24 # a\n3fff::1/32\n")
	f.Fuzz(func(t *testing.T, text string) {
		all, _ := readList(input.NewScanner(strings.NewReader(text), "fuzz"))
		for _, p := range all {
			if !p.IsValid() || p != p.Masked() {
				t.Errorf("read %v", p)
			}
		}
	})
}
