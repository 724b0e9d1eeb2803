package interp

import (
	"fmt"
	"slices"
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
			to.object.call("", []*value{to, from})
		} else {
			to.assign(from)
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
		if s.names[name] == nil {
			s.names[name] = t.make()
			s.variables = append(s.variables, s.names[name])
		}
		if initial != nil {
			s.names[name].assign(initial(s))
		}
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
	case r.accept("const"), r.isType(0):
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
		members.fields = append(members.fields, value{num: num{lo: uint64(len(members.fields))}})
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

// function is an action, or the body of a register action.
type function struct {
	scope  *scope
	params []param
	body   stmt
}

// argument returns the function's own variable for a parameter.
func (f function) argument(i int) *value {
	p := f.params[i]
	if f.scope.names[p.name] == nil {
		f.scope.names[p.name] = p.typ.make()
	}
	return f.scope.names[p.name]
}

// bind relies on each shared argument being the same variable at every call, as
// do the expressions that remember where they found it.
func (f function) bind(args []*value) {
	for i, p := range f.params {
		if !p.shared {
			f.argument(i).assign(args[i])
		} else if own := f.scope.names[p.name]; own == nil {
			f.scope.names[p.name] = args[i]
		} else if own != args[i] {
			panic(fmt.Errorf("%s is given different variables as %s", f.scope.path, p.name))
		}
	}
}

func (f function) call(_ string, args []*value) num {
	f.bind(args)
	f.body(f.scope)
	return num{}
}

func (r *reader) action() stmt {
	name, params, body := r.next(), r.params(), r.block()
	return func(s *scope) { s.names[name] = &value{object: function{s.inner(), params, body}} }
}

// programmable is the type of a parser or control.
type programmable struct {
	name   string
	params []param
	locals []stmt
	body   stmt
	states map[string]state
	scope  *scope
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
		default:
			p.locals = append(p.locals, r.declaration())
		}
	})
	return func(s *scope) {
		p.scope = s
		s.names[p.name] = &value{object: &p}
	}
}

func (p *programmable) call(method string, _ []*value) num {
	panic(fmt.Errorf("%s.%s is called without an instance", p.name, method))
}

func (p *programmable) instantiate(path string) *value {
	s := p.scope.inner()
	s.path = path
	sequence(p.locals)(s)
	return &value{object: instance{p, s}}
}

type instance struct {
	*programmable
	own *scope
}

// call yields, for a parser, whether it accepts.
func (in instance) call(_ string, args []*value) num {
	function{scope: in.own, params: in.params}.bind(args)
	for _, v := range in.own.variables {
		v.spoil()
	}
	if in.body != nil {
		in.body(in.own)
		return num{}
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
		values := keys(s)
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
		e := extern{s.sw, path, typeArgs, slices.Clone(args(s)), function{s.inner(), apply.params, apply.body}}
		if o := e.make(kind); o != nil {
			s.names[name] = &value{object: o}
		} else {
			s.names[name] = s.find(kind).object.(*programmable).instantiate(path)
		}
	}
}
