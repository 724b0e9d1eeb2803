package tree

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/openconfig/goyang/pkg/yang"
)

// maxFaults is how many faults of one tree are reported.
const maxFaults = 10

// Validate completes a whole configuration and checks what single values cannot
// show: keys, mandatory leaves, references and the lengths of lists. It drops
// empty containers, and repeats each key under config.
func (n *Node) Validate() error {
	var v validator
	n.prune()
	v.each(n, newTrail(), v.completeKey)
	v.allowed = map[origin]map[string]bool{}
	v.each(n, newTrail(), v.check)
	// What grew by many small changes must still be readable once it is saved.
	if v.nodes > maxNodes {
		return errTooLarge
	}
	return errors.Join(v.faults...)
}

type validator struct {
	// ancestors are the containers and entries above the node being visited.
	ancestors []*Node
	allowed   map[origin]map[string]bool
	faults    []error
	nodes     int
}

// origin is a reference as it is seen from one node.
type origin struct {
	ref  *reference
	from *Node
}

func (v *validator) fail(at Path, n *Node, format string, args ...any) {
	if len(v.faults) < maxFaults {
		v.faults = append(v.faults, &Error{Line: n.line, Path: at.String(), Err: fmt.Errorf(format, args...)})
	}
}

func (v *validator) each(n *Node, at Path, visit Visitor) {
	visit(at, n)
	if n.isList() {
		for _, entry := range n.children {
			v.each(entry, append(at[:len(at)-1], Step{Schema: n.Schema, Key: entry.Key}), visit)
		}
		return
	}
	v.ancestors = append(v.ancestors, n)
	for _, child := range n.children {
		v.each(child, append(at, Step{Schema: child.Schema}), visit)
	}
	v.ancestors = v.ancestors[:len(v.ancestors)-1]
}

func (v *validator) completeKey(at Path, entry *Node) {
	for i, text := range entry.Key {
		key := entry.Schema.Keys[i]
		if text == "" || text == Any || strings.ContainsFunc(text, unicode.IsControl) {
			v.fail(at[:len(at)-1], entry, "%.64q cannot be the %s of a %s", text, key.Name, entry.Schema.Name)
			continue
		}
		value, err := key.parse(text, false)
		if err != nil {
			v.fail(at, entry, "%w", err)
			continue
		}
		v.setKeyLeaf(at, entry, key, value)
		if key.ref != nil && key.ref.target.Parent.Parent == entry.Schema {
			v.setKeyLeaf(at, entry.open(key.ref.target.Parent), key.ref.target, value)
		}
	}
}

func (v *validator) setKeyLeaf(at Path, parent *Node, s *Schema, value any) {
	if leaf := parent.member(s); leaf == nil {
		parent.put(&Node{Schema: s, Value: value, line: parent.line})
	} else if leaf.Value != value {
		v.fail(at, leaf, "%s is %.64q, which differs from the key", s.Name, Text(leaf.Value))
	}
}

func (v *validator) check(at Path, n *Node) {
	values, isLeafList := n.Value.([]any)
	switch v.nodes += 1 + len(values); {
	case isLeafList:
		v.checkLength(at, n, len(values))
		for _, value := range values {
			v.checkValue(at, n, value)
		}
	case n.Schema.Kind == Leaf:
		v.checkValue(at, n, n.Value)
	case n.isList():
		v.checkLength(at, n, len(n.children))
	default:
		v.checkRequired(at, n)
	}
}

func (v *validator) checkLength(at Path, n *Node, length int) {
	if limits := n.Schema.Entry.ListAttr; uint64(length) > limits.MaxElements {
		v.fail(at, n, "there are %d entries, and there may be at most %d", length, limits.MaxElements)
	} else if uint64(length) < limits.MinElements {
		v.fail(at, n, "there are %d entries, and there must be at least %d", length, limits.MinElements)
	}
}

// checkRequired looks for what must be in the config container of n, and in the
// containers that only wrap a list.
func (v *validator) checkRequired(at Path, n *Node) {
	for _, container := range n.Schema.Children {
		wrapsList := len(container.Children) == 1 && container.Children[0].Kind == List
		if container.Kind != Container || container.ReadOnly || container.Name != "config" && !wrapsList {
			continue
		}
		for _, s := range container.Children {
			required := s.Entry.Mandatory == yang.TSTrue || s.Entry.ListAttr != nil && s.Entry.ListAttr.MinElements > 0
			if required && n.member(container).member(s) == nil {
				v.fail(at, n, "%s/%s is missing", container.Name, s.Name)
			}
		}
	}
}

func (v *validator) checkValue(at Path, leaf *Node, value any) {
	if value == Secret(Hidden) {
		v.fail(at, leaf, "%s keeps the secret that is in place, and there is none", Hidden)
	}
	ref := leaf.Schema.ref
	if ref == nil || leaf.Schema.IsKey() || leaf.Schema.Entry.Type.OptionalInstance {
		return
	}
	place := origin{ref, ref.origin(v.ancestors)}
	path, fixed := ref.path(v.ancestors)
	if !fixed || v.allowed[place] == nil {
		v.allowed[place] = ref.values(v.ancestors)
	}
	if !v.allowed[place][Text(value)] {
		for len(path) > 1 && path.Schema().Kind != List {
			path = path[:len(path)-1]
		}
		v.fail(at, leaf, "there is no %s %.64q", path.Schema().Name, Text(value))
	}
}
