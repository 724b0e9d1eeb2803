// Package tree holds configuration and state as trees that follow the YANG
// node for node, as gNMI paths and RFC 7951 do. It reads and writes them as
// JSON, YAML, gNMI values and the structs of package model.
//
// ygot has functions for much of this. They are not used because they know
// nothing of line numbers, secrets or canonical addresses, cannot put one field
// under both config and state, and are too slow for a full routing table.
package tree

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/goyang/pkg/yang"

	yangfiles "github.com/nosd-router/nosd/config/yang"
)

// Kind is a kind of YANG node.
type Kind uint8

// The kinds of node.
const (
	Container Kind = iota
	List
	Leaf
	LeafList
)

// Schema describes a node.
type Schema struct {
	Name string
	// Module is the module whose namespace the node is in.
	Module string
	Kind   Kind
	// ReadOnly is set on state.
	ReadOnly bool
	Parent   *Schema
	// Children has the keys first, then config and state, then the rest by name.
	Children []*Schema
	// Keys are the first children of a list.
	Keys []*Schema
	// Default is the default value of a leaf, or nil.
	Default any
	// Entry has the rest of what the YANG says.
	Entry *yang.Entry

	// index is the node's place among its parent's children.
	index  int
	byName map[string]*Schema
	// types are the members of a leaf's type, with unions and references
	// followed.
	types []valueType
	ref   *reference
	elem  *gpb.PathElem
}

// Root returns the schema of the whole device.
func Root() *Schema { return root() }

// The YANG is part of the program, so a fault in it is a bug that any test finds.
var root = sync.OnceValue(func() *Schema {
	s, err := load(yangfiles.Files)
	if err != nil {
		panic(fmt.Sprintf("config/yang: %v", err))
	}
	return s
})

// Modules returns the modules that make up the schema, by name.
func Modules() []*yang.Module {
	byName := map[string]*yang.Module{}
	for _, m := range Root().Children[0].Entry.Modules().Modules {
		byName[m.Name] = m
	}
	return slices.SortedFunc(maps.Values(byName), func(a, b *yang.Module) int { return cmp.Compare(a.Name, b.Name) })
}

func load(files fs.FS) (*Schema, error) {
	modules, err := parseModules(files)
	if err != nil {
		return nil, err
	}
	top := &yang.Entry{Kind: yang.DirectoryEntry, Dir: map[string]*yang.Entry{}}
	owners := map[string]string{}
	for _, m := range modules.Modules {
		owners[m.Namespace.Name] = m.Name
		maps.Copy(top.Dir, yang.ToEntry(m).Dir)
	}
	s := &Schema{Entry: top}
	s.adopt(owners)
	var errs []error
	s.Each(func(n *Schema) {
		if err := n.resolve(); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", n, err))
		}
	})
	return s, errors.Join(errs...)
}

func parseModules(files fs.FS) (*yang.Modules, error) {
	names, err := fs.Glob(files, "*.yang")
	if err != nil {
		return nil, err
	}
	modules := yang.NewModules()
	for _, name := range names {
		text, err := fs.ReadFile(files, name)
		if err != nil {
			return nil, err
		}
		if err := modules.Parse(string(text), name); err != nil {
			return nil, err
		}
	}
	return modules, errors.Join(modules.Process()...)
}

// adopt builds the descendants of s. owners maps namespaces to modules.
func (s *Schema) adopt(owners map[string]string) {
	keys := strings.Fields(s.Entry.Key)
	first := slices.Concat(keys, []string{"config", "state"})
	s.byName = map[string]*Schema{}
	for _, name := range slices.Concat(first, slices.Sorted(maps.Keys(s.Entry.Dir))) {
		entry := s.Entry.Dir[name]
		if entry == nil || s.byName[name] != nil {
			continue
		}
		child := &Schema{
			Name: name, Module: owners[entry.Namespace().Name], Kind: kindOf(entry), ReadOnly: entry.ReadOnly(),
			Parent: s, Entry: entry, index: len(s.Children), elem: &gpb.PathElem{Name: name},
		}
		child.adopt(owners)
		s.Children = append(s.Children, child)
		s.byName[name] = child
	}
	s.Keys = s.Children[:len(keys)]
}

