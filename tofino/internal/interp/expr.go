package interp

import (
	"strconv"
	"strings"
	"unicode"
)

// expr yields a variable, if it names one, so that it can be assigned.
type expr func(*scope) *value

func computed(f func(*scope) value) expr {
	return func(s *scope) *value { return new(f(s)) }
}

func evaluate(s *scope, list []expr) []*value {
	values := make([]*value, len(list))
	for i, e := range list {
		values[i] = e(s)
	}
	return values
}

// In P4, unlike C, the bitwise operators bind tighter than comparisons.
var precedence = map[string]int{
	"||": 1, "&&": 2, "==": 3, "!=": 3, "<": 4, ">": 4, "<=": 4, ">=": 4, "|": 5, "^": 6, "&": 7,
	"<<": 8, ">>": 8, "++": 9, "+": 9, "-": 9, "|+|": 9, "|-|": 9, "*": 10,
}

func (r *reader) expr() expr { return r.binary(1) }

func (r *reader) exprs(end string) []expr {
	var list []expr
	r.list(end, func() {
		if r.peekAt(1) == "=" { // A named argument, which must be in its place.
			r.tokens = r.tokens[2:]
		}
		list = append(list, r.expr())
	})
	return list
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
		left = computed(func(s *scope) value {
			switch op {
			case "&&":
				return truth(a(s).lo != 0 && b(s).lo != 0)
			case "||":
				return truth(a(s).lo != 0 || b(s).lo != 0)
			}
			return operate(op, *a(s), *b(s))
		})
	}
}

func (r *reader) unary() expr {
	switch {
	case r.accept("!"), r.accept("~"):
		e := r.unary()
		return computed(func(s *scope) value { return operate("^", *e(s), value{hi: 1<<64 - 1, lo: 1<<64 - 1}) })
	case r.peek() == "(" && r.isType(1):
		r.next()
		t := r.typ()
		r.expect(")")
		e := r.unary()
		return computed(func(s *scope) value {
			v := t.zero()
			v.assign(*e(s))
			return v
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
		items := r.exprs("}")
		return computed(func(s *scope) (list value) {
			for _, item := range evaluate(s, items) {
				list.fields = append(list.fields, *item)
			}
			return list
		})
	case unicode.IsDigit(rune(text[0])):
		width := 0
		if prefix, digits, sized := strings.Cut(text, "w"); sized {
			width, text = int(r.integer(prefix)), digits
		}
		v := number(r.integer(text), width)
		return func(*scope) *value { return &v }
	default:
		return func(s *scope) *value { return s.find(text) }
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
		return r.postfix(computed(func(s *scope) value {
			whole := e(s)
			part := whole.shiftRight(low).resize(high - low + 1)
			part.object = slice{whole, low}
			return part
		}))
	case r.accept("."):
		name := r.next()
		if r.peek() == "(" || r.peek() == "<" && r.isType(1) {
			return r.postfix(r.call(e, name))
		}
		return r.postfix(func(s *scope) *value { return e(s).field(name) })
	}
	return e
}

// slice remembers where some bits came from, so that they can be assigned.
type slice struct {
	whole *value
	low   int
}

func (p slice) call(_ string, _ []*typ, args []*value) value {
	changed := operate("^", *args[0], *args[1]).shiftLeft(p.low)
	p.whole.assign(operate("^", *p.whole, changed))
	return value{}
}

func (r *reader) call(callee expr, method string) expr {
	typeArgs := r.typeArgs()
	r.expect("(")
	args := r.exprs(")")
	return computed(func(s *scope) value {
		switch v := callee(s); method {
		case "isValid":
			return truth(v.valid)
		case "setValid":
			v.valid = true
		case "setInvalid":
			*v = v.typ.zero()
		default:
			return v.object.call(method, typeArgs, evaluate(s, args))
		}
		return value{}
	})
}

// keyset reads what a select or a constant entry compares its keys with.
func (r *reader) keyset() func(s *scope, keys []*value) bool {
	var tests []func(*scope, value) bool
	if r.accept("(") {
		r.list(")", func() { tests = append(tests, r.pattern()) })
	} else {
		tests = append(tests, r.pattern())
	}
	return func(s *scope, keys []*value) bool {
		for i, test := range tests {
			if !test(s, *keys[i]) {
				return false
			}
		}
		return true
	}
}

func (r *reader) pattern() func(*scope, value) bool {
	if r.accept("_") || r.accept("default") {
		return func(*scope, value) bool { return true }
	}
	first := r.expr()
	switch {
	case r.accept("&&&"):
		mask := r.expr()
		return func(s *scope, key value) bool {
			differ := operate("&", operate("^", key, *first(s)), *mask(s))
			return differ.hi|differ.lo == 0
		}
	case r.accept(".."):
		last := r.expr()
		return func(s *scope, key value) bool { return first(s).lo <= key.lo && key.lo <= last(s).lo }
	}
	return func(s *scope, key value) bool { return operate("==", key, *first(s)).lo != 0 }
}

func (r *reader) isType(at int) bool {
	name := r.peekAt(at)
	return name == "bit" || name == "varbit" || r.types[name] != nil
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
	return &typ{bits: width}
}

func (r *reader) typeArgs() []*typ {
	var list []*typ
	if r.accept("<") {
		r.list(">", func() { list = append(list, r.typ()) })
	}
	return list
}
