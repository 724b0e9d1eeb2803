package tree

import (
	"fmt"
	"regexp"
	"strings"
)

// reference is the path of a leafref.
type reference struct {
	// up is the number of ancestors to climb from the leaf, or 0 to start at the
	// root.
	up     int
	down   []referenceStep
	target *Schema
}

type referenceStep struct {
	schema *Schema
	// equals, if set, selects the entry whose only key has the value of another leaf.
	equals *reference
}

var referenceElement = regexp.MustCompile(`^/*([^/\[]+)(?:\[[^=]+=\s*current\(\)/([^\]]+)\])?`)

func parseReference(leaf *Schema, path string) (*reference, error) {
	r := &reference{target: leaf}
	for strings.HasPrefix(path, "/") && r.target.Parent != nil {
		r.target = r.target.Parent
	}
	for rest := path; rest != ""; {
		match := referenceElement.FindStringSubmatch(rest)
		if match == nil {
			return nil, fmt.Errorf("cannot parse the leafref %q", path)
		}
		rest = rest[len(match[0]):]
		if _, name := splitName(match[1]); name == ".." {
			r.up, r.target = r.up+1, r.target.Parent
		} else {
			r.target = r.target.byName[name]
			r.down = append(r.down, referenceStep{schema: r.target})
		}
		if r.target == nil {
			return nil, fmt.Errorf("the leafref %q leads nowhere", path)
		}
		if match[2] != "" {
			equals, err := parseReference(leaf, match[2])
			if err != nil {
				return nil, err
			}
			r.down[len(r.down)-1].equals = equals
		}
	}
	return r, nil
}

// origin returns the node that r starts from, given the ancestors of its leaf.
func (r *reference) origin(ancestors []*Node) *Node {
	if r.up == 0 {
		return ancestors[0]
	}
	return ancestors[len(ancestors)-r.up]
}

// path returns where r leads from its origin, and whether that is the same for
// every leaf.
func (r *reference) path(ancestors []*Node) (path Path, fixed bool) {
	fixed = true
	for _, step := range r.down {
		path = append(path, Step{Schema: step.schema})
		if step.equals == nil {
			continue
		}
		key := []string{""}
		for text := range step.equals.values(ancestors) {
			key[0] = text
		}
		path[len(path)-1].Key, fixed = key, false
	}
	return path, fixed
}

// values returns the values that r may have.
func (r *reference) values(ancestors []*Node) map[string]bool {
	values := map[string]bool{}
	path, _ := r.path(ancestors)
	r.origin(ancestors).Walk(path, func(_ Path, leaf *Node) { values[Text(leaf.Value)] = true })
	return values
}
