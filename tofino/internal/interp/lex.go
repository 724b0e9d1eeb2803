package interp

import (
	"fmt"
	"io/fs"
	"regexp"
	"strings"
)

type token struct{ text, place string }

var (
	comments = regexp.MustCompile(`(?s)//[^\n]*|/\*.*?\*/`)
	// ">>" is two tokens, since it also closes two lists of type arguments.
	tokenPattern = regexp.MustCompile(`"[^"]*"|\w+|&&&|\|\+\||\|-\||&&|\|\||<<|[<>=!]=|\S`)
)

// scan splits a file into tokens. Of the preprocessor it knows only #include.
func scan(files fs.FS, name string) (tokens []token) {
	source, err := fs.ReadFile(files, name)
	if err != nil {
		panic(err)
	}
	text := comments.ReplaceAllStringFunc(string(source), func(c string) string {
		return " " + strings.Repeat("\n", strings.Count(c, "\n"))
	})
	for i, line := range strings.Split(text, "\n") {
		words := tokenPattern.FindAllString(line, -1)
		switch {
		case strings.HasPrefix(line, "#include <"): // The architecture, which is built in.
		case strings.HasPrefix(line, "#include "):
			tokens = append(tokens, scan(files, strings.Trim(words[2], `"`))...)
		default:
			place := fmt.Sprintf("%s:%d", name, i+1)
			for _, word := range words {
				tokens = append(tokens, token{word, place})
			}
		}
	}
	return tokens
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
