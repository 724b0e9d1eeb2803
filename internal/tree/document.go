package tree

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/nosd-router/nosd/internal/input"
)

// JSON and YAML are both read into a yaml.Node, which keeps the order of
// members and the line of each.

// maxNesting is well above the depth of the schema.
const maxNesting = 64

// bareTag marks a number or a boolean of JSON, which cannot stand for a string
// as a plain scalar of YAML can.
const bareTag = "!bare"

// parseDocument reads JSON, or YAML if the text does not open like JSON.
func parseDocument(text []byte) (*yaml.Node, error) {
	if rest, ok := bytes.CutPrefix(bytes.TrimSpace(text), []byte("{")); ok && bytes.HasPrefix(bytes.TrimSpace(rest), []byte(`"`)) {
		return parseJSON(text)
	}
	if err := input.CheckYAML(string(text), 2*maxNodes); err != nil {
		return nil, err
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	var doc, next yaml.Node
	if err := decoder.Decode(&doc); errors.Is(err, io.EOF) {
		return &yaml.Node{Kind: yaml.MappingNode}, nil
	} else if err != nil {
		return nil, explainYAML(text, err)
	}
	if err := decoder.Decode(&next); !errors.Is(err, io.EOF) && (err != nil || !isNull(next.Content[0])) {
		return nil, errors.New("there is more than one YAML document")
	}
	return doc.Content[0], nil
}

// yamlSlips are what often breaks YAML, and its parser does not name.
var yamlSlips = []struct {
	pattern *regexp.Regexp
	name    string
}{
	{regexp.MustCompile(`(?m)^ *\t`), "is indented with a tab, where YAML needs spaces"},
	{regexp.MustCompile(`(?m)(^ *|:|-)\x{a0}`), "has a no-break space"},
	{regexp.MustCompile("(?m)^```"), "is a Markdown fence"},
	{regexp.MustCompile(`(?m)^[ \t]*/[/*]`), "is a comment that neither JSON nor YAML has"},
}

func explainYAML(text []byte, err error) error {
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	// The parser would quote the name, which may be a password.
	if strings.Contains(message, "unknown anchor") {
		return errors.New("an alias has no anchor; a value that starts with * must be in quotes")
	}
	for _, slip := range yamlSlips {
		if at := slip.pattern.FindIndex(text); at != nil {
			return fmt.Errorf("%s; line %d %s", message, 1+bytes.Count(text[:at[0]], []byte("\n")), slip.name)
		}
	}
	return errors.New(message)
}

func isNull(doc *yaml.Node) bool { return doc.Kind == yaml.ScalarNode && doc.Tag == "!!null" }

type jsonParser struct {
	*json.Decoder
	text []byte
	// line is the line of the byte at offset.
	line, offset int
	tokens       int
}

func parseJSON(text []byte) (*yaml.Node, error) {
	p := jsonParser{Decoder: json.NewDecoder(bytes.NewReader(text)), text: text, line: 1}
	p.UseNumber()
	doc, err := p.value(0)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err == nil {
		if _, more := p.Token(); !errors.Is(more, io.EOF) {
			err = errors.New("there is more after the end of the value")
		}
	}
	if errors.Is(err, errTooLarge) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("line %d: not valid JSON: %w", p.currentLine(), err)
	}
	return doc, nil
}

func (p *jsonParser) currentLine() int {
	offset := int(p.InputOffset())
	p.line += bytes.Count(p.text[p.offset:offset], []byte("\n"))
	p.offset = offset
	return p.line
}

func (p *jsonParser) value(depth int) (*yaml.Node, error) {
	token, err := p.Token()
	if err != nil {
		return nil, err
	}
	// A node is at most a name and a value.
	if p.tokens++; p.tokens > 2*maxNodes {
		return nil, errTooLarge
	}
	doc := &yaml.Node{Kind: yaml.ScalarNode, Line: p.currentLine()}
	switch token := token.(type) {
	case nil:
		doc.Tag = "!!null"
	case string:
		doc.Tag, doc.Value = "!!str", token
	case json.Delim:
		doc.Kind = yaml.MappingNode
		if token == '[' {
			doc.Kind = yaml.SequenceNode
		}
		return doc, p.contents(doc, depth)
	default:
		doc.Tag, doc.Value = bareTag, fmt.Sprint(token)
	}
	return doc, nil
}

// contents reads the rest of an object or an array.
func (p *jsonParser) contents(doc *yaml.Node, depth int) error {
	if depth == maxNesting {
		return fmt.Errorf("nested more than %d deep", maxNesting)
	}
	for p.More() {
		item, err := p.value(depth + 1)
		if err != nil {
			return err
		}
		doc.Content = append(doc.Content, item)
	}
	_, err := p.Token()
	return err
}
