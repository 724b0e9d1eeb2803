package interp

import (
	"strings"
)

// stmt runs a statement, or makes what a declaration declares.
type stmt func(*scope)

func sequence(list []stmt) stmt {
	return func(s *scope) {
		for _, st := range list {
			st(s)
		}
	}
}

func (r *reader) block() stmt {
	var list []stmt
	r.expect("{")
	r.list("}", func() { list = append(list, r.stmt()) })
	return sequence(list)
}

func (r *reader) stmt() stmt {
	switch {
	case r.peek() == "{":
		return r.block()
	case r.accept("if"):
		r.expect("(")
		condition := r.expr()
		r.expect(")")
		then, otherwise := r.stmt(), sequence(nil)
		if r.accept("else") {
			otherwise = r.stmt()
		}
		return func(s *scope) {
			if condition(s).lo != 0 {
				then(s)
			} else {
				otherwise(s)
			}
		}
	case r.isType(0):
		return r.variable()
	}
	defer r.expect(";")
	left := r.expr()
	if !r.accept("=") {
		return func(s *scope) { left(s) }
	}
	right := r.expr()
	return func(s *scope) {
		if from, to := right(s), left(s); to.object != nil {
			to.object.call("", nil, []*value{to, from})
		} else {
			to.assign(*from)
		}
	}
}

func (r *reader) variable() stmt {
	t, name := r.typ(), r.next()
	var initial expr
	if r.accept("=") {
		initial = r.expr()
	}
	r.expect(";")
	return func(s *scope) {
		v := t.zero()
		if initial != nil {
			v.assign(*initial(s))
		}
		s.names[name] = &v
	}
}

func (r *reader) declaration() stmt {
	switch {
	case r.accept("typedef"):
		t := r.typ()
		r.types[r.next()] = t
		r.expect(";")
	case r.peek() == "header" || r.peek() == "struct":
		r.record()
	case r.accept("enum"):
		return r.enum()
	case r.accept("const"):
		return r.variable()
	case r.accept("action"):
		return r.action()
	case r.accept("table"):
		return r.table()
	case r.accept("parser"), r.accept("control"):
		return r.programmable()
	default:
		return r.instance()
	}
	return sequence(nil)
}

func (r *reader) record() {
	t := &typ{header: r.next() == "header", index: map[string]int{}}
	name := r.next()
	r.expect("{")
	r.list("}", func() {
		t.fields = append(t.fields, r.typ())
		t.index[r.next()] = len(t.fields) - 1
		r.expect(";")
	})
	r.types[name] = t
}

// enum declares a record of constants, numbered from zero.
func (r *reader) enum() stmt {
	name, members := r.next(), value{typ: &typ{index: map[string]int{}}}
	r.expect("{")
	r.list("}", func() {
		members.typ.index[r.next()] = len(members.fields)
		members.fields = append(members.fields, value{lo: uint64(len(members.fields))})
	})
	return func(s *scope) { s.names[name] = &members }
}

type param struct {
	name string
	typ  *typ
	// shared is set if the callee works on the caller's variable.
	shared bool
}

func (r *reader) params() []param {
	var list []param
	r.expect("(")
	r.list(")", func() {
		shared := r.accept("out") || r.accept("inout")
		r.accept("in")
		t := r.typ()
		list = append(list, param{r.next(), t, shared || t.bits == 0})
	})
	return list
}

func bind(s *scope, params []param, args []*value) {
	for i, p := range params {
		if s.names[p.name] = args[i]; !p.shared {
			s.names[p.name] = new(p.typ.zero())
			s.names[p.name].assign(*args[i])
		}
	}
}

// function is an action, or the body of a register action.
type function struct {
	scope  *scope
	params []param
	body   stmt
}

func (f function) call(_ string, _ []*typ, args []*value) value {
	s := f.scope.inner()
	bind(s, f.params, args)
	f.body(s)
	return value{}
}

func (r *reader) action() stmt {
	name, params, body := r.next(), r.params(), r.block()
	return func(s *scope) { s.names[name] = &value{object: function{s, params, body}} }
}

// programmable is the type of a parser or control. Calling it makes an instance.
type programmable struct {
	name              string
	params            []param
	locals, variables []stmt
	body              stmt
	states            map[string]state
	scope             *scope
}

// state runs a state of a parser, and names the next.
type state func(*scope) string

func (r *reader) programmable() stmt {
	p := programmable{name: r.next(), params: r.params(), states: map[string]state{}}
	r.expect("{")
	r.list("}", func() {
		switch {
		case r.accept("apply"):
			p.body = r.block()
		case r.accept("state"):
			name := r.next()
			p.states[name] = r.state()
		case r.isType(0):
			p.variables = append(p.variables, r.variable())
		default:
			p.locals = append(p.locals, r.declaration())
		}
	})
	return func(s *scope) {
		p.scope = s
		s.names[p.name] = &value{object: &p}
	}
}

func (p *programmable) call(path string, _ []*typ, _ []*value) value {
	s := p.scope.inner()
	if s.path = path; path == "" {
		s.path = p.name
	}
	sequence(p.locals)(s)
	return value{object: instance{p, s}}
}

type instance struct {
	*programmable
	own *scope
}

func (in instance) call(_ string, _ []*typ, args []*value) value {
	bind(in.own, in.params, args)
	sequence(in.variables)(in.own)
	if in.body != nil {
		in.body(in.own)
		return value{}
	}
	next := "start"
	for next != "accept" && next != "reject" {
		next = in.states[next](in.own)
	}
	return truth(next == "accept")
}

// state rejects a packet as soon as it turns out to be too short.
func (r *reader) state() state {
	var body []stmt
	r.expect("{")
	r.list("transition", func() { body = append(body, r.stmt()) })
	transition := r.transition()
	r.expect("}")
	return func(s *scope) string {
		for _, st := range body {
			if st(s); s.sw.truncated {
				return "reject"
			}
		}
		if next := transition(s); !s.sw.truncated {
			return next
		}
		return "reject"
	}
}

func (r *reader) transition() state {
	if !r.accept("select", "(") {
		name := r.next()
		r.expect(";")
		return func(*scope) string { return name }
	}
	keys := r.exprs(")")
	var tests []func(*scope, []*value) bool
	var names []string
	r.expect("{")
	r.list("}", func() {
		tests = append(tests, r.keyset())
		r.expect(":")
		names = append(names, r.next())
		r.expect(";")
	})
	return func(s *scope) string {
		values := evaluate(s, keys)
		for i, test := range tests {
			if test(s, values) {
				return names[i]
			}
		}
		return "reject"
	}
}

// instance reads the instantiation of an extern, a control or a package.
func (r *reader) instance() stmt {
	kind, typeArgs := r.next(), r.typeArgs()
	r.expect("(")
	args, name := r.exprs(")"), r.next()
	var apply function
	if r.accept("=", "{", "void", "apply") {
		apply = function{params: r.params(), body: r.block()}
		r.expect("}")
	}
	r.expect(";")
	return func(s *scope) {
		path := strings.TrimPrefix(s.path+"."+name, ".")
		e := extern{s.sw, path, typeArgs, evaluate(s, args), function{s, apply.params, apply.body}}
		if o := e.make(kind); o != nil {
			s.names[name] = &value{object: o}
		} else {
			s.names[name] = new(s.find(kind).object.call(path, nil, nil))
		}
	}
}
