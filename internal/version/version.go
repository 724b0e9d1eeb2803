// Package version says which build of nosd this is.
package version

import "runtime/debug"

// version is set by the linker; see the Makefile.
var version string

// String is the release, or what Go knows of the build.
func String() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
