package main

import (
	"os"
	"testing"
)

func TestPageIsCurrent(t *testing.T) {
	committed, err := os.ReadFile("../../../docs/paths.md")
	if err != nil {
		t.Fatal(err)
	}
	if string(committed) != page() {
		t.Error("docs/paths.md is not what the YANG gives: run go generate ./config/model")
	}
}
