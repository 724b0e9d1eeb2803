package ops

import (
	"net/netip"
	"time"
)

// Explain takes an [ExplainRequest], and sends one [Explanation].
const Explain = "explain"

// ExplainRequest asks about the longest route that covers a prefix.
type ExplainRequest struct {
	Prefix netip.Prefix `json:"prefix"`
}

// Explanation tells where the packets of a route go, and why.
type Explanation struct {
	Prefix   netip.Prefix `json:"prefix"`
	Protocol string       `json:"protocol,omitempty"`
	// Installed is false while the data plane lacks the route as it is shown.
	Installed bool `json:"installed"`
	// Stale is set for a route that the data plane has from before a restart.
	Stale bool `json:"stale,omitempty"`
	// Paths are the primary, then the backups in their order.
	Paths []Path `json:"paths"`
	// Links are the AS links of the primary that can be diverted.
	Links []ASLink `json:"as-links,omitempty"`
	// Evidence is what the arbiter holds against anything on the paths.
	Evidence []Evidence `json:"evidence"`
	// Related is the evidence that moved traffic to the next hops in use, from a
	// path that this route does not have. Routing forgets a failed path soon after
	// the reroute, so the route may have been among that traffic.
	Related []Evidence `json:"related-evidence"`
}

// Path is a group of next hops that share the traffic.
type Path struct {
	// Role is "primary" or "backup".
	Role string `json:"role"`
	// Active is set on the path that packets take now.
	Active   bool      `json:"active"`
	NextHops []NextHop `json:"next-hops"`
}

// NextHop is a member of a [Path].
type NextHop struct {
	// Name says it all for people, as in "192.0.2.1 on eth1".
	Name      string     `json:"name"`
	Address   netip.Addr `json:"address,omitzero"`
	Interface string     `json:"interface,omitempty"`
	Tunnel    string     `json:"tunnel,omitempty"`
	Weight    uint16     `json:"weight"`
	Down      bool       `json:"down"`
	// Forwarding is set if packets take this next hop now.
	Forwarding bool `json:"forwarding"`
}

// ASLink is a link on an AS path.
type ASLink struct {
	From     uint32 `json:"from"`
	To       uint32 `json:"to"`
	Diverted bool   `json:"diverted"`
}

// Evidence is one detector's claim, or a hold-down that outlasts it.
type Evidence struct {
	Subject   string    `json:"subject"`
	Source    string    `json:"source"`
	Reason    string    `json:"reason"`
	Detected  time.Time `json:"detected,omitzero"`
	HeldUntil time.Time `json:"held-until,omitzero"`
}
