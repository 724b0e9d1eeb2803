// Package router runs nosd, FRR or BIRD on a lab node from one description, so
// that any of them can take the same place in a topology.
package router

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"text/template"
	"time"

	"github.com/nosd-router/nosd/lab"
)

// Config describes a router. Its interfaces are the ports of its node, with the
// addresses that they have.
type Config struct {
	AS        uint32     // zero for no BGP
	ID        netip.Addr // by default, the first IPv4 address of a port
	Neighbors []Neighbor
	Static    []Static
	// Redistribute offers the static routes to BGP.
	Redistribute bool
	Extra        Extra // at the top level
}

// A Neighbor is a BGP neighbor, from which every route is accepted.
type Neighbor struct {
	Addr netip.Addr
	AS   uint32
	// IPv6 adds that family to a session over IPv4. A session over IPv6 carries
	// only IPv6.
	IPv6            bool
	Export          bool          // send it routes
	Passive         bool          // wait for it to connect
	BFD             time.Duration // the interval, with a multiplier of 3; zero for no BFD
	GracefulRestart bool
	Extra           Extra // within the neighbor; for FRR, within `router bgp`
}

// A Static is a static route. With no next hop it discards.
type Static struct {
	Prefix netip.Prefix
	Via    []netip.Addr
	// Recursive lets nosd reach the next hops through other routes.
	Recursive bool
}

// Extra is configuration in each router's own language.
type Extra struct {
	// Nosd is JSON or YAML, in one document or several, merged into the
	// generated tree. List entries with the same keys are merged too.
	Nosd string
	// FRR is added as it is. Its ospfd runs if the text has `router ospf`.
	FRR  string
	BIRD string
}

// A Kind is routing software.
type Kind struct {
	Name string
	// Program must be installed, and the Debian package Package has it.
	Program, Package string

	configure func(*Router) []byte
	launch    func(*Router)
	control   func(r *Router, args []string) (string, error)
}

// Installed returns an error that says what to install, unless the software is there.
func (k Kind) Installed() error {
	if _, err := os.Stat(k.Program); err != nil {
		return fmt.Errorf("%s is not installed (Debian package %s): %w", k.Name, k.Package, err)
	}
	return nil
}

// A Router is routing software on a node.
type Router struct {
	Kind   Kind
	Node   *lab.Node
	Config Config
	// ConfigFile is what Start loads. It may be set to another file.
	ConfigFile string
	// Args and Env are added to those of nosd.
	Args, Env []string
	// Process is nosd, bird or FRR's bgpd, once started.
	Process *lab.Process

	restarted bool
}

// New writes a router's configuration, and does not start it.
func (k Kind) New(n *lab.Node, c Config) *Router {
	n.Lab.Check(k.Installed())
	r := &Router{Kind: k, Node: n}
	r.Configure(c)
	return r
}

// Start configures and starts a router. Connect the node's ports first.
func (k Kind) Start(n *lab.Node, c Config) *Router {
	r := k.New(n, c)
	r.Start()
	return r
}

// Configure writes the configuration for the next Start.
func (r *Router) Configure(c Config) {
	for _, p := range r.Node.Ports {
		if !c.ID.IsValid() {
			c.ID = p.IPv4
		}
	}
	r.Config = c
	r.ConfigFile = r.Node.WriteFile("router.conf", r.Kind.configure(r))
}

// Start starts the router, or starts it again after its Process has ended, and
// waits until it is ready.
func (r *Router) Start() {
	r.Kind.launch(r)
	r.restarted = true
}

// Ctl runs nosctl, `vtysh -c` or birdc, and returns its output.
func (r *Router) Ctl(args ...string) (string, error) { return r.Kind.control(r, args) }

// Families returns "ipv4", "ipv6" or both.
func (n Neighbor) Families() []string {
	switch {
	case n.Addr.Is6():
		return []string{"ipv6"}
	case n.IPv6:
		return []string{"ipv4", "ipv6"}
	}
	return []string{"ipv4"}
}

// Family returns "ipv4" or "ipv6".
func (s Static) Family() string { return family(s.Prefix.Addr()) }

func family(a netip.Addr) string {
	if a.Is4() {
		return "ipv4"
	}
	return "ipv6"
}

// templated makes a Kind's configure function from a template over the Router.
func templated(text string) func(*Router) []byte {
	return func(r *Router) []byte {
		t, err := template.New(r.Kind.Name).Funcs(template.FuncMap{
			"families": func() []string { return []string{"ipv4", "ipv6"} },
		}).Parse(text)
		r.Node.Lab.Check(err)
		var out strings.Builder
		r.Node.Lab.Check(t.Execute(&out, r))
		return []byte(out.String())
	}
}
