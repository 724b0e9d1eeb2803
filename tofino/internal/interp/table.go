package interp

type table struct {
	scope  *scope
	name   string
	keys   []expr
	values exprs
	// entries are those in the source. Without any, the chip is asked.
	entries []constEntry
	onMiss  expr
}

type constEntry struct {
	matches func(*scope, []*value) bool
	action  expr
}

func (r *reader) table() stmt {
	t := table{name: r.next()}
	r.expect("{")
	r.list("}", func() {
		r.accept("const")
		property := r.next()
		r.expect("=")
		r.property(&t, property)
	})
	t.values = together(t.keys)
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

func (t *table) call(string, []*value) num {
	hit := t.match(t.values(t.scope))
	if !hit && t.onMiss != nil {
		t.onMiss(t.scope)
	}
	return truth(hit)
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
	call, hit := t.scope.sw.chip.Lookup(t.name, tupleOf(keys...))
	if hit {
		action := t.scope.find(call.Action).object.(function)
		for i, n := range call.Params.Uints() {
			action.argument(i).lo = n
		}
		action.body(action.scope)
	}
	return hit
}
