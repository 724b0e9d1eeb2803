package tree

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"go.yaml.in/yaml/v3"
)

// maxNodes bounds a configuration, which YAML's aliases could otherwise make far
// larger than its text. Each value of a leaf-list counts as a node.
const maxNodes = 1_000_000

var errTooLarge = fmt.Errorf("there are more than %d nodes", maxNodes)

// Access says which nodes a text may hold.
type Access bool

// The kinds of access.
const (
	ConfigOnly     Access = false
	ConfigAndState Access = true
)

// ErrEncoding is the cause of an error about a gNMI value of an unsupported kind.
var ErrEncoding = errors.New("the value must be JSON, JSON_IETF or a scalar")

// Decode reads the node at a path from RFC 7951 JSON, or from the same tree in
// YAML. Module names are optional.
func Decode(path Path, text []byte, access Access) (*Node, error) {
	doc, err := parseDocument(text)
	if err != nil {
		return nil, err
	}
	d := decoder{access: access, lines: true}
	return d.top(path, doc)
}

// DecodeValue reads the node at a path from a gNMI value.
func DecodeValue(path Path, value *gpb.TypedValue, access Access) (*Node, error) {
	doc, err := valueDocument(value)
	if err == nil && isNull(doc) {
		err = errors.New("the value is null; use a delete")
	}
	if err != nil {
		return nil, &Error{Path: path.String(), Err: err}
	}
	d := decoder{access: access}
	return d.top(path, unwrap(path.Schema(), doc))
}

func valueDocument(value *gpb.TypedValue) (*yaml.Node, error) {
	doc := &yaml.Node{Kind: yaml.ScalarNode, Tag: bareTag}
	switch v := value.GetValue().(type) {
	case nil:
		return nil, errors.New("there is no value")
	case *gpb.TypedValue_JsonVal:
		return parseJSON(v.JsonVal)
	case *gpb.TypedValue_JsonIetfVal:
		return parseJSON(v.JsonIetfVal)
	case *gpb.TypedValue_StringVal:
		doc.Tag, doc.Value = "!!str", v.StringVal
	case *gpb.TypedValue_BoolVal:
		doc.Value = Text(v.BoolVal)
	case *gpb.TypedValue_IntVal:
		doc.Value = Text(v.IntVal)
	case *gpb.TypedValue_UintVal:
		doc.Value = Text(v.UintVal)
	case *gpb.TypedValue_DoubleVal:
		doc.Value = Text(v.DoubleVal)
	case *gpb.TypedValue_LeaflistVal:
		doc.Kind = yaml.SequenceNode
		for _, element := range v.LeaflistVal.GetElement() {
			item, err := valueDocument(element)
			if err != nil {
				return nil, err
			}
			doc.Content = append(doc.Content, item)
		}
	default:
		return nil, ErrEncoding
	}
	return doc, nil
}

// unwrap removes the object that RESTCONF puts around a value, naming the node
// itself, as some gNMI clients do too.
func unwrap(s *Schema, doc *yaml.Node) *yaml.Node {
	if doc.Kind == yaml.MappingNode && len(doc.Content) == 2 && s.Parent != nil {
		if _, name := splitName(doc.Content[0].Value); name == s.Name && s.byName[name] == nil {
			return doc.Content[1]
		}
	}
	return doc
}

type decoder struct {
	access Access
	// lines is set if the text is a file, whose lines mean something to its author.
	lines bool
	nodes int
}

func (d *decoder) line(doc *yaml.Node) int {
	if d.lines {
		return doc.Line
	}
	return 0
}

func (d *decoder) fail(at Path, doc *yaml.Node, err error) error {
	return &Error{Line: d.line(doc), Path: at.String(), Err: err}
}

func (d *decoder) top(path Path, doc *yaml.Node) (*Node, error) {
	at := append(newTrail(), path...)
	if len(at) > 0 && at[len(at)-1].Key != nil && doc.Kind == yaml.SequenceNode && len(doc.Content) == 1 {
		doc = doc.Content[0]
	}
	return d.node(at, doc)
}

// resolve follows an alias, and counts the node against the limit.
func (d *decoder) resolve(at Path, doc *yaml.Node) (*yaml.Node, error) {
	if d.nodes++; d.nodes > maxNodes {
		return nil, d.fail(at, doc, errTooLarge)
	}
	if doc.Kind == yaml.AliasNode {
		return doc.Alias, nil
	}
	return doc, nil
}

func (d *decoder) node(at Path, doc *yaml.Node) (*Node, error) {
	doc, err := d.resolve(at, doc)
	if err != nil {
		return nil, err
	}
	n := &Node{Schema: at.Schema(), line: d.line(doc)}
	if len(at) > 0 {
		n.Key = at[len(at)-1].Key
	}
	switch {
	case n.Schema.ReadOnly && d.access == ConfigOnly:
		err = d.fail(at, doc, errors.New("this is state, which cannot be configured"))
	case n.Schema.Kind == Leaf:
		n.Value, err = d.scalar(at, doc)
	case n.Schema.Kind == LeafList:
		n.Value, err = d.leafList(at, doc)
	case n.isList():
		err = d.entries(n, at, doc)
	default:
		err = d.members(n, at, doc, 0)
	}
	return n, err
}

