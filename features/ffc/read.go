package ffc

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/nosd-router/nosd/internal/input"
)

// ReadNetwork reads a topology (YAML, REPETITA or GraphML) and its demands
// (YAML, REPETITA or CSV), telling each format by its content. A link that has
// no capacity gets defaultCapacity, or is an error if that is 0.
func ReadNetwork(topologyPath, demandsPath string, defaultCapacity float64) (*Network, error) {
	b := newBuilder(defaultCapacity)
	for _, file := range []struct {
		path  string
		parse func(string) error
	}{{topologyPath, b.topology}, {demandsPath, b.traffic}} {
		text, err := input.ReadText(file.path, input.MaxDocument)
		if err != nil {
			return nil, err
		}
		if err := file.parse(string(text)); err != nil {
			return nil, fmt.Errorf("%s: %w", file.path, err)
		}
	}
	return b.finish(), nil
}

// ReadPlan reads and validates the plan in a file.
func ReadPlan(path string) (*Plan, error) {
	text, err := input.ReadText(path, maxPlanSize)
	if err != nil {
		return nil, err
	}
	plan, err := parsePlan(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return plan, nil
}

var (
	repetitaStart = regexp.MustCompile(`^\s*(NODES|DEMANDS)[ \t]+\S+\s*\n`)
	yamlKey       = regexp.MustCompile(`(?m)^[\s{]*["']?(unit|nodes|links|demands)["']?\s*:`)
)

func (b *builder) topology(text string) error {
	parse := b.yamlTopology
	switch {
	case repetitaStart.MatchString(text):
		parse = b.repetitaTopology
	case strings.HasPrefix(strings.TrimSpace(text), "<"):
		parse = b.graphmlTopology
	case !yamlKey.MatchString(text):
		return errors.New(`not a topology: want YAML with "links:", REPETITA or GraphML`)
	}
	if err := parse(text); err != nil || len(b.Links) > 0 {
		return err
	}
	return errors.New("there are no links")
}

func (b *builder) traffic(text string) error {
	parse := b.csvDemands
	switch {
	case repetitaStart.MatchString(text):
		parse = b.repetitaDemands
	case yamlKey.MatchString(text):
		parse = b.yamlDemands
	}
	if err := parse(text); err != nil || len(b.Demands) > 0 {
		return err
	}
	return errors.New("there are no demands")
}

// parseAmount refuses "1,234", which is two different numbers in two countries.
func parseAmount(what, text string) (float64, error) {
	amount, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return 0, fmt.Errorf("%s %.40q is not a plain number such as 1250 or 12.5, without a unit, a comma or spaces", what, text)
	}
	return amount, checkAmount(what, amount)
}
