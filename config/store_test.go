package config_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/config"
)

func TestStoreRefusesAnIndexThatItCannotRead(t *testing.T) {
	for index, want := range map[string]string{`{"version": 2}`: "has version 2", `{"vers`: "is damaged"} {
		dir := t.TempDir()
		if _, err := config.OpenStore(dir); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(filepath.Join(dir, "config", "index.json"), []byte(index), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := config.OpenStore(dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", index, err, want)
		}
	}
}

// A crash can leave a commit that the index does not name, and half a file.
func TestStoreIgnoresWhatACrashLeft(t *testing.T) {
	dir := t.TempDir()
	save := func(hostname string) *config.Store {
		store, err := config.OpenStore(dir)
		if err == nil {
			err = store.Save(parse(t, "system: {config: {hostname: "+hostname+"}}"), config.Commit{})
		}
		if err != nil {
			t.Fatal(err)
		}
		return store
	}
	store := save("old")
	for _, name := range []string{"2.json", ".index.json.123", "notes.txt"} {
		if err := os.WriteFile(filepath.Join(dir, "config", name), []byte("{"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := store.Load(2); err == nil || !strings.Contains(err.Error(), "not in the history") {
		t.Errorf("loading what was never committed gave %v", err)
	}
	device, err := save("new").Load(2)
	files, _ := filepath.Glob(filepath.Join(dir, "config", "*"))
	if err != nil || device.GetSystem().GetHostname() != "new" || len(files) != 4 {
		t.Errorf("got %s and %v, with the files %v", config.Marshal(device), err, files)
	}
}
