// Package yang holds the YANG modules that define nosd's configuration and
// state.
package yang

import "embed"

// Files holds every module and submodule, each in a file of its name.
//
//go:embed *.yang
var Files embed.FS
