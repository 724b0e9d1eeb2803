package config

import (
	"encoding/json"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/tree"
)

// Feature returns the configuration under /features/name as a plugin gets it:
// RFC 7951 JSON with every default spelled out, so that the YANG alone says
// what they are.
func Feature(device *model.Device, name string) []byte {
	root := tree.FromConfig(&model.Device{Features: device.Features})
	tree.Root().Child("features").Child(name).Each(func(leaf *tree.Schema) {
		if leaf.Default != nil && !leaf.ReadOnly {
			root = root.WithDefault(leaf.Path())
		}
	})
	// Taken from within its parent, the subtree has no module names.
	subtrees := map[string]json.RawMessage{"nosd:" + name: []byte("{}")}
	if features := root.Child("features"); features != nil {
		_ = json.Unmarshal(features.JSON(tree.Stored), &subtrees) // It was just written as an object.
	}
	return subtrees["nosd:"+name]
}
