// Package p4 holds the Tofino's program, and what the compiler says of it.
package p4

import "embed"

// Main is the file that includes all the others.
const Main = "nosd.p4"

// Source has the files of the program.
//
//go:embed *.p4
var Source embed.FS

// Schema is the bf-rt.json that the compiler has made of Source.
//
//go:embed bf-rt.json
var Schema []byte
