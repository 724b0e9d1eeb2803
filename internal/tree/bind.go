package tree

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/openconfig/ygot/ygot"

	"github.com/nosd-router/nosd/config/model"
)

// binding ties a struct of package model to its node of the schema.
type binding struct {
	schema *Schema
	fields []field
}

// field ties a field of a struct to the nodes that it stands for.
type field struct {
	// config and state lead from the struct's node to the field's. They are the
	// same for a container or a list, and either may be nil for a leaf.
	config, state Path
	// key is set if the field is also a key of its list.
	key *Schema
	// inner is the binding of a container, or of a list's entries.
	inner *binding
}

// bindings has the binding of each struct, by the type of a pointer to it.
var bindings = sync.OnceValue(func() map[reflect.Type]*binding {
	all := map[reflect.Type]*binding{}
	bind(reflect.TypeFor[*model.Device](), Root(), all)
	return all
})

func bind(t reflect.Type, s *Schema, all map[reflect.Type]*binding) *binding {
	b := &binding{schema: s}
	all[t] = b
	for sf := range t.Elem().Fields() {
		var f field
		for _, tag := range []string{"path", "shadow-path"} {
			for _, text := range strings.FieldsFunc(sf.Tag.Get(tag), func(r rune) bool { return r == '|' }) {
				f.add(s, text)
			}
		}
		if target := f.target(); !target.IsLeaf() {
			f.inner = bind(structType(sf.Type), target, all)
			if f.state == nil {
				f.state = f.config
			}
		}
		b.fields = append(b.fields, f)
	}
	return b
}

// add records one of the paths in a field's tags.
func (f *field) add(s *Schema, text string) {
	var path Path
	for name := range strings.SplitSeq(text, "/") {
		if s = s.byName[name]; s == nil {
			panic(fmt.Sprintf("config/model has %q, and config/yang does not: run go generate", text))
		}
		path = append(path, Step{Schema: s})
	}
	switch {
	case s.IsKey():
		f.key = s
	case s.ReadOnly:
		f.state = path
	default:
		f.config = path
	}
}

func (f field) target() *Schema {
	switch {
	case f.config != nil:
		return f.config.Schema()
	case f.state != nil:
		return f.state.Schema()
	}
	return f.key
}

// structType returns the type of a container, or of the entries of a list.
func structType(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Map {
		return t.Elem()
	}
	if values, ordered := t.MethodByName("Values"); ordered {
		return values.Type.Out(0).Elem()
	}
	return t
}

// SchemaOf returns the schema of a struct of package model.
func SchemaOf(s ygot.GoStruct) *Schema { return bindings()[reflect.TypeOf(s)].schema }

// FromConfig returns the configuration that a struct of package model holds.
func FromConfig(s ygot.GoStruct) *Node { return fromModel(s, func(f field) Path { return f.config }) }

// FromState returns what a struct of package model holds, all of it as state.
func FromState(s ygot.GoStruct) *Node { return fromModel(s, func(f field) Path { return f.state }) }

// FromModel returns what a struct of package model holds: as configuration
// where it can be, and as state elsewhere.
func FromModel(s ygot.GoStruct) *Node {
	return fromModel(s, func(f field) Path {
		if f.config != nil {
			return f.config
		}
		return f.state
	})
}

func fromModel(s ygot.GoStruct, side func(field) Path) *Node {
	b := bindings()[reflect.TypeOf(s)]
	if v := reflect.ValueOf(s); !v.IsNil() {
		return b.read(v.Elem(), side)
	}
	return b.read(reflect.Zero(reflect.TypeOf(s).Elem()), side)
}

