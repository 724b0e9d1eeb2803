package bfrt

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// The kinds of match, as bf-rt.json spells them.
const (
	Exact   = "Exact"
	Ternary = "Ternary"
	LPM     = "LPM"
)

// PriorityField is the last key field of a table with ternary keys.
// The lowest number wins.
const PriorityField = "$MATCH_PRIORITY"

// Schema is what a bf-rt.json says of a program's tables and digests.
type Schema struct {
	Tables  map[string]*Table
	Digests map[string]*Digest
}

// Table describes a match table, or anything else that BF Runtime presents as
// one: a register, a counter, a meter, the ports.
type Table struct {
	Name       string
	ID         uint32
	Type       string `json:"table_type"`
	Size       int
	Key        []Field
	Actions    []Action `json:"action_specs"`
	Data       []Field
	Operations []string `json:"supported_operations"`
	Attributes []string
}

// Action describes an action of a match table.
type Action struct {
	Name   string
	ID     uint32
	Scope  string  `json:"action_scope"`
	Params []Field `json:"data"`
}

// Digest describes a message from the pipeline.
type Digest struct {
	Name   string
	ID     uint32
	Fields []Field
}

// Field describes a key field, a parameter or a data field.
type Field struct {
	Name string
	ID   uint32
	// Type is "string", "bool", "float" or the name of an integer type.
	Type string
	// Bits is the width of an integer.
	Bits     int
	Choices  []string
	Match    string
	Repeated bool
	ReadOnly bool
}

var integerBits = map[string]int{"uint8": 8, "uint16": 16, "uint32": 32, "uint64": 64, "int32": 32, "int64": 64}

// maxBits bounds the width of a field, and so what a schema can make us allocate.
const maxBits = 2040

// UnmarshalJSON reads a field in either of its forms: bare, or as a singleton.
func (f *Field) UnmarshalJSON(text []byte) error {
	type body struct {
		Name     string
		ID       uint32
		Repeated bool
		Type     struct {
			Type    string
			Width   int
			Choices []string
		}
	}
	var raw struct {
		body
		Singleton *body
		Match     string `json:"match_type"`
		ReadOnly  bool   `json:"read_only"`
	}
	if err := json.Unmarshal(text, &raw); err != nil {
		return err
	}
	b := raw.body
	if raw.Singleton != nil {
		b = *raw.Singleton
	}
	if b.Type.Width < 0 || b.Type.Width > maxBits {
		return fmt.Errorf("field %s has %d bits, outside 0 to %d", b.Name, b.Type.Width, maxBits)
	}
	*f = Field{
		Name: b.Name, ID: b.ID, Type: b.Type.Type, Bits: max(b.Type.Width, integerBits[b.Type.Type]),
		Choices: b.Type.Choices, Match: raw.Match, Repeated: b.Repeated, ReadOnly: raw.ReadOnly,
	}
	return nil
}

// Bytes is the length of the field's value on the wire.
func (f *Field) Bytes() int { return (f.Bits + 7) / 8 }

// ParseSchema merges bf-rt.json documents. Names lose the prefix that says
// which pipeline or chip they belong to, so "pipe.Ingress.route" and
// "tf1.tm.port.cfg" are found as "Ingress.route" and "tm.port.cfg".
func ParseSchema(documents ...[]byte) (*Schema, error) {
	s := &Schema{Tables: map[string]*Table{}, Digests: map[string]*Digest{}}
	for _, text := range documents {
		var doc struct {
			Tables  []Table
			Digests []Digest `json:"learn_filters"`
		}
		if err := json.Unmarshal(text, &doc); err != nil {
			return nil, fmt.Errorf("bf-rt.json: %w", err)
		}
		for _, t := range doc.Tables {
			t.Name = trimPipeline(t.Name)
			for i := range t.Actions {
				name := t.Actions[i].Name
				t.Actions[i].Name = name[strings.LastIndexByte(name, '.')+1:]
			}
			s.Tables[t.Name] = &t
		}
		for _, d := range doc.Digests {
			d.Name = trimPipeline(d.Name)
			s.Digests[d.Name] = &d
		}
	}
	return s, nil
}

func trimPipeline(name string) string {
	if first, rest, ok := strings.Cut(name, "."); ok && slices.Contains([]string{"pipe", "tf1", "tf2"}, first) {
		return rest
	}
	return name
}

// Table finds a table by name.
func (s *Schema) Table(name string) (*Table, error) {
	if t, ok := s.Tables[name]; ok {
		return t, nil
	}
	return nil, fmt.Errorf("the program has no table %s", name)
}

// IsMatch tells whether entries are inserted and deleted, and call actions.
func (t *Table) IsMatch() bool { return t.Type == "MatchAction_Direct" }

// IsIndexed tells whether the table is an array, all of whose cells exist.
func (t *Table) IsIndexed() bool {
	return t.Type == "Register" || t.Type == "Counter" || t.Type == "Meter"
}

// IsParam tells whether the table is one constant of a register's actions.
func (t *Table) IsParam() bool { return t.Type == "RegisterParam" }

// Provides reports every way in which s differs from want, other than by
// identifiers, the sizes of match tables, and having more tables.
func (s *Schema) Provides(want *Schema) error {
	var problems []error
	for _, name := range slices.Sorted(maps.Keys(want.Tables)) {
		w := want.Tables[name]
		if !w.IsMatch() && !w.IsIndexed() && !w.IsParam() {
			continue // Debugging aids, which vary with the compiler's version.
		}
		if t, err := s.Table(name); err != nil {
			problems = append(problems, err)
		} else if t.shape() != w.shape() {
			problems = append(problems, fmt.Errorf("table %s is %s, not %s", name, t.shape(), w.shape()))
		}
	}
	for name, w := range want.Digests {
		if d, ok := s.Digests[name]; !ok || shape(d.Fields) != shape(w.Fields) {
			problems = append(problems, fmt.Errorf("the program has no digest %s%s", name, shape(w.Fields)))
		}
	}
	return errors.Join(problems...)
}

func (t *Table) shape() string {
	parts := []string{t.Type + shape(t.Key)}
	if t.IsIndexed() {
		parts = append(parts, fmt.Sprintf("%d of %s", t.Size, shape(t.Data)))
	}
	for _, a := range t.Actions {
		parts = append(parts, a.Name+shape(a.Params))
	}
	slices.Sort(parts[1:])
	return strings.Join(parts, " ")
}

func shape(fields []Field) string {
	parts := make([]string, len(fields))
	for i, f := range fields {
		parts[i] = strings.TrimSpace(fmt.Sprintf("%s:%d %s", f.Name, f.Bits, f.Match))
	}
	return "(" + strings.Join(parts, ", ") + ")"
}
