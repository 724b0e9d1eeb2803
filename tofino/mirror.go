package tofino

import (
	"errors"
	"fmt"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// place identifies an entry of the switch.
type place struct {
	table string
	key   bfrt.Tuple
}

// row is an entry of the switch. A call without an action sets a meter or a
// parameter, which always exists and so is never inserted or deleted.
type row struct {
	place
	call bfrt.Call
}

func entry(table string, key bfrt.Tuple, action string, params ...uint64) row {
	return row{place{table, key}, bfrt.Call{Action: action, Params: bfrt.Of(params...)}}
}

func setting(table string, key bfrt.Tuple, values ...uint64) row {
	return entry(table, key, "", values...)
}

// owner is something that is made of several rows, such as a group.
type owner struct {
	kind kind
	id   uint64
}

// mirror is what the switch holds or, while it is out of reach, is to hold. The
// driver describes each object afresh, and the mirror works out the writes.
type mirror struct {
	tables map[string]map[bfrt.Tuple]bfrt.Call
	owned  map[owner][]place

	// journal has the changes since the last flush, each place once.
	journal   []edit
	journaled map[place]bool
	// cause is noted with each edit, to tell whom a refusal concerns.
	cause int
}

type edit struct {
	place
	// was is zero if there was no such row.
	was   bfrt.Call
	owner owner
	cause int
	// once, if set, is written and not remembered.
	once bfrt.Call
}

// newMirror makes all the tables at once, so that one can be read while another
// is written.
func newMirror(schema *bfrt.Schema) *mirror {
	m := &mirror{tables: map[string]map[bfrt.Tuple]bfrt.Call{}, owned: map[owner][]place{}, journaled: map[place]bool{}}
	for name := range schema.Tables {
		m.tables[name] = map[bfrt.Tuple]bfrt.Call{}
	}
	return m
}

func (m *mirror) get(at place) bfrt.Call { return m.tables[at.table][at.key] }

func (m *mirror) store(at place, call bfrt.Call) {
	if m.tables[at.table][at.key] = call; call == (bfrt.Call{}) {
		delete(m.tables[at.table], at.key)
	}
}

// set puts a row or, if its call is zero, removes it.
func (m *mirror) set(o owner, r row) {
	was := m.get(r.place)
	if was == r.call {
		return
	}
	if !m.journaled[r.place] {
		m.journaled[r.place] = true
		m.journal = append(m.journal, edit{place: r.place, was: was, owner: o, cause: m.cause})
	}
	m.store(r.place, r.call)
}

// own makes rows all that o consists of. It makes before it breaks: the rows are
// put in order, and then the former ones are removed in reverse.
func (m *mirror) own(o owner, rows ...row) {
	places, kept := make([]place, len(rows)), make(map[place]bool, len(rows))
	for i, r := range rows {
		places[i], kept[r.place] = r.place, true
		m.set(o, r)
	}
	for _, at := range slices.Backward(m.owned[o]) {
		if !kept[at] {
			m.set(o, row{place: at})
		}
	}
	if m.owned[o] = places; len(places) == 0 {
		delete(m.owned, o)
	}
}

// reset overwrites a cell of a register or counter with the next flush.
func (m *mirror) reset(table string, index uint64, values ...uint64) {
	r := setting(table, bfrt.Of(index), values...)
	m.journal = append(m.journal, edit{place: r.place, cause: m.cause, once: r.call})
}

// update returns the write that takes a place from one call to another.
func update(at place, from, to bfrt.Call) (u bfrt.Update, needed bool) {
	u = bfrt.Update{Op: bfrt.Modify, Entry: bfrt.Entry{Table: at.table, Key: at.key, Call: to}}
	switch {
	case from == to, to == (bfrt.Call{}) && from.Action == "":
		return u, false
	case to == (bfrt.Call{}):
		u.Op = bfrt.Delete
	case to.Action != "" && from.Action == "":
		u.Op = bfrt.Insert
	}
	return u, true
}

// flush writes the journal. What the switch refuses is taken back, and returned
// by cause. After an error the mirror stays as it is, for reconciliation to
// make true.
func (m *mirror) flush(s *bfrt.Session) (refused map[int]error, err error) {
	batch, edits := make([]bfrt.Update, 0, len(m.journal)), m.journal[:0]
	for _, e := range m.journal {
		to := e.once
		if to == (bfrt.Call{}) {
			to = m.get(e.place)
		}
		if u, needed := update(e.place, e.was, to); needed {
			batch, edits = append(batch, u), append(edits, e)
		}
	}
	m.journal = m.journal[:0]
	clear(m.journaled)
	if s == nil {
		return nil, errOffline
	}
	outcomes, err := s.Write(batch)
	if err != nil {
		return nil, err
	}
	refused = map[int]error{}
	for i, outcome := range outcomes {
		if code := status.Code(outcome); code == codes.AlreadyExists || code == codes.NotFound {
			return nil, s.Abort(fmt.Errorf("someone else has changed table %s: %w", edits[i].table, outcome))
		} else if outcome != nil {
			m.takeBack(edits[i])
			refused[edits[i].cause] = refusal(edits[i].table, outcome)
		}
	}
	return refused, nil
}

func (m *mirror) takeBack(e edit) {
	m.store(e.place, e.was)
	if e.owner != (owner{}) && !slices.Contains(m.owned[e.owner], e.place) {
		m.owned[e.owner] = append(m.owned[e.owner], e.place)
	}
}

var errOffline = errors.New("the switch is out of reach")

// refusal gives the server's answer one of the HAL's causes, if any fits.
func refusal(table string, outcome error) error {
	st := status.Convert(outcome)
	switch st.Code() {
	case codes.ResourceExhausted:
		return fmt.Errorf("%s: %w: %s", table, asic.ErrFull, st.Message())
	case codes.InvalidArgument:
		return fmt.Errorf("%s: %w: %s", table, asic.ErrInvalid, st.Message())
	default:
		return fmt.Errorf("%s: %w", table, outcome)
	}
}
