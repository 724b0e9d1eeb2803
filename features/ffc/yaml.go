package ffc

import (
	"errors"
	"fmt"

	"go.yaml.in/yaml/v3"

	"github.com/nosd-router/nosd/features/ffc/internal/strictyaml"
)

// yamlFile is the YAML form. One file may hold both the topology and the demands.
type yamlFile[L, D any] struct {
	Unit    Unit     `yaml:"unit"`
	Nodes   []string `yaml:"nodes"`
	Links   []L      `yaml:"links"`
	Demands []D      `yaml:"demands"`
}

type yamlLink struct {
	Src      string  `yaml:"src"`
	Dst      string  `yaml:"dst"`
	Capacity float64 `yaml:"capacity"`
	Cost     float64 `yaml:"cost"`
	Directed bool    `yaml:"directed"`
}

type yamlDemand struct {
	Src      string   `yaml:"src"`
	Dst      string   `yaml:"dst"`
	Demand   *float64 `yaml:"demand"`
	Priority int      `yaml:"priority"`
}

// parseYAML returns the file's values, and its nodes for their line numbers.
func parseYAML(text string) (values yamlFile[*yamlLink, *yamlDemand], places yamlFile[yaml.Node, yaml.Node], err error) {
	const shape = "links: [{src, dst, capacity}] and demands: [{src, dst, demand}], with plain numbers"
	if err := strictyaml.Decode(text, &values, shape); err != nil {
		return values, places, err
	}
	return values, places, firstError(yaml.Unmarshal([]byte(text), &places), values.Unit.validate())
}

func (b *builder) yamlTopology(text string) error {
	f, places, err := parseYAML(text)
	if err != nil {
		return err
	}
	b.Unit = f.Unit
	for _, name := range f.Nodes {
		if err := b.addNode(name); err != nil {
			return fmt.Errorf("nodes: %w", err)
		}
	}
	for i, l := range f.Links {
		if err := b.yamlLink(l, len(f.Nodes) > 0); err != nil {
			return fmt.Errorf("line %d: %w", places.Links[i].Line, err)
		}
	}
	return nil
}

// yamlLink adds a link, and its ends too unless the file lists its nodes.
func (b *builder) yamlLink(l *yamlLink, nodesListed bool) error {
	if l == nil {
		return errors.New("the link is empty")
	}
	for _, name := range []string{l.Src, l.Dst} {
		_, err := b.node(name)
		if err != nil && !nodesListed {
			err = b.addNode(name)
		}
		if err != nil {
			return err
		}
	}
	return b.addLink(Link{Hop{l.Src, l.Dst}, l.Capacity, l.Cost}, l.Directed)
}

func (b *builder) yamlDemands(text string) error {
	f, places, err := parseYAML(text)
	if err != nil {
		return err
	}
	for i, d := range f.Demands {
		err := errors.New("demand is missing")
		if d != nil && d.Demand != nil {
			err = b.addDemand(Demand{FlowID{d.Src, d.Dst, d.Priority}, *d.Demand})
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", places.Demands[i].Line, err)
		}
	}
	return b.useUnit(f.Unit)
}
