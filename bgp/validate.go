package bgp

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/nosd-router/nosd/bgp/internal/filter"
	"github.com/nosd-router/nosd/bgp/internal/rib"
	"github.com/nosd-router/nosd/bgp/internal/session"
	"github.com/nosd-router/nosd/bgp/internal/tcp"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

const (
	defaultPort         = 179
	defaultHoldTime     = 90 * time.Second
	defaultConnectRetry = 30 * time.Second
	defaultRestartTime  = 120 * time.Second
	defaultStaleTime    = 360 * time.Second
	defaultDeferral     = 120 * time.Second

	maxNeighbors = 4096
	maxHoldTime  = 65535 * time.Second
	asTrans      = 23456
)

// A plan is a Config that has been checked, completed and compiled.
type plan struct {
	port      uint16
	table     rib.Config
	clusters  [][4]byte
	local     map[policy.Protocol][wire.Families]*filter.Chain
	neighbors map[netip.Addr]session.Config
	chains    map[chainUse]compiledChain
}

// A chainUse is a place where a chain is applied.
type chainUse struct {
	neighbor netip.Addr
	family   wire.Family
	role     string
}

type compiledChain struct {
	source policy.Chain
	*filter.Chain
}

// A planner makes a plan. Chains that are the same as in the old plan are
// taken from it, which is how the table knows not to run them again.
type planner struct {
	plan
	config   *Config
	old      *plan
	compiler filter.Compiler
}

// Validate reports what Apply would refuse, apart from what the kernel might.
// It needs no privileges.
func (c Config) Validate() error {
	_, err := c.plan(new(plan))
	return err
}

// ValidateStatement reports what is wrong with a statement of policy.
func ValidateStatement(s policy.Statement) error {
	_, err := new(filter.Compiler).Compile(policy.Chain{Policies: []policy.Policy{{Statements: []policy.Statement{s}}}})
	return errors.Unwrap(err)
}

// A NeighborError is a fault in the configuration of one neighbor.
type NeighborError struct {
	Address netip.Addr
	Err     error
}

func (e *NeighborError) Error() string { return fmt.Sprintf("neighbor %v: %v", e.Address, e.Err) }

func (e *NeighborError) Unwrap() error { return e.Err }

func (c *Config) plan(old *plan) (*plan, error) {
	p := planner{config: c, old: old, plan: plan{
		table:     rib.Config{AS: c.AS, RouterID: c.RouterID, AlwaysCompareMED: c.AlwaysCompareMED},
		local:     map[policy.Protocol][wire.Families]*filter.Chain{},
		neighbors: map[netip.Addr]session.Config{},
		chains:    map[chainUse]compiledChain{},
	}}
	if err := p.global(); err != nil {
		return nil, err
	}
	for i := range c.Neighbors {
		if err := p.neighbor(&c.Neighbors[i]); err != nil {
			return nil, &NeighborError{c.Neighbors[i].Address, err}
		}
	}
	slices.SortFunc(p.clusters, func(a, b [4]byte) int { return slices.Compare(a[:], b[:]) })
	p.clusters = slices.Compact(p.clusters)
	return &p.plan, nil
}

func (p *planner) global() error {
	c := p.config
	if c.AS != 0 || len(c.Neighbors) > 0 {
		p.port = cmp.Or(c.Port, defaultPort)
		switch {
		case c.AS == 0 || c.AS == asTrans:
			return fmt.Errorf("%d cannot be the local AS", c.AS)
		case len(c.Neighbors) > 0 && (!c.RouterID.Is4() || c.RouterID.IsUnspecified()):
			return errors.New("the router ID must be an IPv4 address other than 0.0.0.0")
		case len(c.Neighbors) > maxNeighbors:
			return fmt.Errorf("%d neighbors are more than %d", len(c.Neighbors), maxNeighbors)
		}
	}
	for i, cache := range c.Caches {
		if !cache.IsValid() || cache.Port() == 0 || slices.Contains(c.Caches[:i], cache) {
			return fmt.Errorf("RPKI cache %v: each needs an address and a port of its own", cache)
		}
	}
	var connected, static [wire.Families]*filter.Chain
	for f, family := range [...]*FamilyConfig{&c.IPv4, &c.IPv6} {
		p.table.Multipath[f] = rib.Multipath(family.Multipath)
		var err error
		if connected[f], err = p.chain(chainUse{family: wire.Family(f), role: "connected routes"}, family.Connected); err != nil {
			return err
		}
		if static[f], err = p.chain(chainUse{family: wire.Family(f), role: "static routes"}, family.Static); err != nil {
			return err
		}
	}
	p.local[policy.Connected], p.local[policy.Static] = connected, static
	return nil
}

func (p *planner) chain(use chainUse, source policy.Chain) (*filter.Chain, error) {
	c := p.old.chains[use]
	if c.Chain == nil || !reflect.DeepEqual(c.source, source) {
		chain, err := p.compiler.Compile(source)
		if err != nil {
			return nil, fmt.Errorf("%v %s: %w", use.family, use.role, err)
		}
		c = compiledChain{source, chain}
	}
	p.chains[use] = c
	return c.Chain, nil
}

