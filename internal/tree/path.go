package tree

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"
)

// Any matches every name of one element, or every value of one key.
const Any = "*"

// anyDepth matches any number of elements.
const anyDepth = "..."

// Limits on a path, which keep the search for its matches short.
const (
	maxElements  = 32
	maxAnyDepths = 3
)

// Step is an element of a path.
type Step struct {
	Schema *Schema
	// Key selects entries of a list, and may hold [Any]. Without it the step
	// stands for the whole list.
	Key []string
	// elem is the step as a client spelled it, so that replies can do the same.
	elem *gpb.PathElem
}

// Path leads from the root to a node. Only its keys may be wildcards.
type Path []Step

// Error is a fault at a place in a tree.
type Error struct {
	// Line is zero if the place is not in a text.
	Line int
	Path string
	Err  error
}

func (e *Error) Error() string {
	if e.Line > 0 {
		return fmt.Sprintf("line %d: %s: %v", e.Line, e.Path, e.Err)
	}
	return fmt.Sprintf("%s: %v", e.Path, e.Err)
}

func (e *Error) Unwrap() error { return e.Err }

// Parse resolves a path such as "/interfaces/interface[name=eth0]/state".
func Parse(text string) ([]Path, error) {
	path, err := ygot.StringToStructuredPath(text)
	if err != nil {
		return nil, err
	}
	return Resolve(path.GetElem())
}

// Resolve returns the paths that gNMI elements stand for: one, unless a name is
// a wildcard. None of them lies below another.
func Resolve(elems []*gpb.PathElem) ([]Path, error) {
	if len(elems) > maxElements {
		return nil, fmt.Errorf("a path may have at most %d elements", maxElements)
	}
	r := resolver{targets: map[*Schema]bool{}, tried: map[attempt]bool{}}
	depths := 0
	for _, elem := range elems {
		switch elem.GetName() {
		case "":
			return nil, errors.New("an element of a path has no name")
		case anyDepth:
			depths++
			r.wild = true
		case Any:
			r.wild = true
		}
	}
	if depths > maxAnyDepths {
		return nil, fmt.Errorf("a path may have %q at most %d times", anyDepth, maxAnyDepths)
	}
	if err := r.descend(nil, elems); err != nil {
		return nil, err
	}
	if len(r.paths) == 0 {
		text, _ := ygot.PathToString(&gpb.Path{Elem: elems})
		return nil, fmt.Errorf("the path %.200q is %w", text, ErrUnknown)
	}
	return slices.DeleteFunc(r.paths, r.covered), nil
}

type resolver struct {
	// wild is set if the path has wildcard names, so that dead ends are expected.
	wild    bool
	paths   []Path
	targets map[*Schema]bool
	tried   map[attempt]bool
}

// attempt is a node of the schema, and how many elements are left to match below it.
type attempt struct {
	at   *Schema
	left int
}

func (r *resolver) covered(p Path) bool {
	for s := p.Schema().Parent; s != nil; s = s.Parent {
		if r.targets[s] {
			return true
		}
	}
	return false
}

func (r *resolver) descend(path Path, elems []*gpb.PathElem) error {
	at := path.Schema()
	if r.tried[attempt{at, len(elems)}] {
		return nil
	}
	r.tried[attempt{at, len(elems)}] = true
	if len(elems) == 0 {
		r.paths, r.targets[at] = append(r.paths, slices.Clone(path)), true
		return nil
	}
	var errs []error
	switch elem, rest := elems[0], elems[1:]; elem.GetName() {
	case anyDepth:
		errs = append(errs, r.descend(path, rest))
		for _, child := range at.Children {
			errs = append(errs, r.descend(append(path, Step{Schema: child}), elems))
		}
	case Any:
		for _, child := range at.Children {
			errs = append(errs, r.follow(path, child.Name, elem.GetKey(), rest))
		}
	default:
		return r.follow(path, elem.GetName(), elem.GetKey(), rest)
	}
	return errors.Join(errs...)
}

