package topo

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/lab"
)

// SilentSpec describes a [Silent].
type SilentSpec struct {
	Router router.Kind
	// Upstreams is two by default.
	Upstreams int
	// Sites are watched, and each gets the flows. By default there is one.
	Sites []netip.Prefix
	// Blink is the rest of Blink's configuration, as in "hold-time: 2000".
	Blink string
	// Automatic leaves the sites out of the configuration, for Blink to find.
	Automatic bool
	BFD       time.Duration
}

// Silent is a border that carries the kernel's TCP, and whose upstreams can lose
// it with no word from BGP or BFD.
type Silent struct {
	*Border
	sites []netip.Prefix
}

// SilentFlows is the number of connections to each site. Each writes ten times a second.
const SilentFlows = 200

// NewSilent builds the network, and returns once the flows run and Blink, if the
// router has it, follows enough of them.
func NewSilent(l *lab.Lab, spec SilentSpec) *Silent {
	if spec.Sites == nil {
		spec.Sites = table.Sites(1)
	}
	watched := spec.Sites
	if spec.Automatic {
		watched = nil
	}
	s := &Silent{sites: spec.Sites, Border: NewBorder(l, BorderSpec{
		Router: spec.Router, Tables: make([]table.Table, max(spec.Upstreams, 2)), Sites: spec.Sites, BFD: spec.BFD,
		Extra: router.Extra{Nosd: BlinkConfig(watched, spec.Blink)},
	})}
	s.AwaitVia(0)
	l.StartFlows(lab.Flows{From: s.Source, To: s.Sink, Dsts: s.Dsts, Count: SilentFlows})
	if spec.Router.Name == "nosd" {
		AwaitBlink(s.Border, s.sites...)
	}
	return s
}

// BlinkConfig turns Blink on, for BorderSpec.Extra.
func BlinkConfig(prefixes []netip.Prefix, more string) string {
	list := ""
	for _, p := range prefixes {
		list += fmt.Sprintf("%q, ", p)
	}
	return fmt.Sprintf("nosd:features: {blink: {config: {enabled: true, prefixes: [%s], %s}}}", list, more)
}

// AwaitBlink waits until Blink follows enough flows of each prefix, and has every
// other upstream as a backup.
func AwaitBlink(b *Border, prefixes ...netip.Prefix) {
	const flows = 48
	b.Lab.Await("Blink to follow the flows", func() error {
		state := b.Router.Read("/features/blink").GetFeatures().GetBlink()
		for _, p := range prefixes {
			if w := state.GetWatchedPrefix(p.String()); w.GetFlows() < flows || int(w.GetBackups()) < len(b.Upstreams)-1 {
				return fmt.Errorf("%v has %d flows and %d backups", p, w.GetFlows(), w.GetBackups())
			}
		}
		return nil
	})
}

// Blackhole makes an upstream, by index, lose all that it forwards to the sink.
func (s *Silent) Blackhole(upstream int) { s.Remote[upstream].A.Drop(lab.All(), 1) }

// Loop makes an upstream, by index, send the sites' traffic back to the router.
func (s *Silent) Loop(upstream int) {
	uplink := s.Uplinks[upstream]
	for _, site := range s.sites {
		back := uplink.A.IPv6
		if site.Addr().Is4() {
			back = uplink.A.IPv4
		}
		uplink.B.Node.Route(site.String(), back)
	}
}