func kindOf(e *yang.Entry) Kind {
	switch {
	case e.IsList():
		return List
	case e.IsLeafList():
		return LeafList
	case e.IsLeaf():
		return Leaf
	}
	return Container
}

// resolve works out a leaf's types and default, and refuses the YANG that this
// package would not enforce.
func (s *Schema) resolve() (err error) {
	if s.Entry.IsChoice() || len(s.Entry.Extra["must"])+len(s.Entry.Extra["when"])+len(s.Entry.Extra["presence"]) > 0 {
		return errors.New("choice, must, when and presence are not supported")
	}
	if s.Kind == List && len(s.Keys) == 0 {
		return errors.New("a list needs a key")
	}
	if !s.IsLeaf() || s.types != nil {
		return nil
	}
	if s.Entry.Type.Kind == yang.Yleafref {
		if s.ref, err = parseReference(s, s.Entry.Type.Path); err != nil {
			return err
		}
		err = s.ref.target.resolve()
		s.types = s.ref.target.types
	} else {
		s.types, err = valueTypes(s.Entry.Type)
	}
	if text, ok := s.Entry.SingleDefaultValue(); ok && err == nil && s.Kind == Leaf && !s.IsKey() {
		s.Default, err = s.parse(text, false)
	}
	return err
}

// Each visits s and all below it, parents first.
func (s *Schema) Each(visit func(*Schema)) {
	visit(s)
	for _, child := range s.Children {
		child.Each(visit)
	}
}

// Child returns the child of a name, or nil.
func (s *Schema) Child(name string) *Schema { return s.byName[name] }

// IsLeaf reports whether s is a leaf or a leaf-list.
func (s *Schema) IsLeaf() bool { return s.Kind == Leaf || s.Kind == LeafList }

// IsKey reports whether s is a key of its parent.
func (s *Schema) IsKey() bool { return s.Parent != nil && s.index < len(s.Parent.Keys) }

// IsCounter reports whether s is a leaf that counts, and so changes too often
// for each change to be news.
func (s *Schema) IsCounter() bool {
	return len(s.types) == 1 && s.types[0].counter || s.IsLeaf() && s.Parent.Name == "counters"
}

// Within reports whether s is outer, or lies below it.
func (s *Schema) Within(outer *Schema) bool {
	for ; s != nil; s = s.Parent {
		if s == outer {
			return true
		}
	}
	return false
}

// String returns the path of s, with the names of the keys of each list, as in
// "/interfaces/interface[name]/config".
func (s *Schema) String() string {
	if s.Parent == nil {
		return "/"
	}
	path := strings.TrimSuffix(s.Parent.String(), "/") + "/" + s.Name
	for _, key := range s.Keys {
		path += "[" + key.Name + "]"
	}
	return path
}

// ErrUnknown is the cause of an error about a node that the schema lacks.
var ErrUnknown = errors.New("unknown or unsupported")

// lookup finds a child by a name that may be qualified by its module.
func (s *Schema) lookup(spelling string) (*Schema, error) {
	module, name := splitName(spelling)
	child := s.byName[name]
	switch {
	case child == nil && s.IsLeaf():
		return nil, fmt.Errorf("%.64q is %w: %s is a leaf", spelling, ErrUnknown, s.Name)
	case child == nil:
		names := make([]string, len(s.Children))
		for i, c := range s.Children {
			// In YAML such a slip makes the secret a part of the name.
			if _, rest, _ := strings.Cut(spelling, c.Name); c.IsLeaf() && c.types[0].secret && strings.IndexAny(rest, ":= \t") == 0 {
				return nil, fmt.Errorf("%s needs a colon and a space before its value", c.Name)
			}
			names[i] = c.Name
		}
		return nil, fmt.Errorf("%.64q is %w; here nosd has %s", spelling, ErrUnknown, strings.Join(names, ", "))
	case module != "" && module != child.Module:
		return nil, fmt.Errorf("%.64q is %w: %s is in the module %s", spelling, ErrUnknown, name, child.Module)
	}
	return child, nil
}

// splitName splits "module:name", whose module is optional.
func splitName(spelling string) (module, name string) {
	if module, name, ok := strings.Cut(spelling, ":"); ok {
		return module, name
	}
	return "", spelling
}