func (b *binding) read(v reflect.Value, side func(field) Path) *Node {
	n := &Node{Schema: b.schema}
	if b.schema.Kind == List {
		n.Key = make([]string, len(b.schema.Keys))
	}
	for i, f := range b.fields {
		value, path := v.Field(i), side(f)
		if value.IsZero() {
			continue
		}
		if f.key != nil {
			key := n.put(&Node{Schema: f.key, Value: f.key.fromGo(value)})
			n.Key[f.key.index] = Text(key.Value)
		}
		if path == nil {
			continue
		}
		if child := f.read(path.Schema(), value, side); child.Value != nil || len(child.children) > 0 {
			n.reach(path[:len(path)-1]).put(child)
		}
	}
	return n
}

func (f field) read(s *Schema, v reflect.Value, side func(field) Path) *Node {
	if s.Kind == Container {
		n := f.inner.read(v.Elem(), side)
		n.Schema = s
		return n
	}
	n := &Node{Schema: s}
	switch {
	case s.Kind == Leaf:
		n.Value = s.fromGo(v)
	case s.Kind == LeafList && v.Len() > 0:
		values := make([]any, v.Len())
		for i := range values {
			values[i] = s.fromGo(v.Index(i))
		}
		n.Value = values
	case v.Kind() == reflect.Map:
		for entries := v.MapRange(); entries.Next(); {
			n.put(f.inner.read(entries.Value().Elem(), side))
		}
		slices.SortFunc(n.children, func(a, b *Node) int { return slices.CompareFunc(a.Key, b.Key, CompareText) })
	case s.Kind == List:
		for _, entry := range v.MethodByName("Values").Call(nil)[0].Seq2() {
			n.put(f.inner.read(entry.Elem(), side))
		}
	}
	return n
}

// CompareText orders keys as people expect: eth2 before eth10, and 9 before 10.
func CompareText(a, b string) int {
	digits := func(s string) (n int) {
		for n < len(s) && '0' <= s[n] && s[n] <= '9' {
			n++
		}
		return n
	}
	for a != "" && b != "" {
		i, j := digits(a), digits(b)
		if i == 0 || j == 0 {
			i, j = 1, 1
		}
		if order := cmp.Or(cmp.Compare(i, j), cmp.Compare(a[:i], b[:j])); order != 0 {
			return order
		}
		a, b = a[i:], b[j:]
	}
	return cmp.Compare(a, b)
}

// fromGo returns the value of a field, or of an element of one.
func (s *Schema) fromGo(v reflect.Value) any {
	if v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
		v = v.Elem()
	}
	switch {
	case v.Kind() == reflect.String && s.types[0].secret:
		return Secret(v.String())
	case v.Kind() == reflect.String:
		// Protobuf refuses to send a string that is not UTF-8, as a peer's may be.
		return strings.ToValidUTF8(v.String(), "\uFFFD")
	case v.Kind() == reflect.Int64 && model.ΛEnum[v.Type().Name()] != nil:
		e := model.ΛEnum[v.Type().Name()][v.Int()]
		return Enum{e.DefiningModule, e.Name}
	}
	return v.Convert(plainTypes[v.Kind()]).Interface()
}

var plainTypes = func() map[reflect.Kind]reflect.Type {
	types := map[reflect.Kind]reflect.Type{reflect.Bool: reflect.TypeFor[bool](), reflect.Float64: reflect.TypeFor[float64]()}
	for _, t := range integerTypes {
		types[t.Kind()] = t
	}
	return types
}()

// unionMembers are the Go types that a union may hold. The generated code does
// not list them, so an enumeration that joins a union must be added here; a
// test tells when.
var unionMembers = []any{
	model.UnionString(""), model.UnionBool(false), model.UnionFloat64(0),
	model.UnionInt8(0), model.UnionInt16(0), model.UnionInt32(0), model.UnionInt64(0),
	model.UnionUint8(0), model.UnionUint16(0), model.UnionUint32(0), model.UnionUint64(0),
	model.AaaTypes_SYSTEM_DEFINED_ROLES_UNSET,
	model.BgpPolicy_BgpNextHopType_Enum_UNSET,
	model.BgpTypes_BGP_WELL_KNOWN_STD_COMMUNITY_UNSET,
	model.LocalRouting_LOCAL_DEFINED_NEXT_HOP_UNSET,
}

