package tree

import (
	"cmp"
	"slices"
	"strings"
)

// Node is a container, a list, an entry of a list, or a leaf. Methods that only
// read accept a nil Node, which is an empty one. A leaf is never changed, so
// trees share them.
type Node struct {
	Schema *Schema
	// Value is a leaf's: a string, bool, sized integer, float64, [Enum] or
	// [Secret], or a []any of these for a leaf-list.
	Value any
	// Key is an entry's, as the [Text] of each of its key leaves.
	Key []string

	// children are a list's entries in their order, or any other node's members
	// in the schema's.
	children []*Node
	byKey    map[string]*Node
	// line is where the node is in the text that it was read from.
	line int
}

// New returns an empty device.
func New() *Node { return &Node{Schema: Root()} }

// Children returns the entries of a list, or the members of any other node.
func (n *Node) Children() []*Node {
	if n == nil {
		return nil
	}
	return n.children
}

// Child follows names through containers, and returns nil if there is no such node.
func (n *Node) Child(names ...string) *Node {
	for _, name := range names {
		if n == nil || n.Schema.byName[name] == nil {
			return nil
		}
		n = n.member(n.Schema.byName[name])
	}
	return n
}

func (n *Node) isList() bool { return n.Schema.Kind == List && n.Key == nil }

func (n *Node) position(s *Schema) (int, bool) {
	return slices.BinarySearchFunc(n.Children(), s.index, func(c *Node, index int) int { return cmp.Compare(c.Schema.index, index) })
}

func (n *Node) member(s *Schema) *Node {
	if i, ok := n.position(s); ok {
		return n.children[i]
	}
	return nil
}

func joinKey(key []string) string { return strings.Join(key, "\x00") }

func (n *Node) entry(key []string) *Node {
	if n == nil {
		return nil
	}
	return n.byKey[joinKey(key)]
}

// counterpart returns the child of n that stands where other stands in its tree.
func (n *Node) counterpart(other *Node) *Node {
	if other.Key != nil {
		return n.entry(other.Key)
	}
	return n.member(other.Schema)
}

// put makes child a member of n, in place of any that was, or a new last entry.
func (n *Node) put(child *Node) *Node {
	if child.Key != nil {
		if n.byKey == nil {
			n.byKey = map[string]*Node{}
		}
		n.byKey[joinKey(child.Key)] = child
		n.children = append(n.children, child)
	} else if i, ok := n.position(child.Schema); ok {
		n.children[i] = child
	} else {
		n.children = slices.Insert(n.children, i, child)
	}
	return child
}

// open returns the member of a schema, which it creates if need be.
func (n *Node) open(s *Schema) *Node {
	if child := n.member(s); child != nil {
		return child
	}
	return n.put(&Node{Schema: s})
}

// reach returns the node at a path without wildcards, creating what is missing.
func (n *Node) reach(path Path) *Node {
	for _, step := range path {
		n = n.open(step.Schema)
		if step.Key == nil {
			continue
		}
		list := n
		if n = list.entry(step.Key); n == nil {
			n = list.put(&Node{Schema: step.Schema, Key: step.Key})
		}
	}
	return n
}

// Clone returns a copy that can be changed.
func (n *Node) Clone() *Node {
	if n.Schema.IsLeaf() {
		return n
	}
	clone := &Node{Schema: n.Schema, Key: n.Key, line: n.line}
	clone.Merge(n)
	return clone
}

// Merge copies all of other into n. Its leaves and leaf-lists replace n's.
func (n *Node) Merge(other *Node) {
	for _, theirs := range other.Children() {
		if ours := n.counterpart(theirs); ours != nil && !ours.Schema.IsLeaf() {
			ours.Merge(theirs)
		} else {
			n.put(theirs.Clone())
		}
	}
}

// Update merges value into the node at a path without wildcards.
func (n *Node) Update(path Path, value *Node) {
	if value.Schema.IsLeaf() {
		n.reach(path[:len(path)-1]).put(value)
	} else {
		n.reach(path).Merge(value)
	}
}

// Replace puts value in place of the node at a path without wildcards. An entry
// keeps its place in its list.
func (n *Node) Replace(path Path, value *Node) {
	if !value.Schema.IsLeaf() {
		old := n.reach(path)
		old.children, old.byKey = nil, nil
	}
	n.Update(path, value)
}

// Delete removes every node that matches a path.
func (n *Node) Delete(path Path) {
	if len(path) == 0 {
		n.children = nil
		return
	}
	last := path[len(path)-1]
	n.Walk(path[:len(path)-1], func(_ Path, parent *Node) {
		child := parent.member(last.Schema)
		if child != nil && last.Key != nil {
			child.drop(func(entry *Node) bool { return last.matches(entry.Key) })
		} else {
			parent.drop(func(member *Node) bool { return member == child })
		}
	})
}

func (n *Node) drop(unwanted func(*Node) bool) {
	n.children = slices.DeleteFunc(n.children, func(child *Node) bool {
		if !unwanted(child) {
			return false
		}
		delete(n.byKey, joinKey(child.Key))
		return true
	})
}

// prune removes the containers and lists that hold nothing.
func (n *Node) prune() {
	n.drop(func(child *Node) bool {
		if child.Schema.IsLeaf() {
			values, isList := child.Value.([]any)
			return isList && len(values) == 0
		}
		child.prune()
		return child.Key == nil && len(child.children) == 0
	})
}

// KeepSecrets gives each secret of n that is [Hidden] the value that it has in
// old, so that a configuration that was read can be written back.
func (n *Node) KeepSecrets(old *Node) {
	for i, child := range n.children {
		switch was := old.counterpart(child); {
		case was == nil:
		case !child.Schema.IsLeaf():
			child.KeepSecrets(was)
		case equalValues(child.Value, Secret(Hidden)):
			n.children[i] = was
		}
	}
}

// Applied returns the state that mirrors a configuration: each config leaf
// under state, and the defaults of the leaves beside it. Outside lists, where
// containers exist unasked, it has all defaults.
func (n *Node) Applied() *Node {
	state := n.mirror(n.Schema, true)
	state.prune()
	return state
}

func (n *Node) mirror(s *Schema, outside bool) *Node {
	out := &Node{Schema: s}
	if n != nil {
		out.Key = n.Key
	}
	if n != nil && n.isList() {
		for _, entry := range n.children {
			out.put(entry.mirror(s, false))
		}
		return out
	}
	for _, cs := range s.Children {
		child := n.member(cs)
		switch {
		case child == nil && (!outside || cs.Kind != Container), cs.ReadOnly:
		case cs.IsKey():
			out.put(child)
		case cs.Name == "config" && s.byName["state"] != nil:
			out.put(child.copyAs(s.byName["state"], cs))
		case !cs.IsLeaf() && cs.Name != "config":
			out.put(child.mirror(cs, outside))
		}
	}
	return out
}

// copyAs returns the leaves of a config container, and its defaults, as the
// state container beside it.
func (n *Node) copyAs(state, config *Schema) *Node {
	out := &Node{Schema: state}
	for _, leaf := range config.Children {
		value := leaf.Default
		if set := n.member(leaf); set != nil {
			value = set.Value
		}
		if twin := state.byName[leaf.Name]; twin != nil && value != nil {
			out.put(&Node{Schema: twin, Value: value})
		}
	}
	return out
}
