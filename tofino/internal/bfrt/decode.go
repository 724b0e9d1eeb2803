package bfrt

import (
	"fmt"
	"slices"

	"github.com/nosd-router/nosd/tofino/internal/bfrt/pb"
)

// Decode is the inverse of [Table.Encode]. It refuses unknown identifiers, the
// wrong kind of match or value, and numbers of the wrong width. Bits outside a
// mask or a prefix are cleared, as the chip's driver clears them.
func (t *Table) Decode(in *pb.TableEntry) (Entry, error) {
	e := Entry{Table: t.Name}
	var err error
	if in.GetKey() != nil {
		e.Key, err = t.decodeKey(in.GetKey().GetFields())
	}
	if err == nil && in.GetData() != nil {
		err = t.decodeData(in.GetData(), &e)
	}
	if err != nil {
		return Entry{}, fmt.Errorf("table %s: %w", t.Name, err)
	}
	return e, nil
}

func (f *Field) check(numbers ...[]byte) error {
	for _, n := range numbers {
		if len(n) != f.Bytes() {
			return fmt.Errorf("%s takes %d bytes, not %d", f.Name, f.Bytes(), len(n))
		}
		if spare := f.Bits % 8; spare != 0 && n[0]>>spare != 0 {
			return fmt.Errorf("%#x does not fit the %d bits of %s", n, f.Bits, f.Name)
		}
	}
	return nil
}

func (t *Table) decodeKey(fields []*pb.KeyField) (Tuple, error) {
	if len(fields) != len(t.Key) {
		return "", fmt.Errorf("the key has %d fields, not %d", len(t.Key), len(fields))
	}
	packed := make([]byte, 0, 64)
	for i := range t.Key {
		f := &t.Key[i]
		at := slices.IndexFunc(fields, func(k *pb.KeyField) bool { return k.GetId() == f.ID })
		if at < 0 {
			return "", fmt.Errorf("the key lacks %s", f.Name)
		}
		var err error
		if packed, err = f.appendMatch(packed, fields[at]); err != nil {
			return "", err
		}
	}
	return Tuple(packed), nil
}

func (f *Field) appendMatch(packed []byte, k *pb.KeyField) ([]byte, error) {
	switch {
	case f.Match == Exact && k.GetExact() != nil:
		value := k.GetExact().GetValue()
		if f.Type == "string" && len(value) <= maxBits/8 {
			return appendNumber(packed, value), nil
		}
		return appendNumber(packed, value), f.check(value)
	case f.Match == Ternary && k.GetTernary() != nil:
		value, mask := slices.Clone(k.GetTernary().GetValue()), k.GetTernary().GetMask()
		if err := f.check(value, mask); err != nil {
			return nil, err
		}
		for i := range value {
			value[i] &= mask[i]
		}
		return appendNumber(appendNumber(packed, value), mask), nil
	case f.Match == LPM && k.GetPrefix() != nil:
		value, length := slices.Clone(k.GetPrefix().GetValue()), int(k.GetPrefix().GetLength())
		if length < 0 || length > f.Bits {
			return nil, fmt.Errorf("%s has no prefix of length %d", f.Name, length)
		}
		err := f.check(value)
		for i, host := len(value)-1, f.Bits-length; i >= 0 && host > 0; i, host = i-1, host-8 {
			value[i] &= 0xff << host
		}
		return append(appendNumber(packed, value), Of(uint64(length))...), err
	}
	return nil, fmt.Errorf("%s takes a match of kind %s", f.Name, f.Match)
}

func (t *Table) decodeData(in *pb.Data, e *Entry) error {
	if in.GetActionId() != 0 {
		i := slices.IndexFunc(t.Actions, func(a Action) bool { return a.ID == in.GetActionId() })
		if i < 0 {
			return fmt.Errorf("no action has the id %d", in.GetActionId())
		}
		var err error
		e.Action = t.Actions[i].Name
		e.Params, err = decodeParams(t.Actions[i].Params, in.GetFields())
		return err
	}
	e.Fields = Fields{}
	for _, field := range in.GetFields() {
		i := slices.IndexFunc(t.Data, func(f Field) bool { return f.ID == field.GetId() })
		if i < 0 {
			return fmt.Errorf("no data field has the id %d", field.GetId())
		}
		if err := t.decodeField(&t.Data[i], field, e.Fields); err != nil {
			return err
		}
	}
	return nil
}

func decodeParams(want []Field, fields []*pb.DataField) (Tuple, error) {
	if len(fields) != len(want) {
		return "", fmt.Errorf("%d values are given for %d fields", len(fields), len(want))
	}
	packed := make([]byte, 0, 64)
	for i := range want {
		at := slices.IndexFunc(fields, func(d *pb.DataField) bool { return d.GetId() == want[i].ID })
		if at < 0 {
			return "", fmt.Errorf("no value for %s", want[i].Name)
		}
		if err := want[i].check(fields[at].GetNumber()); err != nil {
			return "", err
		}
		packed = appendNumber(packed, fields[at].GetNumber())
	}
	return Tuple(packed), nil
}

func (t *Table) decodeField(f *Field, in *pb.DataField, into Fields) error {
	fits := true
	switch v := in.GetValue().(type) {
	case nil: // Not set, or of a type that nosd has no use for.
	case *pb.DataField_Flag:
		into[f.Name], fits = v.Flag, f.Type == "bool"
	case *pb.DataField_Flags_:
		into[f.Name], fits = v.Flags.GetValues(), f.Repeated && f.Type == "bool"
	case *pb.DataField_Text:
		into[f.Name], fits = v.Text, f.Type == "string"
	case *pb.DataField_Numbers_:
		var list []uint64
		for _, n := range v.Numbers.GetValues() {
			list = append(list, uint64(n))
		}
		into[f.Name], fits = list, f.Repeated
	case *pb.DataField_Number:
		if err := f.check(v.Number); err != nil {
			return err
		}
		if t.Type == "Register" {
			into[f.Name] = append(into.Uints(f.Name), toUint(v.Number))
		} else {
			into[f.Name] = toUint(v.Number)
		}
	}
	if !fits {
		return fmt.Errorf("%s takes a value of type %s", f.Name, f.Type)
	}
	return nil
}
