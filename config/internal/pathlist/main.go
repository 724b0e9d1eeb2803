// Pathlist writes the page that lists every supported path, from the schema.
package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/nosd-router/nosd/internal/tree"
)

const preface = `<!-- Generated from config/yang by "go generate ./config/model". DO NOT EDIT. -->

# Supported paths

These are all the leaves that nosd has. Any other is an error, in a file and in gNMI.

Each heading is a path, with the keys of its lists in brackets. A leaf under ` + "`config`" + ` is also under ` + "`state`" + `, where it has the value in force. A module's name stands before a node where RFC 7951 puts it; nosd takes names with or without. A leaf-list ends in ` + "`[]`" + `.
`

func main() {
	if err := os.WriteFile(os.Args[1], []byte(page()), 0o644); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func page() string {
	var b strings.Builder
	b.WriteString(preface)
	for _, top := range tree.Root().Children {
		fmt.Fprintf(&b, "\n## %s\n", top.Name)
		top.Each(func(s *tree.Schema) {
			if rows := rowsOf(s); len(rows) > 0 && !inConfigOrState(s) {
				fmt.Fprintf(&b, "\n**`%s`**", qualified(s))
				if about := description(s); about != "" {
					b.WriteString(": " + about)
				}
				b.WriteString("\n\n| leaf | values | default | meaning |\n|---|---|---|---|\n" + strings.Join(rows, ""))
			}
		})
	}
	return b.String()
}

func inConfigOrState(s *tree.Schema) bool {
	return s != nil && (s.Kind == tree.Container && (s.Name == "config" || s.Name == "state") || inConfigOrState(s.Parent))
}

// rowsOf lists what is under the config and state of s, but for the mirrors.
func rowsOf(s *tree.Schema) (rows []string) {
	config := s.Child("config")
	for _, container := range []*tree.Schema{config, s.Child("state")} {
		if container == nil {
			continue
		}
		container.Each(func(leaf *tree.Schema) {
			if mirror := leaf.Parent != config && leaf.Parent == container && config != nil && config.Child(leaf.Name) != nil; leaf.IsLeaf() && !mirror {
				rows = append(rows, row(strings.TrimPrefix(qualified(leaf), qualified(s)+"/"), leaf))
			}
		})
	}
	return rows
}

func row(name string, leaf *tree.Schema) string {
	values, fallback := leaf.Values(), ""
	if leaf.Kind == tree.LeafList {
		name += "[]"
	}
	if units := leaf.Units(); units != "" {
		values += " (" + units + ")"
	}
	if leaf.Default != nil {
		fallback = tree.Text(leaf.Default)
	} else if leaf.Entry.Mandatory.Value() {
		fallback = "required"
	}
	return fmt.Sprintf("| `%s` | %s | %s | %s |\n", name, escape(values), fallback, description(leaf))
}

func description(s *tree.Schema) string {
	return escape(strings.Join(strings.Fields(s.Entry.Description), " "))
}

var escape = strings.NewReplacer("|", `\|`, "<", "&lt;", "*", `\*`, `\`, `\\`, "[", `\[`).Replace

func qualified(s *tree.Schema) string {
	if s.Parent == nil {
		return ""
	}
	name := s.Name
	if s.Module != s.Parent.Module {
		name = s.Module + ":" + name
	}
	for _, key := range s.Keys {
		name += "[" + key.Name + "]"
	}
	return qualified(s.Parent) + "/" + name
}