func (r *resolver) follow(path Path, name string, keys map[string]string, rest []*gpb.PathElem) error {
	step, err := path.Schema().step(&gpb.PathElem{Name: name, Key: keys})
	switch {
	case err == nil:
		return r.descend(append(path, step), rest)
	case r.wild:
		return nil
	}
	return &Error{Path: path.String(), Err: err}
}

// step resolves an element that names a child of s.
func (s *Schema) step(elem *gpb.PathElem) (Step, error) {
	child, err := s.lookup(elem.Name)
	step := Step{Schema: child, elem: elem}
	if err != nil || len(elem.Key) == 0 {
		return step, err
	}
	step.Key = slices.Repeat([]string{Any}, len(child.Keys))
	for name, text := range elem.Key {
		key := child.byName[name]
		if key == nil || !key.IsKey() {
			return step, fmt.Errorf("%s has no key %.64q", child.Name, name)
		}
		if text == Any {
			continue
		}
		value, err := key.parseStrictly(text, false)
		if err != nil {
			return step, fmt.Errorf("key %s of %s: %w", name, child.Name, err)
		}
		step.Key[key.index] = Text(value)
	}
	return step, nil
}

// Schema returns the schema of the node that p leads to.
func (p Path) Schema() *Schema {
	if len(p) == 0 {
		return Root()
	}
	return p[len(p)-1].Schema
}

// Concrete reports whether p leads to a single node, which may be a whole list.
func (p Path) Concrete() bool {
	for i, step := range p {
		if step.wild() && (step.Key != nil || i < len(p)-1) {
			return false
		}
	}
	return true
}

// Overlaps reports whether p leads to s, to something above it, or to something in it.
func (p Path) Overlaps(s *Schema) bool { return s.Within(p.Schema()) || p.Schema().Within(s) }

func (s Step) wild() bool {
	return s.Schema.Kind == List && (s.Key == nil || slices.Contains(s.Key, Any))
}

func (s Step) matches(key []string) bool {
	return s.Key == nil || slices.EqualFunc(s.Key, key, func(want, have string) bool { return want == Any || want == have })
}

// At returns the step to one of the entries that s matches.
func (s Step) At(key []string) Step {
	name := s.Schema.Name
	if s.elem != nil {
		name = s.elem.Name
	}
	elem := &gpb.PathElem{Name: name, Key: make(map[string]string, len(key))}
	for i, text := range key {
		if text != Any {
			elem.Key[s.Schema.Keys[i].Name] = text
		}
	}
	return Step{Schema: s.Schema, Key: key, elem: elem}
}

// Elems returns p in gNMI's form, spelled as the request was. The elements are
// shared, and must not be changed.
func (p Path) Elems() []*gpb.PathElem {
	elems := make([]*gpb.PathElem, len(p))
	for i, step := range p {
		switch {
		case step.elem != nil:
			elems[i] = step.elem
		case step.Key != nil:
			elems[i] = step.At(step.Key).elem
		default:
			elems[i] = step.Schema.elem
		}
	}
	return elems
}

func (p Path) String() string {
	var b strings.Builder
	for _, step := range p {
		b.WriteString("/" + step.Schema.Name)
		for i, text := range step.Key {
			fmt.Fprintf(&b, "[%s=%s]", step.Schema.Keys[i].Name, text)
		}
	}
	return "/" + strings.TrimPrefix(b.String(), "/")
}

// Narrow returns p limited to the part of the tree at scope, a concrete path,
// and false if they have nothing in common.
func (p Path) Narrow(scope Path) (Path, bool) {
	narrow := slices.Clone(p)
	for i, step := range scope {
		switch {
		case i >= len(p):
			narrow = append(narrow, step)
		case p[i].Schema != step.Schema, step.Key != nil && !p[i].matches(step.Key):
			return nil, false
		case step.Key != nil && p[i].wild():
			narrow[i] = p[i].At(step.Key)
		}
	}
	return narrow, true
}
