package interp

import "github.com/nosd-router/nosd/tofino/internal/bfrt"

type table struct {
	scope *scope
	name  string
	keys  []expr
	// entries are those in the source. Without any, the chip is asked.
	entries []constEntry
	onMiss  expr
}

type constEntry struct {
	matches func(*scope, []*value) bool
	action  expr
}

var applyResult = &typ{index: map[string]int{"hit": 0, "miss": 1}}

func (r *reader) table() stmt {
	t := table{name: r.next()}
	r.expect("{")
	r.list("}", func() {
		r.accept("const")
		property := r.next()
		r.expect("=")
		r.property(&t, property)
	})
	return func(s *scope) {
		made := t
		made.scope, made.name = s, s.path+"."+t.name
		s.names[t.name] = &value{object: &made}
	}
}

func (r *reader) property(t *table, name string) {
	if !r.accept("{") {
		if e := r.expr(); name == "default_action" {
			t.onMiss = e
		}
		r.expect(";")
		return
	}
	r.list("}", func() {
		switch name {
		case "key":
			t.keys = append(t.keys, r.expr())
			r.expect(":")
			r.next() // The kind of match, which the chip knows.
		case "entries":
			matches := r.keyset()
			r.expect(":")
			t.entries = append(t.entries, constEntry{matches, r.expr()})
		default:
			r.next()
		}
		r.skipAnnotations()
		r.expect(";")
	})
}

func (t *table) call(string, []*typ, []*value) value {
	hit := t.match(evaluate(t.scope, t.keys))
	if !hit && t.onMiss != nil {
		t.onMiss(t.scope)
	}
	return value{typ: applyResult, fields: []value{truth(hit), truth(!hit)}}
}

func (t *table) match(keys []*value) bool {
	for _, e := range t.entries {
		if e.matches(t.scope, keys) {
			e.action(t.scope)
			return true
		}
	}
	if len(t.entries) > 0 || len(keys) == 0 {
		return false
	}
	var key bfrt.Tuple
	for _, k := range keys {
		key += k.tuple()
	}
	call, hit := t.scope.sw.chip.Lookup(t.name, key)
	if hit {
		t.scope.find(call.Action).object.call("", nil, fromTuple(call.Params))
	}
	return hit
}
