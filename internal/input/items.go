package input

import (
	"fmt"
	"strings"
)

// CheckItems refuses a text that has more than limit of the marks that can start
// an item in its format. A parser may spend hundreds of bytes on an item of two,
// so the size of a file does not bound its memory.
func CheckItems(text string, limit int, marks ...string) error {
	count := 0
	for _, mark := range marks {
		count += strings.Count(text, mark)
	}
	if count > limit {
		return fmt.Errorf("about %d items, and the limit is %d", count, limit)
	}
	return nil
}

// CheckYAML is CheckItems for YAML.
func CheckYAML(text string, limit int) error {
	return CheckItems(text, limit, "\n", ",", "[", "{", ": ", ":\t", "- ", "-\t", "? ", "?\t")
}
