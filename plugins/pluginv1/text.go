package pluginv1

import "net/netip"

// Text spells an address or a prefix for a message: empty if there is none.
func Text[T interface {
	netip.Addr | netip.Prefix
	IsValid() bool
	String() string
}](v T) string {
	if !v.IsValid() {
		return ""
	}
	return v.String()
}
