package tree

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/openconfig/goyang/pkg/yang"
	"github.com/openconfig/ygot/ytypes"
)

// Hidden stands for a secret wherever one would be shown.
const Hidden = "<hidden>"

// Secret is the value of a leaf that must not be shown. It prints as [Hidden].
type Secret string

func (Secret) String() string { return Hidden }

// Enum is the value of an enumeration or, if it has a module, an identity.
type Enum struct{ Module, Name string }

func (e Enum) String() string { return e.Name }

// Text returns a value as it is written in a key or shown to people.
func Text(value any) string {
	switch v := value.(type) {
	case string:
		return v
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64)
	}
	return fmt.Sprint(value)
}

// valueType is a YANG type that is neither a union nor a reference.
type valueType struct {
	*yang.YangType
	secret, counter bool
	address         *addressType
	// names are the values of an enumeration or an identityref.
	names []Enum
}

// addressType is a type of string that netip parses.
type addressType struct {
	noun              string
	ipv6, zone, block bool
}

var addressTypes = map[string]*addressType{
	"ipv4-address":       {noun: "an IPv4 address"},
	"ipv6-address":       {noun: "an IPv6 address", ipv6: true},
	"ipv6-address-zoned": {noun: "a link-local address with its interface", ipv6: true, zone: true},
	"ipv4-prefix":        {noun: "an IPv4 prefix", block: true},
	"ipv6-prefix":        {noun: "an IPv6 prefix", ipv6: true, block: true},
}

var integerTypes = map[yang.TypeKind]reflect.Type{
	yang.Yint8: reflect.TypeFor[int8](), yang.Yuint8: reflect.TypeFor[uint8](),
	yang.Yint16: reflect.TypeFor[int16](), yang.Yuint16: reflect.TypeFor[uint16](),
	yang.Yint32: reflect.TypeFor[int32](), yang.Yuint32: reflect.TypeFor[uint32](),
	yang.Yint64: reflect.TypeFor[int64](), yang.Yuint64: reflect.TypeFor[uint64](),
}

func valueTypes(y *yang.YangType) (types []valueType, err error) {
	t := valueType{YangType: y}
	switch y.Kind {
	case yang.Yunion:
		for _, member := range y.Type {
			more, err := valueTypes(member)
			if err != nil {
				return nil, err
			}
			types = append(types, more...)
		}
		return types, nil
	case yang.Yenum:
		for _, value := range y.Enum.Values() {
			t.names = append(t.names, Enum{Name: y.Enum.Name(value)})
		}
	case yang.Yidentityref:
		for _, identity := range y.IdentityBase.Values {
			t.names = append(t.names, Enum{moduleOf(identity), identity.Name})
		}
	case yang.Ystring, yang.Ybool, yang.Ydecimal64:
	default:
		if integerTypes[y.Kind] == nil {
			return nil, fmt.Errorf("the type %s is not supported", y.Kind)
		}
	}
	for base := y; base != nil && base.Base != nil; base = base.Base.YangType {
		t.secret = t.secret || base.Name == "secret"
		t.counter = t.counter || base.Name == "counter64"
		if address := addressTypes[base.Name]; address != nil {
			t.address = address
		}
	}
	return []valueType{t}, nil
}

func moduleOf(n yang.Node) string {
	m := yang.RootNode(n)
	if m.BelongsTo != nil {
		return m.BelongsTo.Name
	}
	return m.Name
}

// parse reads one value of a leaf. State is what it is, even out of range.
func (s *Schema) parse(text string, bare bool) (any, error) {
	value, err := s.parseStrictly(text, bare)
	if err != nil && s.ReadOnly {
		for _, t := range s.types {
			if value, ok := t.convert(text); ok {
				return value, nil
			}
		}
	}
	return value, err
}

// parseStrictly reads a value that meets the restrictions of its type. A bare
// value was a number or a boolean in a format that tells those from strings. Any
// type may come as a string, because clients that know no schema send nothing else.
func (s *Schema) parseStrictly(text string, bare bool) (any, error) {
	var wanted []string
	for _, t := range s.types {
		value, ok := t.convert(text)
		isText := t.Kind == yang.Ystring || t.names != nil
		switch {
		case !ok || !t.allows(value):
			wanted = append(wanted, t.describe())
		case bare && isText:
			wanted = append(wanted, "a string: put it in quotes")
		case t.address != nil && t.address.block:
			return value, checkMasked(value.(string))
		default:
			return value, nil
		}
	}
	want := strings.Join(slices.Compact(wanted), " or ")
	if s.types[0].secret {
		return nil, errors.New("the value is not " + want)
	}
	return nil, fmt.Errorf("%.64q is not %s", text, want)
}

