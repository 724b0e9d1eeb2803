package strict

import (
	"maps"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// table is the content of one table.
type table struct {
	*bfrt.Table
	// calls has the entries of a match table, and fields those of a meter or a
	// fixed table.
	calls  map[bfrt.Tuple]bfrt.Call
	fields map[bfrt.Tuple]bfrt.Fields
	// rules has the calls in order of priority, or is nil after a write.
	rules []rule
	// cells is a register or counter in the chip, and cached the copy that the
	// server took at the last sync.
	cells, cached map[uint64]cell
}

// cell has a value for each pipe and data field.
type cell [Pipes][2]uint64

func newTable(t *bfrt.Table) *table {
	return &table{
		Table: t, calls: map[bfrt.Tuple]bfrt.Call{}, fields: map[bfrt.Tuple]bfrt.Fields{},
		cells: map[uint64]cell{}, cached: map[uint64]cell{},
	}
}

func (t *table) hasCells() bool { return t.Type == "Register" || t.Type == "Counter" }

func (s *Server) apply(t *table, pipe uint32, u bfrt.Update) error {
	if s.refuse != nil {
		if err := s.refuse(u); err != nil {
			return err
		}
	}
	t.rules = nil
	if err := t.checkFields(u.Fields); err != nil {
		return err
	}
	switch {
	case u.Op != bfrt.Insert && u.Op != bfrt.Modify && u.Op != bfrt.Delete:
		return status.Errorf(codes.InvalidArgument, "%v is no operation", u.Op)
	case t.Name == queueTable:
		return t.writeQueue(pipe, u)
	case pipe != bfrt.AllPipes:
		return status.Errorf(codes.InvalidArgument, "table %s is the same in all pipes", t.Name)
	case t.IsParam() && u.Op == bfrt.Modify:
		t.fields[""] = u.Fields
		return nil
	case u.Key == "" && u.Op != bfrt.Delete:
		return status.Error(codes.InvalidArgument, "the key is empty")
	case t.Name == bfrt.PortTable:
		return s.writePort(u)
	case t.Name == nodeTable || t.Name == groupTable:
		return s.writeMulticast(t, u)
	case t.IsIndexed():
		return t.writeCell(u)
	case !t.IsMatch() || slices.Contains(t.Attributes, "ConstTable"):
		return status.Errorf(codes.Unimplemented, "table %s cannot be written", t.Name)
	case u.Key == "":
		s.counts.Clears++
		clear(t.calls)
		return nil
	}
	return t.writeMatch(u)
}

func (t *table) checkFields(fields bfrt.Fields) error {
	for _, f := range t.Data {
		value, set := fields[f.Name]
		if set && f.ReadOnly {
			return status.Errorf(codes.InvalidArgument, "%s is read-only", f.Name)
		}
		if text, ok := value.(string); ok && len(f.Choices) > 0 && !slices.Contains(f.Choices, text) {
			return status.Errorf(codes.InvalidArgument, "%s cannot be %q", f.Name, text)
		}
	}
	return nil
}

func (t *table) writeMatch(u bfrt.Update) error {
	_, exists := t.calls[u.Key]
	allowed := func(a bfrt.Action) bool { return a.Name == u.Action && a.Scope != "DefaultOnly" }
	switch {
	case u.Op == bfrt.Insert && exists:
		return status.Errorf(codes.AlreadyExists, "table %s has the entry already", t.Name)
	case u.Op != bfrt.Insert && !exists:
		return status.Errorf(codes.NotFound, "table %s has no such entry", t.Name)
	case u.Op == bfrt.Delete:
		delete(t.calls, u.Key)
	case !slices.ContainsFunc(t.Actions, allowed):
		return status.Errorf(codes.InvalidArgument, "an entry of table %s cannot call %q", t.Name, u.Action)
	case !exists && len(t.calls) >= t.Size:
		return status.Errorf(codes.ResourceExhausted, "table %s is full", t.Name)
	default:
		t.calls[u.Key] = u.Call
	}
	return nil
}

func (t *table) index(key bfrt.Tuple) (uint64, error) {
	index := key.Uints()[0]
	if index >= uint64(t.Size) {
		return 0, status.Errorf(codes.InvalidArgument, "table %s has no index %d", t.Name, index)
	}
	return index, nil
}

func (t *table) writeCell(u bfrt.Update) error {
	if u.Key == "" {
		*t = *newTable(t.Table)
		return nil
	}
	index, err := t.index(u.Key)
	switch {
	case err != nil:
		return err
	case u.Op == bfrt.Delete:
		return status.Errorf(codes.Unimplemented, "a cell of %s cannot be deleted", t.Name)
	case len(u.Fields) != len(t.Data):
		return status.Errorf(codes.InvalidArgument, "a cell of %s has %d fields", t.Name, len(t.Data))
	case !t.hasCells():
		t.fields[u.Key] = u.Fields
		return nil
	}
	var c cell
	for i, f := range t.Data {
		c[0][i] = u.Fields.Uint(f.Name)
		if values := u.Fields.Uints(f.Name); len(values) > 0 {
			for pipe := range c {
				c[pipe][i] = values[0]
			}
		}
	}
	t.cells[index], t.cached[index] = c, c
	return nil
}

func (t *table) operate(name string) error {
	if !slices.Contains(t.Operations, name) {
		return status.Errorf(codes.Unimplemented, "table %s has no operation %q", t.Name, name)
	}
	t.cached = maps.Clone(t.cells)
	return nil
}

func (t *table) read(key bfrt.Tuple, fromHardware bool) ([]bfrt.Entry, error) {
	keys := []bfrt.Tuple{key}
	if key == "" {
		keys = t.keys()
	}
	entries := make([]bfrt.Entry, len(keys))
	for i, key := range keys {
		e := bfrt.Entry{Key: key, Call: t.calls[key], Fields: t.fields[key]}
		if t.hasCells() {
			index, err := t.index(key)
			if err != nil {
				return nil, err
			}
			e.Fields = t.readCell(index, fromHardware)
		} else if e.Action == "" && e.Fields == nil {
			return nil, status.Errorf(codes.NotFound, "table %s has no such entry", t.Name)
		}
		entries[i] = e
	}
	return entries, nil
}

func (t *table) keys() []bfrt.Tuple {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(t.calls)), maps.Keys(t.fields))
	if t.hasCells() {
		for index := range uint64(t.Size) {
			keys = append(keys, bfrt.Of(index))
		}
	}
	return keys
}

// readCell gives a register's value in each pipe, and a counter's sum.
func (t *table) readCell(index uint64, fromHardware bool) bfrt.Fields {
	if fromHardware {
		t.cached[index] = t.cells[index]
	}
	fields := bfrt.Fields{}
	for i, f := range t.Data {
		for _, inPipe := range t.cached[index] {
			if t.Type == "Register" {
				fields[f.Name] = append(fields.Uints(f.Name), inPipe[i])
			} else {
				fields[f.Name] = fields.Uint(f.Name) + inPipe[i]
			}
		}
	}
	return fields
}
