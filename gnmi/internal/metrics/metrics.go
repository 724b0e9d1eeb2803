// Package metrics serves the state tree to Prometheus. A metric is a leaf, and
// its labels are the keys on the way to it, so that metrics and gNMI never
// disagree.
package metrics

import (
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/nosd-router/nosd/internal/tree"
)

// maxScrapes is how many scrapes may run at once.
const maxScrapes = 4

// Handler serves the metrics of the trees that read returns.
func Handler(read func([]tree.Path) *tree.Node) http.Handler {
	c := &collector{read: read, metrics: slices.Concat(core(), counters("features"), counters("plugins"))}
	for _, m := range c.metrics {
		c.paths = append(c.paths, m.path)
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(c, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes, ErrorHandling: promhttp.ContinueOnError})
}

// metric is a family of series.
type metric struct {
	name, help string
	labels     []string

	path tree.Path
	// labelled lists the steps of path whose keys are labels.
	labelled []int
	// beside names the leaves, beside the metric's own, that are labels too.
	beside []string
	value  valuer
	desc   *prometheus.Desc
}

// A valuer turns a leaf's value into a sample.
type valuer func(any) float64

func number(value any) float64 {
	switch v := reflect.ValueOf(value); {
	case v.CanUint():
		return float64(v.Uint())
	case v.CanInt():
		return float64(v.Int())
	case v.CanFloat():
		return v.Float()
	}
	return is("true")(value)
}

func is(text string) valuer {
	return func(value any) float64 {
		if tree.Text(value) == text {
			return 1
		}
		return 0
	}
}

func seconds(nanoseconds any) float64 { return number(nanoseconds) / 1e9 }

func present(any) float64 { return 1 }

// define makes a metric of the leaf at a path. Each key on the way is a label,
// except in the lists of which there is only one entry.
func define(name, help, path string, value valuer, beside ...string) *metric {
	paths, err := tree.Parse(path)
	if err != nil {
		panic(fmt.Sprintf("the metric %s: %v", name, err))
	}
	m := &metric{name: "nosd_" + name, help: help, path: paths[0], value: value, beside: beside}
	for i, step := range m.path {
		if s := step.Schema; s.Kind == tree.List && s.Name != "network-instance" && s.Name != "protocol" {
			m.labelled = append(m.labelled, i)
			for _, key := range s.Keys {
				m.labels = append(m.labels, labelOf(key))
			}
		}
	}
	for _, leaf := range beside {
		m.labels = append(m.labels, snake(leaf))
	}
	m.desc = prometheus.NewDesc(m.name, help, m.labels, nil)
	return m
}

// labelOf names a label after its list, if the list has only one key and that
// key's own name says little.
func labelOf(key *tree.Schema) string {
	list := key.Parent
	if len(list.Keys) == 1 && (key.Name == "name" || key.Name == "id" || key.Name == "index" || strings.HasPrefix(key.Name, list.Name)) {
		return snake(list.Name)
	}
	return snake(key.Name)
}

func snake(name string) string { return strings.ToLower(strings.ReplaceAll(name, "-", "_")) }

type collector struct {
	read    func([]tree.Path) *tree.Node
	metrics []*metric
	paths   []tree.Path
}

func (c *collector) Describe(out chan<- *prometheus.Desc) {
	for _, m := range c.metrics {
		out <- m.desc
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	root := c.read(c.paths)
	for _, m := range c.metrics {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(m.name, "_total") {
			kind = prometheus.CounterValue
		}
		root.Walk(m.path[:len(m.path)-1], func(at tree.Path, parent *tree.Node) {
			if leaf := parent.Child(m.path.Schema().Name); leaf != nil {
				out <- prometheus.MustNewConstMetric(m.desc, kind, m.value(leaf.Value), m.labelValues(at, parent)...)
			}
		})
	}
}

func (m *metric) labelValues(at tree.Path, parent *tree.Node) (values []string) {
	for _, i := range m.labelled {
		values = append(values, at[i].Key...)
	}
	for _, name := range m.beside {
		text := ""
		if leaf := parent.Child(name); leaf != nil {
			text = tree.Text(leaf.Value)
		}
		values = append(values, text)
	}
	return values
}
