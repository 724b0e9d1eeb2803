package main

import (
	"reflect"
	"testing"
)

const goBenchOutput = `goos: linux
BenchmarkLookup
BenchmarkLookup/fib-lookup-2   	 1000000	       700.5 ns/op	   3 writes
BenchmarkPlain 	 1	 2 ns/op
    x_test.go:1: BenchmarkLookup is slow here
PASS
`

func TestParseGoBench(t *testing.T) {
	want := []goResult{
		{"Lookup/fib-lookup", map[string]float64{"ns/op": 700.5, "writes": 3}},
		{"Plain", map[string]float64{"ns/op": 2}},
	}
	if got := parseGoBench(goBenchOutput); !reflect.DeepEqual(got, want) {
		t.Errorf("got %v", got)
	}
}

func FuzzParseGoBench(f *testing.F) {
	f.Add(goBenchOutput)
	f.Fuzz(func(t *testing.T, out string) {
		for _, r := range parseGoBench(out) {
			if len(r.metrics) == 0 {
				t.Errorf("%q has no figures", r.name)
			}
		}
	})
}
