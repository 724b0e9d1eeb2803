package table

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/nosd-router/nosd/bgp/mrt"
	"github.com/nosd-router/nosd/internal/input"
)

const (
	// maxRoutes bounds one peer's table, or a prefix list.
	maxRoutes = 5_000_000
	// maxPath bounds a path, so that it fits an UPDATE with room to spare.
	maxPath = 250
)

// Load reads two upstreams' tables from a file, which may be compressed: the
// two peers with the most routes at the end of an MRT archive or of the text of
// `bgpdump -m`, or a list of prefixes, which get generated paths. The notes say
// what was taken from the file and what was left.
func Load(path string) (tables []Table, notes []string, err error) {
	tables, notes, err = loadArchive(path)
	if errors.Is(err, mrt.ErrFormat) {
		tables, notes, err = loadList(path)
	}
	if err == nil && len(tables[0]) == 0 {
		err = fmt.Errorf("%s: holds no route that can be announced", path)
	}
	return tables, notes, err
}

func loadList(path string) (_ []Table, notes []string, err error) {
	f, err := input.Open(path, input.MaxArchive)
	if err != nil {
		return nil, nil, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	if !input.IsText(f.Reader) {
		return nil, nil, fmt.Errorf("%s: neither MRT, the text of `bgpdump -m` nor a list of prefixes", path)
	}
	all, err := readList(input.NewScanner(f, path))
	if err != nil {
		return nil, nil, err
	}
	slices.SortFunc(all, netip.Prefix.Compare)
	all = slices.Compact(all)
	listed := len(all)
	all = slices.DeleteFunc(all, func(p netip.Prefix) bool { return !announceable(p) })
	return withPaths(all), []string{describe("a prefix list, with generated AS paths", len(all), listed)}, nil
}

func readList(lines *input.Scanner) (all []netip.Prefix, err error) {
	for lines.Scan() {
		text, _, _ := strings.Cut(lines.Text(), "#")
		if text == "" {
			continue
		}
		p, err := netip.ParsePrefix(strings.TrimSpace(text))
		if err != nil {
			return nil, lines.Errorf("%.60q is not a prefix such as 192.0.2.0/24; a table is MRT, the text of `bgpdump -m`, or one prefix a line", text)
		}
		if len(all) == maxRoutes {
			return nil, lines.Errorf("more than %d prefixes", maxRoutes)
		}
		all = append(all, p.Masked())
	}
	return all, lines.Err()
}

func describe(source string, kept, of int) string {
	note := fmt.Sprintf("%d routes from %s", kept, source)
	if kept < of {
		note += fmt.Sprintf(" (%d left out: they overlap the lab's own or reserved addresses)", of-kept)
	}
	return note
}

// peer is one peer's routes, with each path held as its bytes.
type peer struct {
	addr   netip.Addr
	as     uint32
	routes map[netip.Prefix]string
}

// loadArchive reads the archive twice, so that it never holds the tables of
// more than a few of a collector's many peers.
func loadArchive(path string) ([]Table, []string, error) {
	peers, notes, err := busiestPeers(path)
	if err != nil {
		return nil, nil, err
	}
	_, err = eachEvent(path, func(e mrt.Event) error {
		if i := slices.IndexFunc(peers, func(p *peer) bool { return p.addr == e.Peer }); i >= 0 {
			return peers[i].apply(e)
		}
		return nil
	})
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	slices.SortStableFunc(peers, func(a, b *peer) int { return len(b.routes) - len(a.routes) })
	tables := make([]Table, 2)
	for i, p := range peers[:min(2, len(peers))] {
		tables[i] = p.table()
		notes = append(notes, describe(fmt.Sprintf("peer %v (AS%d)", p.addr, p.as), tables[i].Len(), len(p.routes)))
	}
	if len(peers) == 1 {
		const anotherTransit = 64496 // for documentation, RFC 5398
		tables[1] = tables[0].Via(anotherTransit)
		notes = append(notes, "the file has one peer, so the second upstream offers its routes by a longer path")
	}
	return tables, notes, nil
}

// busiestPeers returns the few peers that announce the most prefixes.
func busiestPeers(path string) ([]*peer, []string, error) {
	const candidates = 4
	announced := map[netip.Addr]int{}
	stats, err := eachEvent(path, func(e mrt.Event) error {
		if e.Kind == mrt.Announce {
			announced[e.Peer] += len(e.Prefixes)
		}
		return nil
	})
	addrs := slices.SortedFunc(maps.Keys(announced), func(a, b netip.Addr) int {
		return cmp.Or(announced[b]-announced[a], a.Compare(b))
	})
	var peers []*peer
	for _, addr := range addrs[:min(candidates, len(addrs))] {
		peers = append(peers, &peer{addr: addr, routes: map[netip.Prefix]string{}})
	}
	return peers, stats.Warnings(), err
}

func eachEvent(path string, visit func(mrt.Event) error) (mrt.Stats, error) {
	r, err := mrt.Open(path)
	if err != nil {
		return mrt.Stats{}, err
	}
	for err == nil {
		var e mrt.Event
		if e, err = r.Next(); err == nil {
			err = visit(e)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return r.Stats(), errors.Join(err, r.Close())
}

func (p *peer) apply(e mrt.Event) error {
	switch e.Kind {
	case mrt.Announce:
		p.as = e.PeerAS
		path := packPath(e.ASPath.Sequence(), e.PeerAS)
		for _, prefix := range e.Prefixes {
			p.routes[prefix] = path
		}
	case mrt.Withdraw:
		for _, prefix := range e.Prefixes {
			delete(p.routes, prefix)
		}
	case mrt.State:
		if e.OldState == mrt.Established {
			clear(p.routes)
		}
	}
	if len(p.routes) > maxRoutes {
		return fmt.Errorf("peer %v has more than %d routes", p.addr, maxRoutes)
	}
	return nil
}

// packPath leaves out the peer, whose place an upstream takes, and private AS
// numbers, which could be those of the lab.
func packPath(path []uint32, peerAS uint32) string {
	var packed []byte
	for _, as := range path[:min(len(path), maxPath)] {
		if private := as >= 64512 && as <= 65535; as != peerAS && as != 0 && !private {
			packed = binary.BigEndian.AppendUint32(packed, as)
		}
	}
	return string(packed)
}

func (p *peer) table() Table {
	type key struct {
		path string
		is4  bool
	}
	var t Table
	groups := map[key]int{}
	for _, prefix := range slices.SortedFunc(maps.Keys(p.routes), netip.Prefix.Compare) {
		if !announceable(prefix) {
			continue
		}
		k := key{p.routes[prefix], prefix.Addr().Is4()}
		i, ok := groups[k]
		if !ok {
			i, groups[k] = len(t), len(t)
			t = append(t, Group{})
			for as := range slices.Chunk([]byte(k.path), 4) {
				t[i].Path = append(t[i].Path, binary.BigEndian.Uint32(as))
			}
		}
		t[i].Prefixes = append(t[i].Prefixes, prefix)
	}
	return t
}
