package ffc

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/nosd-router/nosd/internal/input"
)

type graphmlElement struct {
	ID       string `xml:"id,attr"`
	Source   string `xml:"source,attr"`
	Target   string `xml:"target,attr"`
	Directed string `xml:"directed,attr"`
	Data     []struct {
		Key   string `xml:"key,attr"`
		Value string `xml:",chardata"`
	} `xml:"data"`
}

type graphmlFile struct {
	XMLName xml.Name `xml:"graphml"`
	Keys    []struct {
		ID      string `xml:"id,attr"`
		For     string `xml:"for,attr"`
		Name    string `xml:"attr.name,attr"`
		Default string `xml:"default"`
	} `xml:"key"`
	Graphs []struct {
		EdgeDefault string           `xml:"edgedefault,attr"`
		Nodes       []graphmlElement `xml:"node"`
		Edges       []graphmlElement `xml:"edge"`
	} `xml:"graph"`
}

// attribute returns the value of the named attribute of a node or an edge, or "".
func (f *graphmlFile) attribute(kind string, e graphmlElement, name string) string {
	value := ""
	for _, key := range f.Keys {
		if !strings.EqualFold(key.Name, name) || key.For != kind && key.For != "all" && key.For != "" {
			continue
		}
		value = cmp.Or(value, key.Default)
		for _, data := range e.Data {
			if data.Key == key.ID {
				return strings.TrimSpace(data.Value)
			}
		}
	}
	return strings.TrimSpace(value)
}

func (b *builder) graphmlTopology(text string) error {
	if err := input.CheckItems(text, 1_000_000, "<", "="); err != nil {
		return err
	}
	var f graphmlFile
	decoder := xml.NewDecoder(strings.NewReader(text))
	// The text is UTF-8 by now, whatever its declaration still says.
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	if err := decoder.Decode(&f); err != nil {
		return fmt.Errorf("not GraphML: %w", err)
	}
	const maxKeys = 1000
	if len(f.Graphs) != 1 || len(f.Keys) > maxKeys {
		return fmt.Errorf("%d graphs and %d keys, want one graph and at most %d keys", len(f.Graphs), len(f.Keys), maxKeys)
	}
	names, err := b.graphmlNodes(&f)
	if err != nil {
		return err
	}
	for i, e := range f.Graphs[0].Edges {
		if err := b.graphmlEdge(&f, e, Hop{names[e.Source], names[e.Target]}); err != nil {
			return fmt.Errorf("edge %d, from %.40q to %.40q: %w", i+1, e.Source, e.Target, err)
		}
	}
	return nil
}

// graphmlNodes adds the nodes and returns their names by id. The Topology Zoo
// repeats labels, so a repeated one becomes "label#id".
func (b *builder) graphmlNodes(f *graphmlFile) (map[string]string, error) {
	nodes := f.Graphs[0].Nodes
	if len(nodes) > maxNodes {
		return nil, fmt.Errorf("more than %d nodes", maxNodes)
	}
	label := func(n graphmlElement) string { return cmp.Or(f.attribute("node", n, "label"), n.ID) }
	uses, names := map[string]int{}, map[string]string{}
	for _, n := range nodes {
		uses[label(n)]++
	}
	for i, n := range nodes {
		if names[n.ID] != "" {
			return nil, fmt.Errorf("node %d: id %.40q is used twice", i+1, n.ID)
		}
		if names[n.ID] = label(n); uses[label(n)] > 1 {
			names[n.ID] += "#" + n.ID
		}
		if err := b.addNode(names[n.ID]); err != nil {
			return nil, fmt.Errorf("node %d: %w", i+1, err)
		}
	}
	if len(uses) < len(nodes) {
		b.Notes = append(b.Notes, "nodes that share a label are called label#id")
	}
	for id, name := range names {
		b.names[id] = cmp.Or(b.names[id], name)
	}
	return names, nil
}

func (b *builder) graphmlEdge(f *graphmlFile, e graphmlElement, hop Hop) error {
	if hop.Src == "" || hop.Dst == "" {
		return errors.New("no node has that id")
	}
	if hop.Src == hop.Dst {
		b.loops++
		return nil
	}
	speed := f.attribute("edge", e, "LinkSpeedRaw")
	if speed != "" {
		b.Unit = "bps"
	}
	capacity, capacityErr := parseAmount("capacity", cmp.Or(speed, f.attribute("edge", e, "capacity"), f.attribute("edge", e, "bandwidth"), "0"))
	cost, costErr := parseAmount("weight", cmp.Or(f.attribute("edge", e, "weight"), "1"))
	if err := firstError(capacityErr, costErr); err != nil {
		return err
	}
	directed := e.Directed == "true" || e.Directed == "" && f.Graphs[0].EdgeDefault == "directed"
	return b.addLink(Link{hop, capacity, cost}, directed)
}
