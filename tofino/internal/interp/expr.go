package interp

import (
	"strconv"
	"strings"
	"unicode"
)

// expr yields a variable, if it names one, so that it can be assigned.
type expr func(*scope) *value

// computed keeps its result in one place. P4 has no recursion, so that is used
// before the expression is evaluated again.
func computed(f func(*scope) num) expr {
	var result value
	return func(s *scope) *value {
		result.num = f(s)
		return &result
	}
}

// exprs yields the values of a list of expressions, likewise in one place.
type exprs func(*scope) []*value

func together(list []expr) exprs {
	values := make([]*value, len(list))
	return func(s *scope) []*value {
		for i, e := range list {
			values[i] = e(s)
		}
		return values
	}
}

// In P4, unlike C, the bitwise operators bind tighter than comparisons.
var precedence = map[string]int{
	"||": 1, "&&": 2, "==": 3, "!=": 3, "<": 4, ">": 4, "<=": 4, ">=": 4, "|": 5, "^": 6, "&": 7,
	"<<": 8, ">>": 8, "+": 9, "-": 9, "|+|": 9, "|-|": 9, "*": 10,
}

func (r *reader) expr() expr { return r.binary(1) }

func (r *reader) exprs(end string) exprs {
	var list []expr
	r.list(end, func() {
		if r.peekAt(1) == "=" { // A named argument, which must be in its place.
			r.tokens = r.tokens[2:]
		}
		list = append(list, r.expr())
	})
	return together(list)
}

func (r *reader) binary(least int) expr {
	left := r.unary()
	for {
		op, tokens := r.peek(), 1
		if op == ">" && r.peekAt(1) == ">" {
			op, tokens = ">>", 2
		}
		if precedence[op] < least {
			return left
		}
		r.tokens = r.tokens[tokens:]
		a, b := left, r.binary(precedence[op]+1)
		left = computed(func(s *scope) num {
			switch op {
			case "&&":
				return truth(a(s).lo != 0 && b(s).lo != 0)
			case "||":
				return truth(a(s).lo != 0 || b(s).lo != 0)
			}
			return operate(op, a(s).num, b(s).num)
		})
	}
}

func (r *reader) unary() expr {
	switch {
	case r.accept("!"), r.accept("~"):
		e := r.unary()
		return computed(func(s *scope) num { return operate("^", e(s).num, num{hi: 1<<64 - 1, lo: 1<<64 - 1}) })
	case r.peek() == "(" && r.isType(1):
		r.next()
		t := r.typ()
		r.expect(")")
		e := r.unary()
		return computed(func(s *scope) num {
			n := e(s).resize(t.bits)
			n.signed = t.signed
			return n
		})
	}
	return r.postfix(r.primary())
}

func (r *reader) primary() expr {
	switch text := r.next(); {
	case text == "(":
		e := r.expr()
		r.expect(")")
		return e
	case text == "{":
		items, list := r.exprs("}"), &value{}
		return func(s *scope) *value {
			list.fields = list.fields[:0]
			for _, item := range items(s) {
				list.fields = append(list.fields, *item)
			}
			return list
		}
	case unicode.IsDigit(rune(text[0])):
		width := 0
		if prefix, digits, sized := strings.Cut(text, "w"); sized {
			width, text = int(r.integer(prefix)), digits
		}
		v := value{num: number(r.integer(text), width)}
		return func(*scope) *value { return &v }
	default:
		var in *scope
		var found *value
		return func(s *scope) *value {
			if s != in {
				in, found = s, s.find(text)
			}
			return found
		}
	}
}

func (r *reader) integer(text string) uint64 {
	n, err := strconv.ParseUint(text, 0, 64)
	if err != nil {
		r.fail("a number in place of " + text)
	}
	return n
}

func (r *reader) postfix(e expr) expr {
	switch {
	case r.peek() == "(":
		return r.postfix(r.call(e, ""))
	case r.accept("["):
		high := int(r.integer(r.next()))
		r.expect(":")
		low := int(r.integer(r.next()))
		r.expect("]")
		bits := &slice{low: low}
		part := &value{object: bits}
		return r.postfix(func(s *scope) *value {
			bits.whole = e(s)
			part.num = bits.whole.shiftRight(low).resize(high - low + 1)
			return part
		})
	case r.accept(".", "hit"):
		return e // Applying a table yields that.
	case r.accept(".", "lookahead"):
		ahead := r.typeArgs()[0].make()
		r.expect("(", ")")
		return r.postfix(func(s *scope) *value {
			e(s).object.call("lookahead", []*value{ahead})
			return ahead
		})
	case r.accept("."):
		name := r.next()
		if r.peek() == "(" {
			return r.postfix(r.call(e, name))
		}
		var record, field *value
		return r.postfix(func(s *scope) *value {
			if v := e(s); v != record {
				record, field = v, v.field(name)
			}
			return field
		})
	}
	return e
}

// slice remembers where some bits came from, so that they can be assigned.
type slice struct {
	whole *value
	low   int
}

func (p *slice) call(_ string, args []*value) num {
	old := args[0].num
	changed := operate("^", old, args[1].resize(old.bits)).shiftLeft(p.low)
	p.whole.num = operate("^", p.whole.num, changed)
	return num{}
}

func (r *reader) call(callee expr, method string) expr {
	r.expect("(")
	args, result := r.exprs(")"), &value{}
	return func(s *scope) *value {
		v := callee(s)
		if p, ok := v.object.(*programmable); ok {
			return p.instantiate(p.name)
		}
		switch method {
		case "isValid":
			result.num = truth(v.valid)
		case "setValid":
			v.valid = true
		case "setInvalid":
			v.reset()
		default:
			result.num = v.object.call(method, args(s))
		}
		return result
	}
}

// keyset reads what a select or a constant entry compares its keys with.
func (r *reader) keyset() func(s *scope, keys []*value) bool {
	type pattern struct {
		key         int
		value, mask expr
	}
	var patterns []pattern
	key := 0
	read := func() {
		if key++; r.accept("_") || r.accept("default") {
			return
		}
		p := pattern{key: key - 1, value: r.expr()}
		if r.accept("&&&") {
			p.mask = r.expr()
		}
		patterns = append(patterns, p)
	}
	if r.accept("(") {
		r.list(")", read)
	} else {
		read()
	}
	return func(s *scope, keys []*value) bool {
		for _, p := range patterns {
			if differ := keys[p.key].lo ^ p.value(s).lo; differ != 0 && (p.mask == nil || differ&p.mask(s).lo != 0) {
				return false
			}
		}
		return true
	}
}

func (r *reader) isType(at int) bool {
	name := r.peekAt(at)
	return name == "bit" || name == "int" || name == "varbit" || r.types[name] != nil
}

func (r *reader) typ() *typ {
	if !r.isType(0) {
		r.fail("a type")
	}
	name := r.next()
	if t := r.types[name]; t != nil {
		return t
	}
	r.expect("<")
	width := int(r.integer(r.next()))
	r.expect(">")
	if name == "varbit" {
		return &typ{}
	}
	return &typ{bits: width, signed: name == "int"}
}

func (r *reader) typeArgs() []*typ {
	var list []*typ
	if r.accept("<") {
		r.list(">", func() { list = append(list, r.typ()) })
	}
	return list
}