func (p *planner) neighbor(n *Neighbor) error {
	localAS := cmp.Or(n.LocalAS, p.config.AS)
	if _, dup := p.neighbors[n.Address]; dup {
		return errors.New("it is listed twice")
	}
	if err := cmp.Or(n.checkTransport(), n.checkSession(localAS)); err != nil {
		return err
	}
	c := session.Config{
		Identity: session.Identity{
			LocalAS: localAS, PeerAS: n.PeerAS, RouterID: p.config.RouterID,
			Transport: n.transport(localAS), GracefulRestart: n.GracefulRestart.Enabled,
		},
		Routes: rib.PeerConfig{
			Client: n.ReflectorClient, AllowOwnAS: n.AllowOwnAS, RemovePrivateAS: n.RemovePrivateAS, GracefulShutdown: n.GracefulShutdown,
		},
		Disabled: n.Disabled, Passive: n.Passive, ShutdownMessage: n.ShutdownMessage,
		HoldTime:     max(cmp.Or(n.HoldTime, defaultHoldTime), 0).Truncate(time.Second),
		Keepalive:    n.KeepaliveInterval,
		ConnectRetry: cmp.Or(n.ConnectRetry, defaultConnectRetry),
		RestartTime:  cmp.Or(n.GracefulRestart.RestartTime, defaultRestartTime),
		StaleTime:    cmp.Or(n.GracefulRestart.StaleTime, defaultStaleTime),
	}
	if n.ReflectorClient {
		c.Routes.ClusterID = cmp.Or(n.ClusterID, p.config.RouterID).As4()
		p.clusters = append(p.clusters, c.Routes.ClusterID)
	}
	err := cmp.Or(p.family(&c, n, wire.IPv4, n.IPv4), p.family(&c, n, wire.IPv6, n.IPv6))
	p.neighbors[n.Address] = c
	return err
}

func (p *planner) family(c *session.Config, n *Neighbor, f wire.Family, family *NeighborFamily) (err error) {
	if family == nil {
		family = new(NeighborFamily)
	} else {
		c.Families[f] = wire.OpenFamily{
			Enabled: true, ReceivePaths: family.ReceivePaths, SendPaths: family.SendPaths > 0,
			Restartable: n.GracefulRestart.Enabled && !n.GracefulRestart.HelperOnly,
		}
	}
	limit := family.PrefixLimit
	if limit.WarnPercent > 100 || limit.RestartAfter < 0 {
		return fmt.Errorf("the %v prefix limit warns past 100%% or restarts after a negative time", f)
	}
	c.Limits[f] = session.Limit{
		Max: limit.Max, Warn: uint32(uint64(limit.Max) * uint64(limit.WarnPercent) / 100),
		WarnOnly: limit.WarnOnly, RestartAfter: limit.RestartAfter,
	}
	routes := &c.Routes.Families[f]
	routes.SendPaths = family.SendPaths
	if routes.Import, err = p.chain(chainUse{n.Address, f, "import"}, family.Import); err != nil {
		return err
	}
	routes.Export, err = p.chain(chainUse{n.Address, f, "export"}, family.Export)
	return err
}

func (n *Neighbor) checkTransport() error {
	switch a := n.Address; {
	case !a.IsValid() || a.IsUnspecified() || a.IsMulticast() || a.Is4In6():
		return errors.New("that is not a unicast address")
	case a.Is6() && a.IsLinkLocalUnicast() != (a.Zone() != ""):
		return errors.New("a link-local address, and no other, must name its interface, as in fe80::1%eth0")
	case n.LocalAddress.IsValid() && n.LocalAddress.Is4() != a.Is4():
		return fmt.Errorf("the local address %v is of the other family", n.LocalAddress)
	case len(n.Password) > tcp.MaxPassword:
		return fmt.Errorf("the password is longer than %d bytes", tcp.MaxPassword)
	case n.MultihopTTL > 1 && n.TTLSecurityHops > 0:
		return errors.New("TTL security sets the number of hops itself, so it excludes eBGP multihop")
	}
	return nil
}

func (n *Neighbor) checkSession(localAS uint32) error {
	switch restart := n.GracefulRestart; {
	case n.PeerAS == 0 || n.PeerAS == asTrans || localAS == asTrans:
		return fmt.Errorf("a session cannot join AS %d and AS %d", localAS, n.PeerAS)
	case n.IPv4 == nil && n.IPv6 == nil:
		return errors.New("no address family is enabled")
	case n.ReflectorClient && n.PeerAS != localAS:
		return errors.New("a route-reflector client must be in our own AS")
	case n.ClusterID.IsValid() && !n.ClusterID.Is4():
		return fmt.Errorf("the cluster ID %v is not four bytes", n.ClusterID)
	case n.HoldTime > 0 && n.HoldTime < 3*time.Second || n.HoldTime > maxHoldTime:
		return fmt.Errorf("the hold time is %v; it must be zero, or from 3 to 65535 seconds", n.HoldTime)
	case min(n.KeepaliveInterval, n.ConnectRetry, restart.RestartTime, restart.StaleTime) < 0:
		return errors.New("a timer is negative")
	case restart.RestartTime > wire.MaxRestartTime:
		return fmt.Errorf("the restart time is %v; it can be 4095 seconds at most", restart.RestartTime)
	}
	return checkMessage(n.ShutdownMessage)
}

func checkMessage(text string) error {
	if len(text) > wire.MaxShutdownMessage || !utf8.ValidString(text) {
		return fmt.Errorf("a shutdown message must be UTF-8 of at most %d bytes", wire.MaxShutdownMessage)
	}
	return nil
}

func (n *Neighbor) transport(localAS uint32) tcp.Options {
	o := tcp.Options{
		Remote: netip.AddrPortFrom(n.Address, cmp.Or(n.Port, defaultPort)),
		Local:  n.LocalAddress, Password: n.Password, TTL: tcp.MaxTTL,
	}
	if o.Local.IsLinkLocalUnicast() {
		o.Local = o.Local.WithZone(n.Address.Zone())
	}
	if n.TTLSecurityHops > 0 {
		o.MinTTL = tcp.MaxTTL + 1 - int(n.TTLSecurityHops)
	} else if n.PeerAS != localAS {
		o.TTL = int(max(n.MultihopTTL, 1))
	}
	return o
}
