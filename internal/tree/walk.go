package tree

import "slices"

// A Visitor is given a node and its path, which it must copy if it keeps it.
type Visitor func(Path, *Node)

// Walk visits each node that matches a path. It visits a list entry by entry.
func (n *Node) Walk(path Path, visit Visitor) {
	walkBoth(nil, n, newTrail(), path, func(at Path, _, node *Node) { visit(at, node) })
}

// newTrail returns an empty path with room to be extended in place.
func newTrail() Path { return make(Path, 0, maxElements) }

// walkBoth visits each place that matches rest and exists in either tree.
func walkBoth(old, now *Node, at, rest Path, visit func(at Path, old, now *Node)) {
	if old == nil && now == nil {
		return
	}
	if len(rest) == 0 {
		visit(at, old, now)
		return
	}
	step := rest[0]
	old, now = old.member(step.Schema), now.member(step.Schema)
	switch {
	case step.Schema.Kind != List:
		walkBoth(old, now, append(at, step), rest[1:], visit)
	case !step.wild():
		walkBoth(old.entry(step.Key), now.entry(step.Key), append(at, step), rest[1:], visit)
	default:
		eachPair(old, now, func(either, old, now *Node) {
			if step.matches(either.Key) {
				walkBoth(old, now, append(at, step.At(either.Key)), rest[1:], visit)
			}
		})
	}
}

// eachPair visits the children of two nodes side by side. One of a pair may be nil.
func eachPair(old, now *Node, visit func(either, old, now *Node)) {
	for _, child := range old.Children() {
		if now.counterpart(child) == nil {
			visit(child, child, nil)
		}
	}
	for _, child := range now.Children() {
		visit(child, old.counterpart(child), child)
	}
}

// Diff visits what differs between two trees at or below a path: each leaf that
// is new or changed, and, with a nil now, each leaf or whole entry that is gone.
// With a nil old it visits every leaf.
func Diff(old, now *Node, path Path, visit func(at Path, old, now *Node)) {
	walkBoth(old, now, newTrail(), path, func(at Path, old, now *Node) { diff(old, now, at, visit) })
}

func diff(old, now *Node, at Path, visit func(at Path, old, now *Node)) {
	switch s := at.Schema(); {
	case old == now:
	case s.IsLeaf():
		if old == nil || now == nil || !equalValues(old.Value, now.Value) {
			visit(at, old, now)
		}
	case now == nil && old.Key != nil:
		visit(at, old, nil)
	default:
		eachPair(old, now, func(either, old, now *Node) {
			step := Step{Schema: either.Schema}
			if !either.isList() {
				diff(old, now, append(at, step), visit)
				return
			}
			eachPair(old, now, func(either, old, now *Node) { diff(old, now, append(at, step.At(either.Key)), visit) })
		})
	}
}

// Reordered visits each list that is ordered by the user, and whose entries in
// now are not in the order that adding and removing entries of old would give.
func Reordered(old, now *Node, visit func(at Path, old, now *Node)) {
	Root().Each(func(s *Schema) {
		if s.Kind != List || !s.Entry.ListAttr.OrderedByUser {
			return
		}
		walkBoth(old, now, nil, s.Parent.Path(), func(at Path, old, now *Node) {
			old, now = old.member(s), now.member(s)
			kept := slices.DeleteFunc(slices.Clone(old.Children()), func(e *Node) bool { return now.entry(e.Key) == nil })
			if !slices.EqualFunc(kept, now.Children()[:len(kept)], func(a, b *Node) bool { return slices.Equal(a.Key, b.Key) }) {
				visit(append(at, Step{Schema: s}), old, now)
			}
		})
	})
}

// Path returns the path that matches every node of s.
func (s *Schema) Path() Path {
	if s.Parent == nil {
		return nil
	}
	return append(s.Parent.Path(), Step{Schema: s})
}

// Overlay returns the union of two trees, with top's leaves where both have
// one. It shares nodes with both, and changes neither.
func Overlay(base, top *Node) *Node {
	switch {
	case top == nil:
		return base
	case base == nil || top.Schema.IsLeaf():
		return top
	}
	out := &Node{Schema: base.Schema, Key: base.Key}
	for _, child := range base.children {
		out.put(Overlay(child, top.counterpart(child)))
	}
	for _, child := range top.children {
		if base.counterpart(child) == nil {
			out.put(child)
		}
	}
	return out
}

// WithDefault returns n with the default of the leaf at a path, wherever n has
// the list entry that would hold the leaf, but not the leaf.
func (n *Node) WithDefault(path Path) *Node {
	leaf := &Node{Schema: path.Schema(), Value: path.Schema().Default}
	if leaf.Value == nil {
		return n
	}
	inEntry := len(path)
	for inEntry > 0 && path[inEntry-1].Schema.Kind != List {
		inEntry--
	}
	defaults := New()
	n.Walk(path[:inEntry], func(at Path, _ *Node) { defaults.Update(append(at, path[inEntry:]...), leaf) })
	return Overlay(defaults, n)
}

// Equal reports whether two whole devices hold the same.
func Equal(a, b *Node) bool {
	equal := true
	differs := func(Path, *Node, *Node) { equal = false }
	Diff(a, b, nil, differs)
	Reordered(a, b, differs)
	return equal
}
