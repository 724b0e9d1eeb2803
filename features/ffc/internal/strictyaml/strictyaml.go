// Package strictyaml decodes the YAML files of FFC, refusing what a lenient
// decoder would silently leave out.
package strictyaml

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/nosd-router/nosd/internal/input"
)

// Decode reads the one document of text into v. An error ends with shape, the
// form that the file should have.
func Decode(text string, v any, shape string) error {
	if err := input.CheckYAML(text, 1_000_000); err != nil {
		return err
	}
	decoder := yaml.NewDecoder(strings.NewReader(text))
	decoder.KnownFields(true)
	err := decoder.Decode(v)
	if e, ok := errors.AsType[*yaml.TypeError](err); ok {
		// The rest of the message names Go types, which mean nothing to a user.
		problem, _, _ := strings.Cut(e.Errors[0], " in type ")
		problem, _, _ = strings.Cut(problem, " into ")
		return fmt.Errorf("%s; want %s", problem, shape)
	} else if errors.Is(err, io.EOF) {
		return fmt.Errorf("the file is empty; want %s", shape)
	} else if err != nil {
		return err
	}
	var more any
	if err := decoder.Decode(&more); more != nil || err != nil && !errors.Is(err, io.EOF) {
		return errors.New("more than one YAML document")
	}
	return nil
}
