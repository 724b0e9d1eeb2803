package interp

import (
	"fmt"
	"io/fs"
	"regexp"
	"slices"
	"strings"
)

type token struct{ text, place string }

var (
	comments = regexp.MustCompile(`(?s)//[^\n]*|/\*.*?\*/`)
	// ">>" is two tokens, since it also closes two lists of type arguments.
	tokenPattern = regexp.MustCompile(`"[^"]*"|\w+|&&&|\|\+\||\|-\||\+\+|\.\.|&&|\|\||<<|[<>=!]=|\S`)
)

// lexer does the preprocessor's work too: includes, flags, and #ifdef.
type lexer struct {
	files   fs.FS
	defined []string
	tokens  []token
	// active has an element for each open #ifdef.
	active []bool
}

func (l *lexer) include(name string) {
	text, err := fs.ReadFile(l.files, name)
	if err != nil {
		panic(err)
	}
	l.scan(name, string(text))
}

func (l *lexer) scan(name, text string) {
	text = comments.ReplaceAllStringFunc(text, func(c string) string { return " " + strings.Repeat("\n", strings.Count(c, "\n")) })
	for i, line := range strings.Split(text, "\n") {
		place := fmt.Sprintf("%s:%d", name, i+1)
		words := tokenPattern.FindAllString(line, -1)
		if len(words) > 1 && words[0] == "#" {
			l.directive(place, words[1], words[len(words)-1])
		} else if !slices.Contains(l.active, false) {
			for _, word := range words {
				l.tokens = append(l.tokens, token{word, place})
			}
		}
	}
}

func (l *lexer) directive(place, name, argument string) {
	switch last := len(l.active) - 1; {
	case name == "ifdef" || name == "ifndef":
		l.active = append(l.active, slices.Contains(l.defined, argument) == (name == "ifdef"))
	case name == "else" && last >= 0:
		l.active[last] = !l.active[last]
	case name == "endif" && last >= 0:
		l.active = l.active[:last]
	case slices.Contains(l.active, false):
	case name == "include" && argument == ">": // The architecture, which is built in.
	case name == "include":
		l.include(strings.Trim(argument, `"`))
	default:
		panic(fmt.Errorf("%s: unexpected #%s", place, name))
	}
}

// reader turns tokens straight into closures.
type reader struct {
	tokens []token
	types  map[string]*typ
}

func (r *reader) peekAt(n int) string {
	if n >= len(r.tokens) {
		return ""
	}
	return r.tokens[n].text
}

func (r *reader) peek() string { return r.peekAt(0) }

func (r *reader) next() string {
	if len(r.tokens) == 0 {
		r.fail("more")
	}
	text := r.peek()
	r.tokens = r.tokens[1:]
	return text
}

func (r *reader) accept(texts ...string) bool {
	for i, text := range texts {
		if r.peekAt(i) != text {
			return false
		}
	}
	r.tokens = r.tokens[len(texts):]
	return true
}

func (r *reader) expect(texts ...string) {
	if !r.accept(texts...) {
		r.fail(strings.Join(texts, " "))
	}
}

func (r *reader) fail(wanted string) {
	if len(r.tokens) == 0 {
		panic(fmt.Errorf("expected %s at the end of the program", wanted))
	}
	panic(fmt.Errorf("%s: expected %s, found %s", r.tokens[0].place, wanted, r.peek()))
}

// list reads items, with or without commas, up to and including end.
func (r *reader) list(end string, item func()) {
	for r.skipAnnotations(); !r.accept(end); r.skipAnnotations() {
		item()
		r.accept(",")
	}
}

func (r *reader) skipAnnotations() {
	for r.accept("@") {
		r.next()
		if r.accept("(") {
			r.list(")", func() { r.next() })
		}
	}
}
