package gnmi

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/internal/tree"
)

// table is a [Source] that has Stream.
type table struct {
	Source
	list tree.Path
}

// tableQuery is a path that leads to a streamed list, or into it.
type tableQuery struct {
	*table
	path tree.Path
}

// prefix returns the one entry that the path names, or "".
func (q tableQuery) prefix() string {
	if key := q.path[len(q.list)-1].Key; key != nil && key[0] != tree.Any {
		return key[0]
	}
	return ""
}

// chunks yields the whole list, a part at a time.
func (t *table) chunks() iter.Seq[*tree.Node] {
	return func(yield func(*tree.Node) bool) {
		for device := range t.Stream("") {
			if !yield(tree.FromState(device)) {
				return
			}
		}
	}
}

// entry returns a tree that has the entry of a prefix, if there is one.
func (t *table) entry(prefix string) *tree.Node {
	for device := range t.Stream(prefix) {
		return tree.FromState(device)
	}
	return nil
}

// change visits the leaves of an entry that has changed, or, with a nil node,
// the entry if it is gone.
func (q tableQuery) change(prefix netip.Prefix, visit func(at tree.Path, _, now *tree.Node)) {
	// The families may share a feed.
	if !q.list.Schema().Keys[0].Accepts(prefix.String()) {
		return
	}
	root, found := q.entry(prefix.String()), false
	tree.Diff(nil, root, q.path, func(at tree.Path, _, now *tree.Node) {
		found = true
		visit(at, nil, now)
	})
	if found {
		return
	}
	// The path may have wildcards above the list, which the tree still resolves.
	outer := len(q.list) - 1
	for outer > 0 && q.path[outer-1].Schema.Kind != tree.List {
		outer--
	}
	root.Walk(q.path[:outer], func(at tree.Path, _ *tree.Node) {
		gone := slices.Concat(at, q.path[outer:])
		gone[len(q.list)-1] = gone[len(q.list)-1].At([]string{prefix.String()})
		visit(gone, nil, nil)
	})
}
