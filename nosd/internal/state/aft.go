package state

import (
	"iter"
	"net"
	"net/netip"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/nosd/internal/fib"
	"github.com/nosd-router/nosd/nosd/internal/static"
)

// chunkEntries is how many entries of the AFT are in memory for one reader.
const chunkEntries = 240

var originProtocols = map[string]model.E_PolicyTypes_INSTALL_PROTOCOL_TYPE{
	fib.BGP:         model.PolicyTypes_INSTALL_PROTOCOL_TYPE_BGP,
	static.Protocol: model.PolicyTypes_INSTALL_PROTOCOL_TYPE_STATIC,
	fib.Connected:   model.PolicyTypes_INSTALL_PROTOCOL_TYPE_DIRECTLY_CONNECTED,
	fib.Local:       model.PolicyTypes_INSTALL_PROTOCOL_TYPE_DIRECTLY_CONNECTED,
	fib.Host:        model.PolicyTypes_INSTALL_PROTOCOL_TYPE_DIRECTLY_CONNECTED,
}

func (e *Exporter) aftsOf(d *model.Device) *model.NetworkInstance_Afts {
	return d.GetOrCreateNetworkInstance(*e.instance.Load()).GetOrCreateAfts()
}

// streamer returns the Stream of one family's entries.
func (e *Exporter) streamer(ipv6 bool) func(string) iter.Seq[*model.Device] {
	return func(prefix string) iter.Seq[*model.Device] {
		return func(yield func(*model.Device) bool) {
			device := &model.Device{}
			afts := e.aftsOf(device)
			for route := range e.routes(prefix) {
				if route.Prefix.Addr().Is6() != ipv6 || !route.Installed && !route.Stale {
					continue
				}
				if addEntry(afts, route); len(afts.Ipv4Entry)+len(afts.Ipv6Entry) == chunkEntries {
					if !yield(device) {
						return
					}
					clear(afts.Ipv4Entry)
					clear(afts.Ipv6Entry)
				}
			}
			yield(device)
		}
	}
}

// routes visits the route of one prefix or, for "", every route.
func (e *Exporter) routes(prefix string) iter.Seq[fib.Summary] {
	if prefix == "" {
		return e.core.FIB.All()
	}
	return func(yield func(fib.Summary) bool) {
		if entry, ok := e.core.FIB.Get(netip.MustParsePrefix(prefix)); ok {
			yield(entry.Summary)
		}
	}
}

func addEntry(afts *model.NetworkInstance_Afts, route fib.Summary) {
	prefix, protocol, group := route.Prefix.String(), originProtocols[route.Protocol], model.NonZero(chainID(route.Paths[:]))
	if route.Prefix.Addr().Is4() {
		afts.GetOrCreateIpv4EntryMap()[prefix] = &model.NetworkInstance_Afts_Ipv4Entry{Prefix: &prefix, OriginProtocol: protocol, NextHopGroup: group}
	} else {
		afts.GetOrCreateIpv6EntryMap()[prefix] = &model.NetworkInstance_Afts_Ipv6Entry{Prefix: &prefix, OriginProtocol: protocol, NextHopGroup: group}
	}
}

// chainID identifies a group together with the backups that follow it.
//
// In OpenConfig a backup belongs to a group, and here to a tag, so one group of
// the data plane appears once for each chain of backups that it heads. A group
// without backups keeps its own identifier. Any other gets a hash, of 53 bits so
// that collectors which hold numbers as floats keep it whole.
func chainID(paths []asic.GroupID) uint64 {
	if end := slices.Index(paths, 0); end >= 0 {
		paths = paths[:end]
	}
	if len(paths) == 1 {
		return uint64(paths[0])
	}
	var id uint64
	for _, group := range paths {
		const golden = 0x9e3779b97f4a7c15
		id = (id^uint64(group))*golden>>12 | 1<<52
	}
	return id
}

func (e *Exporter) fillGroups(d *model.Device) {
	afts, groups := e.aftsOf(d), map[asic.GroupID]fib.Group{}
	for _, group := range e.core.FIB.Groups() {
		groups[group.ID] = group
		for _, hop := range group.NextHops {
			e.describeNextHop(afts.GetOrCreateNextHop(uint64(hop.ID)), hop)
		}
	}
	for _, tag := range e.core.FIB.Tags() {
		for chain := tag.Paths[:]; chainID(chain) != 0 && afts.GetNextHopGroup(chainID(chain)) == nil; chain = chain[1:] {
			group := afts.GetOrCreateNextHopGroup(chainID(chain))
			group.BackupNextHopGroup = model.NonZero(chainID(chain[1:]))
			isLive := func(id asic.GroupID) bool {
				return slices.ContainsFunc(groups[id].NextHops, func(hop fib.NextHop) bool { return !hop.Down })
			}
			group.BackupActive = new(slices.IndexFunc(chain, isLive) > 0)
			for _, hop := range groups[chain[0]].NextHops {
				group.GetOrCreateNextHop(uint64(hop.ID)).Weight = new(uint64(hop.Weight))
			}
		}
	}
}

func (e *Exporter) describeNextHop(to *model.NetworkInstance_Afts_NextHop, hop fib.NextHop) {
	to.Name, to.Down, to.LspName = &hop.Name, &hop.Down, model.NonZero(hop.Tunnel)
	if hop.Neighbor.IsValid() {
		to.IpAddress = new(hop.Neighbor.String())
	}
	if hop.MAC != (asic.MAC{}) {
		to.MacAddress = new(net.HardwareAddr(hop.MAC[:]).String())
	}
	if port, ok := e.core.Ports.Snapshot().Port(hop.PortName); ok {
		to.InterfaceRef = &model.NetworkInstance_Afts_NextHop_InterfaceRef{Interface: &port.Config.Name, Subinterface: &port.Config.Subinterface}
	}
}
