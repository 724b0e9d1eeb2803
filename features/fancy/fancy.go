// Package fancy is the plugin that finds the prefixes which a link silently
// drops, and hands the arbiter evidence against just those. It counts what each
// enabled port sends, and compares that with what the neighbor received.
//
// The algorithm is in internal/monitor. This package gives it a goroutine for
// each port, and connects it to the daemon.
package fancy

import (
	"context"
	"log/slog"
	"net/netip"
	"runtime"
	"slices"

	"github.com/nosd-router/nosd/features/fancy/internal/monitor"
	"github.com/nosd-router/nosd/plugins"
)

// plugin is what all the links share. One goroutine owns it.
type plugin struct {
	host   *plugins.Host
	limits Limits
	config config
	layout monitor.Layout
	ports  plugins.Ports

	// slots has the prefix of each dedicated counter. It is replaced, never
	// changed, since the links read it.
	slots []netip.Prefix
	heavy heavyHitters

	links map[string]*link
	// news tells that a link has something that should be published at once.
	news      chan struct{}
	published publication
}

// Run is the plugin. It needs the grant "fancy".
func Run(ctx context.Context, host *plugins.Host) error {
	// Its goroutines take turns, and waking a second thread costs more than their work.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	p := &plugin{host: host, heavy: heavyHitters{}, links: map[string]*link{}, news: make(chan struct{}, 1)}
	capacity, err := host.Capacity(ctx)
	if err != nil {
		return err
	}
	p.limits.Slots = capacity.FancySlots
	p.limits.FancyCapacity, err = host.Fancy().Capacity(ctx)
	host.WatchPorts(ctx)
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case <-p.news:
		case e := <-host.Events():
			err = p.handle(ctx, e)
		}
		if err == nil {
			err = p.publish(ctx)
		}
	}
	return err
}

func (p *plugin) handle(ctx context.Context, event plugins.Event) (err error) {
	switch e := event.(type) {
	case plugins.Config:
		err = p.configure(ctx, e)
	case plugins.Ports:
		p.ports = e
	case plugins.Tick:
		if p.config.AutoDedicated == 0 || !p.weighTraffic(ctx) {
			return nil
		}
		err = p.dedicate(ctx)
	}
	if err == nil {
		p.instruct(ctx)
	}
	return err
}

func (p *plugin) configure(ctx context.Context, subtree []byte) (err error) {
	if p.config, err = parseConfig(subtree); err != nil {
		return err
	}
	layout, err := p.config.layout(p.limits)
	if err != nil {
		return err
	}
	for name, l := range p.links {
		if _, stays := p.config.enabled[name]; !stays || layout != p.layout {
			l.stop()
			delete(p.links, name)
		}
	}
	p.layout = layout
	if err := p.host.Fancy().SetTree(ctx, layout.Tree); err != nil {
		return err
	}
	return p.dedicate(ctx)
}

// instruct tells each link how things stand, and starts those that are new.
func (p *plugin) instruct(ctx context.Context) {
	for name, c := range p.config.enabled {
		o := orders{slots: p.slots, monitorOnly: c.MonitorOnly, Settings: monitor.Settings{
			SlotInterval: p.config.DedicatedInterval.duration(), TreeInterval: p.config.ZoomInterval.duration(),
			Threshold: c.LossThreshold / 100, RecoveryTime: p.config.RecoveryTime.duration(),
		}}
		if i := slices.IndexFunc(p.ports, func(port plugins.Port) bool { return port.Name == name }); i >= 0 {
			port := p.ports[i]
			o.Up, o.MAC, o.MTU = port.Up, port.MAC, port.MTU
			for _, a := range port.Addresses {
				o.Addresses = append(o.Addresses, a.Addr())
			}
		}
		if p.links[name] == nil {
			p.links[name] = p.startLink(ctx, name, o)
		} else {
			p.links[name].instruct(o)
		}
	}
}

// weighTraffic takes a sample of the traffic, and tells whether it got one.
func (p *plugin) weighTraffic(ctx context.Context) bool {
	destinations, err := p.host.Fancy().Sample(ctx)
	var routes []plugins.Route
	if len(destinations) > 0 {
		hosts := make([]netip.Prefix, len(destinations))
		for i, addr := range destinations {
			hosts[i] = netip.PrefixFrom(addr, addr.BitLen())
		}
		routes, err = p.host.Lookup(ctx, hosts...)
	}
	if err != nil {
		slog.Warn("auto-dedicated is off until the configuration changes", "error", err)
		p.config.AutoDedicated = 0
	}
	p.heavy.age()
	for _, r := range routes {
		if r.Prefix.IsValid() {
			p.heavy[r.Prefix]++
		}
	}
	return len(routes) > 0
}

// dedicate gives the slots to the configured prefixes and the heaviest others.
// A flagged prefix stays where it is, in a slot or in the tree, since its flag
// would not follow it.
func (p *plugin) dedicate(ctx context.Context) error {
	flagged := map[netip.Prefix]bool{}
	for _, l := range p.links {
		for _, r := range l.view().reports {
			for _, prefix := range r.entryPrefixes() {
				flagged[prefix] = flagged[prefix] || r.cleared.IsZero()
			}
		}
	}
	heaviest := p.heavy.choose(p.config.AutoDedicated, p.config.Dedicated, p.slots, flagged)
	slots := assign(p.slots, slices.Concat(p.config.Dedicated, heaviest))
	if p.slots != nil && slices.Equal(slots, p.slots) {
		return nil
	}
	p.slots = slots
	return p.host.Fancy().Dedicate(ctx, slots)
}
