package tree

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"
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
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	var doc, next yaml.Node
	if err := decoder.Decode(&doc); errors.Is(err, io.EOF) {
		return &yaml.Node{Kind: yaml.MappingNode}, nil
	} else if err != nil {
		return nil, errors.New(strings.TrimPrefix(err.Error(), "yaml: "))
	}
	if err := decoder.Decode(&next); !errors.Is(err, io.EOF) && (err != nil || !isNull(next.Content[0])) {
		return nil, errors.New("there is more than one YAML document")
	}
	return doc.Content[0], nil
}

func isNull(doc *yaml.Node) bool { return doc.Kind == yaml.ScalarNode && doc.Tag == "!!null" }

type jsonParser struct {
	*json.Decoder
	text []byte
	// line is the line of the byte at offset.
	line, offset int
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
	if err != nil {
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
