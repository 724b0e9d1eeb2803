// Package config reads, checks and keeps nosd's configuration: OpenConfig and
// the module nosd, as RFC 7951 JSON or the same tree in YAML.
package config

import (
	"errors"
	"fmt"
	"strings"

	"github.com/openconfig/ygot/ygot"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/input"
	"github.com/nosd-router/nosd/internal/tree"
)

// MaxSize is the size of the largest configuration, in bytes.
const MaxSize = 16 << 20

// Load reads and validates a configuration file.
func Load(path string) (*model.Device, error) {
	text, err := input.ReadText(path, MaxSize)
	if err != nil {
		return nil, err
	}
	device, err := Parse(text)
	return device, inFile(path, err)
}

// inFile puts the name of a file before each line of an error.
func inFile(path string, err error) error {
	if err == nil {
		return nil
	}
	return errors.New(path + ": " + strings.ReplaceAll(err.Error(), "\n", "\n"+path+": "))
}

// Parse reads and validates a configuration. Its errors name the path, and the
// line where one is to blame. A leaf that nosd does not implement is an error.
func Parse(text []byte) (*model.Device, error) {
	root, err := tree.Decode(nil, text, tree.ConfigOnly)
	if err != nil {
		return nil, err
	}
	if err := root.Validate(); err != nil {
		return nil, err
	}
	device := root.Device()
	if err := Check(device); err != nil {
		return nil, err
	}
	return device, nil
}

// Marshal returns any struct of package model as RFC 7951 JSON. A leaf goes
// under config if it can, and else under state. Secrets are included.
func Marshal(s ygot.GoStruct) []byte { return tree.FromModel(s).JSON(tree.Stored) }

// Unmarshal reads JSON or YAML, configuration and state alike, into any struct
// of package model. It checks single values only.
func Unmarshal(text []byte, into ygot.GoStruct) error {
	path := tree.SchemaOf(into).Path()
	if s := path.Schema(); s.Kind == tree.List {
		return fmt.Errorf("%s is an entry of a list: read the struct that holds it", s)
	}
	node, err := tree.Decode(path, text, tree.ConfigAndState)
	if err != nil {
		return err
	}
	node.Fill(into)
	return nil
}
