package bfrt

import (
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"slices"

	"github.com/nosd-router/nosd/tofino/internal/bfrt/pb"
)

// Call is what an entry of a match table does.
type Call struct {
	Action string
	Params Tuple
}

// Fields are data fields by name. A value is a uint64, a bool or a string. It
// is a []uint64 or []bool for a list. A register that was read has a []uint64,
// with a number for each pipe.
type Fields map[string]any

// Uint returns a number, or zero.
func (f Fields) Uint(name string) uint64 {
	n, _ := f[name].(uint64)
	return n
}

// Uints returns a list, or nil.
func (f Fields) Uints(name string) []uint64 {
	list, _ := f[name].([]uint64)
	return list
}

// Entry is an entry of any table. Match tables use Call, and the others Fields
// or, to write all of them in order, a Call without an Action.
type Entry struct {
	Table string
	Key   Tuple
	Call
	Fields Fields
}

// Encode puts an entry into the form of the wire.
func (t *Table) Encode(e Entry) (*pb.TableEntry, error) {
	out := &pb.TableEntry{TableId: t.ID, IsDefault: len(t.Key) == 0}
	var err error
	if e.Key != "" {
		if out.Key, err = t.encodeKey(e.Key); err != nil {
			return nil, fmt.Errorf("table %s: %w", t.Name, err)
		}
	}
	if e.Call != (Call{}) || e.Fields != nil {
		if out.Data, err = t.encodeData(e); err != nil {
			return nil, fmt.Errorf("table %s: %w", t.Name, err)
		}
	}
	return out, nil
}

// take removes the first number from a tuple, and pads it to the field's width.
func (f *Field) take(t *Tuple) ([]byte, error) {
	if *t == "" {
		return nil, fmt.Errorf("no value for %s", f.Name)
	}
	first, rest := t.Cut()
	if f.Type == "string" {
		*t = rest
		return []byte(first), nil
	}
	if first != "" && 8*(len(first)-1)+bits.Len8(first[0]) > f.Bits {
		return nil, fmt.Errorf("%#x does not fit the %d bits of %s", first, f.Bits, f.Name)
	}
	padded := make([]byte, f.Bytes())
	*t = t.Fill(padded)
	return padded, nil
}

func (t *Table) encodeKey(key Tuple) (*pb.Key, error) {
	out := &pb.Key{Fields: make([]*pb.KeyField, len(t.Key))}
	for i := range t.Key {
		f := &t.Key[i]
		value, err := f.take(&key)
		if err != nil {
			return nil, err
		}
		var second []byte
		if f.Match != Exact {
			if second, err = f.take(&key); err != nil {
				return nil, err
			}
		}
		field := &pb.KeyField{Id: f.ID}
		switch f.Match {
		case Exact:
			field.Match = &pb.KeyField_Exact_{Exact: &pb.KeyField_Exact{Value: value}}
		case Ternary:
			field.Match = &pb.KeyField_Ternary_{Ternary: &pb.KeyField_Ternary{Value: value, Mask: second}}
		case LPM:
			field.Match = &pb.KeyField_Prefix_{Prefix: &pb.KeyField_Prefix{Value: value, Length: int32(toUint(second))}}
		default:
			return nil, fmt.Errorf("%s has the unknown match kind %q", f.Name, f.Match)
		}
		out.Fields[i] = field
	}
	if key != "" {
		return nil, errors.New("too many key values")
	}
	return out, nil
}

func (t *Table) encodeData(e Entry) (*pb.Data, error) {
	if e.Action != "" {
		i := slices.IndexFunc(t.Actions, func(a Action) bool { return a.Name == e.Action })
		if i < 0 {
			return nil, fmt.Errorf("no action %s", e.Action)
		}
		out, err := EncodeParams(t.Actions[i].Params, e.Params)
		if err != nil {
			return nil, fmt.Errorf("action %s: %w", e.Action, err)
		}
		out.ActionId = t.Actions[i].ID
		return out, nil
	}
	if e.Params != "" {
		return EncodeParams(t.Data, e.Params)
	}
	out := &pb.Data{}
	for _, name := range slices.Sorted(maps.Keys(e.Fields)) {
		i := slices.IndexFunc(t.Data, func(f Field) bool { return f.Name == name })
		if i < 0 {
			return nil, fmt.Errorf("no data field %s", name)
		}
		fields, err := t.encodeField(&t.Data[i], e.Fields[name])
		if err != nil {
			return nil, err
		}
		out.Fields = append(out.Fields, fields...)
	}
	return out, nil
}

// EncodeParams encodes the parameters of an action, or the fields of a digest.
func EncodeParams(fields []Field, values Tuple) (*pb.Data, error) {
	out := &pb.Data{Fields: make([]*pb.DataField, len(fields))}
	for i := range fields {
		value, err := fields[i].take(&values)
		if err != nil {
			return nil, err
		}
		out.Fields[i] = &pb.DataField{Id: fields[i].ID, Value: &pb.DataField_Number{Number: value}}
	}
	if values != "" {
		return nil, errors.New("too many values")
	}
	return out, nil
}

func (t *Table) encodeField(f *Field, value any) ([]*pb.DataField, error) {
	switch v := value.(type) {
	case bool:
		return []*pb.DataField{{Id: f.ID, Value: &pb.DataField_Flag{Flag: v}}}, nil
	case []bool:
		return []*pb.DataField{{Id: f.ID, Value: &pb.DataField_Flags_{Flags: &pb.DataField_Flags{Values: v}}}}, nil
	case string:
		return []*pb.DataField{{Id: f.ID, Value: &pb.DataField_Text{Text: v}}}, nil
	case uint64:
		data, err := EncodeParams([]Field{*f}, Of(v))
		return data.GetFields(), err
	case []uint64:
		if t.Type == "Register" { // The field is repeated, once for each pipe.
			data, err := EncodeParams(slices.Repeat([]Field{*f}, len(v)), Of(v...))
			return data.GetFields(), err
		}
		list := &pb.DataField_Numbers{}
		for _, n := range v {
			list.Values = append(list.Values, uint32(n))
		}
		return []*pb.DataField{{Id: f.ID, Value: &pb.DataField_Numbers_{Numbers: list}}}, nil
	}
	return nil, fmt.Errorf("%s cannot hold a %T", f.Name, value)
}