// Fill sets the leaves and list entries of n in the struct of package model that
// stands for it. Where a leaf is under both state and config, it takes the state.
func (n *Node) Fill(s ygot.GoStruct) {
	bindings()[reflect.TypeOf(s)].write(n, reflect.ValueOf(s).Elem())
}

// Device returns the model of a whole device.
func (n *Node) Device() *model.Device {
	d := &model.Device{}
	n.Fill(d)
	return d
}

func (n *Node) follow(path Path) *Node {
	if path == nil {
		return nil
	}
	for _, step := range path {
		n = n.member(step.Schema)
	}
	return n
}

func (b *binding) write(n *Node, v reflect.Value) {
	for i, f := range b.fields {
		child, to := cmp.Or(n.follow(f.state), n.follow(f.config)), v.Field(i)
		switch {
		case f.key != nil && n.Key != nil:
			if value, err := f.key.parse(n.Key[f.key.index], false); err == nil {
				to.Set(toGo(value, to.Type()))
			}
		case child == nil:
		case child.Schema.IsLeaf():
			to.Set(toGo(child.Value, to.Type()))
		case child.Schema.Kind == List:
			f.inner.writeList(child, to)
		default:
			f.inner.write(child, made(to).Elem())
		}
	}
}

// made returns a pointer or a map, which it first makes if it is nil.
func made(v reflect.Value) reflect.Value {
	if v.IsNil() && v.Kind() == reflect.Map {
		v.Set(reflect.MakeMap(v.Type()))
	} else if v.IsNil() {
		v.Set(reflect.New(v.Type().Elem()))
	}
	return v
}

func (b *binding) writeList(list *Node, to reflect.Value) {
	entryType := structType(to.Type()).Elem()
	for _, n := range list.children {
		entry := reflect.New(entryType)
		b.write(n, entry.Elem())
		if made(to).Kind() == reflect.Map {
			to.SetMapIndex(b.mapKey(entry.Elem(), to.Type().Key()), entry)
		} else {
			to.MethodByName("Append").Call([]reflect.Value{entry})
		}
	}
}

// mapKey returns the key of an entry: its one key field, or a struct of them.
func (b *binding) mapKey(entry reflect.Value, t reflect.Type) reflect.Value {
	key := reflect.New(t).Elem()
	for i, f := range b.fields {
		if f.key == nil {
			continue
		}
		part := key
		if t.Kind() == reflect.Struct {
			part = key.Field(f.key.index)
		}
		if value := reflect.Indirect(entry.Field(i)); value.IsValid() {
			part.Set(value)
		}
	}
	return key
}

// toGo returns a value as the type of its field, or the zero value if that type
// cannot hold it.
func toGo(value any, t reflect.Type) reflect.Value {
	out := reflect.New(t).Elem()
	names := model.ΛEnum[t.Name()]
	switch enum, isEnum := value.(Enum); {
	case t.Kind() == reflect.Pointer:
		made(out).Elem().Set(toGo(value, t.Elem()))
	case t.Kind() == reflect.Slice:
		for _, element := range value.([]any) {
			out = reflect.Append(out, toGo(element, t.Elem()))
		}
	case t.Kind() == reflect.Interface:
		for _, member := range unionMembers {
			m := reflect.TypeOf(member)
			if fits := m.Kind() == reflect.TypeOf(value).Kind() && model.ΛEnum[m.Name()] == nil; m.Implements(t) && (fits || isEnum && !toGo(value, m).IsZero()) {
				out.Set(toGo(value, m))
			}
		}
	case isEnum:
		for number, name := range names {
			if name.Name == enum.Name {
				out.SetInt(number)
			}
		}
	default:
		return reflect.ValueOf(value).Convert(t)
	}
	return out
}