func (d *decoder) scalar(at Path, doc *yaml.Node) (any, error) {
	if doc.Kind != yaml.ScalarNode || isNull(doc) {
		return nil, d.fail(at, doc, errors.New("want a value: "+at.Schema().Values()))
	}
	if strings.HasPrefix(doc.Tag, "!") && !strings.HasPrefix(doc.Tag, "!!") && doc.Tag != bareTag {
		return nil, d.fail(at, doc, errors.New("a value that starts with ! must be in quotes"))
	}
	value, err := at.Schema().parse(doc.Value, doc.Tag == bareTag)
	if err != nil {
		return nil, d.fail(at, doc, err)
	}
	return value, nil
}

// leafList takes a single value for a list of one.
func (d *decoder) leafList(at Path, doc *yaml.Node) ([]any, error) {
	items := doc.Content
	if doc.Kind != yaml.SequenceNode && !isNull(doc) {
		items = []*yaml.Node{doc}
	}
	values, seen := []any{}, map[any]bool{}
	for _, item := range items {
		item, err := d.resolve(at, item)
		if err != nil {
			return nil, err
		}
		value, err := d.scalar(at, item)
		if err != nil {
			return nil, err
		}
		if seen[value] && !at.Schema().ReadOnly {
			return nil, d.fail(at, item, fmt.Errorf("%v is there twice", value))
		}
		values, seen[value] = append(values, value), true
	}
	return values, nil
}

// members reads an object. merges counts the merge keys that led to it.
func (d *decoder) members(n *Node, at Path, doc *yaml.Node, merges int) error {
	if doc.Kind != yaml.MappingNode && !isNull(doc) {
		return d.fail(at, doc, errors.New("want an object of names and values"))
	}
	var inherited []*yaml.Node
	for pair := range slices.Chunk(doc.Content, 2) {
		name, value := pair[0], pair[1]
		if name.Tag == "!!merge" {
			inherited = append(inherited, value)
			continue
		}
		s, err := n.Schema.lookup(name.Value)
		if err == nil && n.member(s) != nil {
			err = fmt.Errorf("%s is there twice", s.Name)
		}
		if err != nil {
			return d.fail(at, name, err)
		}
		child, err := d.node(append(at, Step{Schema: s}), value)
		if err != nil {
			return err
		}
		n.put(child)
	}
	return d.inherit(n, at, inherited, merges+1)
}

// inherit gives n the members that it lacks from the values of YAML's merge keys.
func (d *decoder) inherit(n *Node, at Path, docs []*yaml.Node, merges int) error {
	for _, doc := range docs {
		doc, err := d.resolve(at, doc)
		base := &Node{Schema: n.Schema}
		switch {
		case err != nil:
		case merges > maxNesting:
			err = d.fail(at, doc, fmt.Errorf("merge keys are nested more than %d deep", maxNesting))
		case doc.Kind == yaml.SequenceNode:
			err = d.inherit(base, at, doc.Content, merges+1)
		default:
			err = d.members(base, at, doc, merges)
		}
		if err != nil {
			return err
		}
		for _, child := range base.children {
			if n.member(child.Schema) == nil {
				n.put(child)
			}
		}
	}
	return nil
}

func (d *decoder) entries(list *Node, at Path, doc *yaml.Node) error {
	if doc.Kind != yaml.SequenceNode && !isNull(doc) {
		return d.fail(at, doc, errors.New("want a list of entries"))
	}
	for _, item := range doc.Content {
		item, err := d.resolve(at, item)
		if err != nil {
			return err
		}
		// The key is not known until the entry is read. Errors need it sooner.
		at[len(at)-1] = Step{Schema: list.Schema, Key: peekKey(list.Schema, item)}
		entry := &Node{Schema: list.Schema, line: d.line(item)}
		if err := d.members(entry, at, item, 0); err != nil {
			return err
		}
		if err := entry.readKey(); err != nil {
			return d.fail(at, item, err)
		}
		if list.entry(entry.Key) != nil {
			return d.fail(at, item, errors.New("this entry is there twice"))
		}
		list.put(entry)
	}
	return nil
}

// peekKey returns the key of an entry as it is written, or nil.
func peekKey(list *Schema, entry *yaml.Node) (key []string) {
	find := func(doc *yaml.Node, want string) *yaml.Node {
		for i := 0; doc != nil && doc.Kind == yaml.MappingNode && i < len(doc.Content); i += 2 {
			if _, name := splitName(doc.Content[i].Value); name == want {
				return doc.Content[i+1]
			}
		}
		return nil
	}
	for _, k := range list.Keys {
		value := find(entry, k.Name)
		if value == nil {
			value = find(find(entry, "config"), k.Name)
		}
		if value == nil {
			return nil
		}
		key = append(key, strings.Trim(strconv.Quote(fmt.Sprintf("%.64s", value.Value)), `"`))
	}
	return key
}

// readKey sets an entry's key from its key leaves, or from those they refer to.
func (n *Node) readKey() error {
	key := make([]string, len(n.Schema.Keys))
	for i, k := range n.Schema.Keys {
		leaf := n.member(k)
		for _, container := range []string{"config", "state"} {
			if leaf == nil {
				leaf = n.Child(container, k.Name)
			}
		}
		if leaf == nil {
			return fmt.Errorf("the entry lacks its key, %s", k.Name)
		}
		key[i] = Text(leaf.Value)
	}
	n.Key = key
	return nil
}