func checkMasked(text string) error {
	if p, err := netip.ParsePrefix(text); err == nil && p != p.Masked() {
		return fmt.Errorf("%s has bits set past its length; its network is %s", p, p.Masked())
	}
	return nil
}

// convert turns text into a value of t's Go type, in canonical form.
func (t valueType) convert(text string) (any, bool) {
	switch t.Kind {
	case yang.Ystring:
		if t.secret {
			return Secret(text), true
		}
		if canonical, ok := t.address.canonical(text); ok {
			return canonical, true
		}
		return text, true
	case yang.Ybool:
		return strings.EqualFold(text, "true"), strings.EqualFold(text, "true") || strings.EqualFold(text, "false")
	case yang.Ydecimal64:
		f, err := strconv.ParseFloat(text, 64)
		return f, err == nil && !math.IsNaN(f) && !math.IsInf(f, 0)
	case yang.Yenum, yang.Yidentityref:
		// Clients qualify an identity by its module or by that module's prefix.
		if t.Kind == yang.Yidentityref {
			_, text = splitName(text)
		}
		if i := slices.IndexFunc(t.names, func(e Enum) bool { return e.Name == text }); i >= 0 {
			return t.names[i], true
		}
		return nil, false
	}
	v := reflect.New(integerTypes[t.Kind]).Elem()
	if v.CanUint() {
		n, err := strconv.ParseUint(text, 10, v.Type().Bits())
		v.SetUint(n)
		return v.Interface(), err == nil
	}
	n, err := strconv.ParseInt(text, 10, v.Type().Bits())
	v.SetInt(n)
	return v.Interface(), err == nil
}

// allows reports whether a converted value meets t's restrictions.
func (t valueType) allows(value any) bool {
	switch v := reflect.ValueOf(value); {
	case t.address != nil:
		_, ok := t.address.canonical(v.String())
		return ok
	case t.Kind == yang.Ystring:
		return value == Secret(Hidden) || ytypes.ValidateStringRestrictions(t.YangType, v.String()) == nil
	case v.CanUint():
		return ytypes.ValidateUintRestrictions(t.YangType, v.Uint()) == nil
	case v.CanInt():
		return ytypes.ValidateIntRestrictions(t.YangType, v.Int()) == nil
	case v.CanFloat():
		return ytypes.ValidateDecimalRestrictions(t.YangType, v.Float()) == nil
	}
	return true
}

func (a *addressType) canonical(text string) (string, bool) {
	if a == nil {
		return "", false
	}
	if a.block {
		p, err := netip.ParsePrefix(text)
		return p.String(), err == nil && p.Addr().Is6() == a.ipv6
	}
	addr, err := netip.ParseAddr(text)
	return addr.String(), err == nil && addr.Is6() == a.ipv6 && !addr.Is4In6() && (addr.Zone() != "") == a.zone
}

// describe says what values t has, to follow "is not".
func (t valueType) describe() string {
	switch {
	case t.address != nil:
		return t.address.noun
	case len(t.names) == 1:
		return t.names[0].Name
	case t.names != nil:
		names := make([]string, len(t.names))
		for i, e := range t.names {
			names[i] = e.Name
		}
		return "one of " + strings.Join(names, ", ")
	case t.Kind == yang.Ybool:
		return "true or false"
	case t.Kind == yang.Ydecimal64:
		return "a number in " + t.Range.String()
	case t.Kind == yang.Yuint64 && t.Range.Equal(yang.Uint64Range):
		return "a whole number of 64 bits"
	case t.Kind != yang.Ystring:
		return "a whole number in " + t.Range.String()
	}
	text := "a string"
	if len(t.Length) > 0 {
		text += " of " + t.Length.String() + " characters"
	}
	if len(t.Pattern) > 0 {
		text += " that matches " + strings.Join(t.Pattern, " and ")
	}
	return text
}

// Accepts reports whether text is a value of a leaf.
func (s *Schema) Accepts(text string) bool {
	_, err := s.parseStrictly(text, false)
	return err == nil
}

// Values says in words what values a leaf may have.
func (s *Schema) Values() string {
	words := make([]string, len(s.types))
	for i, t := range s.types {
		words[i] = t.describe()
	}
	return strings.Join(words, " or ")
}

// Units returns the units of a leaf, or "".
func (s *Schema) Units() string {
	if leaf, ok := s.Entry.Node.(*yang.Leaf); ok && leaf.Units != nil {
		return leaf.Units.Name
	}
	return s.Entry.Type.Units
}

func equalValues(a, b any) bool {
	x, isList := a.([]any)
	if y, ok := b.([]any); ok || isList {
		return ok == isList && slices.Equal(x, y)
	}
	return a == b
}
