package tree

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"strconv"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"go.yaml.in/yaml/v3"
)

// Style is a way of writing JSON.
type Style uint8

// The styles. Only Stored shows secrets.
const (
	// Plain has no module names, and 64-bit numbers as numbers.
	Plain Style = iota
	// IETF follows RFC 7951.
	IETF
	// Stored is IETF with the secrets in it.
	Stored
)

// JSON returns n as compact JSON.
func (n *Node) JSON(style Style) []byte { return n.appendJSON(nil, style, "") }

// appendJSON qualifies the members of n that are not in module.
func (n *Node) appendJSON(b []byte, style Style, module string) []byte {
	if n.Schema.IsLeaf() {
		return appendValue(b, n.Value, style)
	}
	brackets := "{}"
	if n.isList() {
		brackets = "[]"
	}
	b = append(b, brackets[0])
	for i, child := range n.children {
		if i > 0 {
			b = append(b, ',')
		}
		if child.Key != nil {
			b = child.appendJSON(b, style, module)
			continue
		}
		b = append(b, '"')
		if style != Plain && child.Schema.Module != module {
			b = append(append(b, child.Schema.Module...), ':')
		}
		b = append(append(b, child.Schema.Name...), '"', ':')
		b = child.appendJSON(b, style, child.Schema.Module)
	}
	return append(b, brackets[1])
}

func appendValue(b []byte, value any, style Style) []byte {
	switch v := value.(type) {
	case []any:
		b = append(b, '[')
		for i, element := range v {
			if i > 0 {
				b = append(b, ',')
			}
			b = appendValue(b, element, style)
		}
		return append(b, ']')
	case string:
		return appendString(b, v)
	case Secret:
		if style == Stored {
			return appendString(b, string(v))
		}
		return strconv.AppendQuote(b, Hidden)
	case Enum:
		if style != Plain && v.Module != "" {
			return strconv.AppendQuote(b, v.Module+":"+v.Name)
		}
		return strconv.AppendQuote(b, v.Name)
	case int64, uint64, float64:
		if style != Plain {
			return strconv.AppendQuote(b, Text(v))
		}
	}
	return append(b, Text(value)...)
}

func appendString(b []byte, s string) []byte {
	quoted, _ := json.Marshal(s) // Every string can be marshalled.
	return append(b, quoted...)
}

// YAML turns JSON into YAML that has the members in the same order.
func YAML(text []byte) ([]byte, error) {
	doc, err := parseJSON(text)
	if err != nil {
		return nil, err
	}
	untag(doc)
	var b bytes.Buffer
	encoder := yaml.NewEncoder(&b)
	encoder.SetIndent(2)
	err = errors.Join(encoder.Encode(doc), encoder.Close())
	return b.Bytes(), err
}

func untag(doc *yaml.Node) {
	if doc.Tag == bareTag {
		doc.Tag = ""
	}
	for _, child := range doc.Content {
		untag(child)
	}
}

// TypedValue returns n as a gNMI value. For PROTO it must be a leaf.
func (n *Node) TypedValue(encoding gpb.Encoding) *gpb.TypedValue {
	switch encoding {
	case gpb.Encoding_JSON:
		return &gpb.TypedValue{Value: &gpb.TypedValue_JsonVal{JsonVal: n.JSON(Plain)}}
	case gpb.Encoding_JSON_IETF:
		return &gpb.TypedValue{Value: &gpb.TypedValue_JsonIetfVal{JsonIetfVal: n.JSON(IETF)}}
	}
	return scalarValue(n.Value)
}

func scalarValue(value any) *gpb.TypedValue {
	switch v := reflect.ValueOf(value); {
	case v.CanUint():
		return &gpb.TypedValue{Value: &gpb.TypedValue_UintVal{UintVal: v.Uint()}}
	case v.CanInt():
		return &gpb.TypedValue{Value: &gpb.TypedValue_IntVal{IntVal: v.Int()}}
	case v.CanFloat():
		return &gpb.TypedValue{Value: &gpb.TypedValue_DoubleVal{DoubleVal: v.Float()}}
	case v.Kind() == reflect.Bool:
		return &gpb.TypedValue{Value: &gpb.TypedValue_BoolVal{BoolVal: v.Bool()}}
	case v.Kind() == reflect.Slice:
		list := &gpb.ScalarArray{}
		for _, element := range value.([]any) {
			list.Element = append(list.Element, scalarValue(element))
		}
		return &gpb.TypedValue{Value: &gpb.TypedValue_LeaflistVal{LeaflistVal: list}}
	}
	return &gpb.TypedValue{Value: &gpb.TypedValue_StringVal{StringVal: Text(value)}}
}
