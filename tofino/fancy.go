package tofino

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

const (
	fancyFlags     = "Ingress.stage2.flags"
	fancyReceivers = "Ingress.fancy.peers"
	fancyReceived  = "Ingress.fancy.received"
	fancySenders   = "Egress.fancy.peers"
	fancyZooms     = "Egress.fancy.zooms"
	fancySent      = "Egress.fancy.sent"

	// The layout of a route's entry; see fancy.p4.
	indexBits  = 10
	entryKinds = 3 << 30
	treeEntry  = 1 << 30
	slotEntry  = 2 << 30
	fancySlots = 1 << indexBits

	// The layout of the low half of a mark.
	probeBit    = 1 << 15
	bankShift   = 14
	counterBits = 11

	// maxVariants bounds the pairs of a group and a set of flagged ports that
	// touches it. The health tables have that much room beyond the groups.
	maxVariants = 512
)

var fancyCapacity = asic.FancyCapacity{Ports: 32, Counters: 1 << counterBits, Depth: 3, Zooms: 20, Flags: 2048}

type fancy struct {
	tree  asic.FancyTree
	ports map[asic.PortID]asic.FancyPort
	peers *pool[asic.PortID]
	// flags has the ports on which each entry is flagged.
	flags    map[uint64]portSet
	portSets *pool[portSet]
	variants *pool[variant]
}

// portSet has a byte for each port, in order.
type portSet string

// variant is a group as it is for the entries that are flagged on some ports.
type variant struct {
	group asic.GroupID
	ports portSet
}

func newFancy() fancy {
	return fancy{
		ports: map[asic.PortID]asic.FancyPort{}, peers: newPool[asic.PortID](0, uint64(fancyCapacity.Ports)),
		portSets: newPool[portSet](1, 255), variants: newPool[variant](maxGroups+1, maxVariants),
	}
}

// entry says where a route is counted. The chip cannot hash a prefix, so the
// route carries its hash path.
func (f *fancy) entry(prefix netip.Prefix, route asic.Route) uint64 {
	switch slot := int(route.FancySlot); {
	case slot != 0 && (f.tree.Depth == 0 || slot <= f.tree.Base):
		return slotEntry | uint64(slot-1)
	case f.tree.Depth == 0:
		return treeEntry
	}
	value, _ := pathEntry(f.tree.Path(prefix))
	return value
}

// pathEntry returns the value and mask of the entries that start with a path.
func pathEntry(path asic.FancyPath) (value, mask uint64) {
	value, mask = treeEntry, entryKinds
	for level := range int(path.Len) {
		shift := indexBits * (fancyCapacity.Depth - 1 - level)
		value, mask = value|uint64(path.Index[level])<<shift, mask|(1<<indexBits-1)<<shift
	}
	return value, mask
}

func slotOfEntry(entry uint64) uint16 {
	if entry&entryKinds != slotEntry {
		return 0
	}
	return uint16(entry&^entryKinds) + 1
}

// FancyCapacity implements [asic.Fancy].
func (*Device) FancyCapacity() asic.FancyCapacity { return fancyCapacity }

// SetFancyTree implements [asic.Fancy]. A new shape rewrites every route.
func (d *Device) SetFancyTree(tree asic.FancyTree) error {
	if err := checkTree(tree); err != nil {
		return err
	}
	d.bulk.Lock()
	defer d.bulk.Unlock()
	release := d.turns.take(routine)
	err := replace(d, &d.fancy.tree, tree, func() error { d.renderTree(); return nil })
	release()
	if err != nil {
		return err
	}
	batch := make([]asic.RouteUpdate, 0, len(d.routes.values))
	for prefix, route := range d.routes.values {
		batch = append(batch, asic.RouteUpdate{Key: prefix, Value: route})
	}
	return d.routes.write(d, batch)
}

func checkTree(tree asic.FancyTree) error {
	if tree.Width > 1<<indexBits {
		return fmt.Errorf("%w: the tree is %d wide, and at most %d fit", asic.ErrInvalid, tree.Width, 1<<indexBits)
	}
	return tree.Validate(fancyCapacity)
}

func (d *Device) renderTree() {
	t := d.fancy.tree
	d.record(owner{kindTree, 0}, bfrt.Of(uint64(t.Base), uint64(t.Width), uint64(t.Depth)))
}

func (d *Device) adoptTree(_ uint64, n numbers) {
	d.fancy.tree = asic.FancyTree{Base: int(n.next()), Width: int(n.next()), Depth: int(n.next())}
}

// SetFancyPort implements [asic.Fancy].
func (d *Device) SetFancyPort(port asic.PortID, state asic.FancyPort) error {
	defer d.turns.take(routine)()
	f := &d.fancy
	if err := f.checkPort(port, state); err != nil {
		return err
	}
	state.Zooms = slices.Clone(state.Zooms)
	if state.Send.Token == 0 && state.Receive.Token == 0 {
		delete(f.ports, port)
		f.peers.free(port)
	} else if _, ok := f.peers.get(port); ok {
		f.ports[port] = state
	} else {
		return fmt.Errorf("FANcY is on at %d ports: %w", fancyCapacity.Ports, asic.ErrFull)
	}
	d.renderFancyPort(port)
	return d.flush()
}

func (f *fancy) checkPort(port asic.PortID, s asic.FancyPort) error {
	switch {
	case port == 0 || port > maxPorts:
		return fmt.Errorf("%w: there is no port %d", asic.ErrInvalid, port)
	case s.SlotBank|s.TreeBank > 1 || (s.Send.Token|s.Receive.Token)>>24 != 0:
		return fmt.Errorf("%w: a bank is 0 or 1, and a token has 24 bits", asic.ErrInvalid)
	case len(s.Zooms) > fancyCapacity.Zooms || f.tree.Base+(len(s.Zooms)+1)*f.tree.Width > fancyCapacity.Counters:
		return fmt.Errorf("%w: %d zooms do not fit", asic.ErrInvalid, len(s.Zooms))
	}
	for _, zoom := range s.Zooms {
		if zoom.Len == 0 || int(zoom.Len) >= f.tree.Depth || !f.holds(zoom) {
			return fmt.Errorf("%w: the tree has no node for a zoom of length %d at %v", asic.ErrInvalid, zoom.Len, zoom.Index)
		}
	}
	return nil
}

func (f *fancy) holds(path asic.FancyPath) bool { return int(slices.Max(path.Index[:])) < f.tree.Width }

// renderFancyPort puts the zooms before the entry that selects their bank.
func (d *Device) renderFancyPort(id asic.PortID) {
	f := &d.fancy
	state, peer := f.ports[id], f.peers.numbers[id]
	port, attached := d.attached[id]
	var rows []row
	if to := state.Send; to.Token != 0 && attached {
		bank := uint64(state.TreeBank)
		rows = append(rows, entry(fancyZooms, bfrt.Of(peer, bank, 1, slotEntry, entryKinds, 0), "level2", uint64(state.SlotBank)<<bankShift))
		for node, zoom := range append([]asic.FancyPath{{}}, state.Zooms...) {
			value, mask := pathEntry(zoom)
			key := bfrt.Of(peer, bank, 1, value, mask, uint64(fancyCapacity.Depth)-uint64(zoom.Len))
			rows = append(rows, entry(fancyZooms, key, fmt.Sprint("level", zoom.Len), bank<<bankShift|uint64(f.tree.Base+node*f.tree.Width)))
		}
		rows = append(rows, entry(fancySenders, bfrt.Of(uint64(id), macNumber(to.MAC)), "address", peer, bank, markHigh(to)))
	}
	if from := state.Receive; from.Token != 0 && attached {
		// The mask leaves out the bank and the counters that exist.
		const mask = 0xffff &^ (1<<bankShift | (1<<counterBits - 1))
		high, low := macHalves(from.MAC)
		for probe := range uint64(2) {
			key := bfrt.Of(port.devPort, uint64(port.VLAN), markHigh(from), probe*probeBit, mask, 0)
			rows = append(rows, entry(fancyReceivers, key, "unmark", peer, probe, high, low))
		}
	}
	d.rows.own(owner{kindPeer, uint64(id)}, rows...)
}

func markHigh(peer asic.FancyPeer) uint64 { return asic.FancyMarkPrefix<<24 | uint64(peer.Token) }

// SetFancyFlags implements [asic.Fancy].
func (d *Device) SetFancyFlags(flags []asic.FancyFlag) error {
	if len(flags) > fancyCapacity.Flags {
		return fmt.Errorf("%d flags: %w", len(flags), asic.ErrFull)
	}
	defer d.turns.take(urgent)()
	byEntry := map[uint64]portSet{}
	for _, flag := range slices.SortedFunc(slices.Values(flags), func(a, b asic.FancyFlag) int { return cmp.Compare(a.Port, b.Port) }) {
		entry, err := d.fancy.flagEntry(flag)
		if err != nil {
			return err
		}
		if port := string([]byte{byte(flag.Port)}); !strings.HasSuffix(string(byEntry[entry]), port) {
			byEntry[entry] += portSet(port)
		}
	}
	return replace(d, &d.fancy.flags, byEntry, d.renderFlags)
}

func (f *fancy) flagEntry(flag asic.FancyFlag) (uint64, error) {
	switch {
	case flag.Port == 0 || flag.Port > maxPorts || flag.Slot > fancySlots:
		return 0, fmt.Errorf("%w: there is no slot %d on port %d", asic.ErrInvalid, flag.Slot, flag.Port)
	case flag.Slot != 0:
		return slotEntry | uint64(flag.Slot-1), nil
	case int(flag.Path.Len) != f.tree.Depth || !f.holds(flag.Path):
		return 0, fmt.Errorf("%w: %v is not a whole path of the tree", asic.ErrInvalid, flag.Path.Index)
	}
	value, _ := pathEntry(flag.Path)
	return value, nil
}

// renderFlags tells the groups of a set of ports before any entry names it, and
// forgets it after none does. Another flag on the same ports is then one write.
func (d *Device) renderFlags() (err error) {
	f := &d.fancy
	everyGroup := func(asic.Member) bool { return true }
	known, used := len(f.portSets.numbers), map[portSet]bool{}
	var rows []row
	for key, ports := range f.flags {
		number, ok := f.portSets.get(ports)
		if !ok {
			return fmt.Errorf("entries are flagged on too many sets of ports: %w", asic.ErrFull)
		}
		used[ports] = true
		rows = append(rows, entry(fancyFlags, bfrt.Of(key), "flag", number))
	}
	if len(f.portSets.numbers) > known {
		err = d.renderGroups(everyGroup)
	}
	if d.rows.own(owner{kindFlags, 0}, rows...); len(d.rows.journal) > 0 {
		d.blink.rerouted()
	}
	if len(f.portSets.numbers) == len(used) {
		return err
	}
	for ports := range f.portSets.numbers {
		if !used[ports] {
			f.portSets.free(ports)
		}
	}
	for v := range f.variants.numbers {
		if !used[v.ports] {
			f.variants.free(v)
		}
	}
	return d.renderGroups(everyGroup)
}

// flaggedRows says, for each set of ports that takes members from a group, what
// is left of the group.
func (d *Device) flaggedRows(id asic.GroupID, group asic.Group, up []asic.Member) (rows []row, err error) {
	f := &d.fancy
	for _, ports := range slices.Sorted(maps.Keys(f.portSets.numbers)) {
		good := slices.DeleteFunc(slices.Clone(up), func(m asic.Member) bool {
			hop := d.hops.values[m.NextHop]
			return hop.Action == asic.Forward && strings.IndexByte(string(ports), byte(hop.Port)) >= 0
		})
		if len(good) == len(up) {
			f.variants.free(variant{id, ports})
			continue
		}
		switch other, ok := f.variants.get(variant{id, ports}); {
		case !ok:
			err = fmt.Errorf("more than %d groups use flagged ports: %w", maxVariants, asic.ErrFull)
		case len(good) == 0:
			rows = append(rows, healthRows(id, f.portSets.numbers[ports], "unfit")...)
		default:
			rows = append(rows, spreadOver(group.Members, good).rows(other, group.Meter)...)
			rows = append(rows, healthRows(id, f.portSets.numbers[ports], "respread", other)...)
		}
	}
	return rows, err
}

// ReadFancy implements [asic.Fancy]. It reads the chip cell by cell, since a
// sync would copy the counters of all ports.
func (d *Device) ReadFancy(from asic.FancyCounter, counts []uint32) error {
	release := d.turns.take(routine)
	peer, on := d.fancy.peers.numbers[from.Port]
	release()
	if !on || from.Bank > 1 || from.Direction > asic.FancyReceived || from.Index < 0 || from.Index+len(counts) > fancyCapacity.Counters {
		return fmt.Errorf("%w: port %d has no %d counters at %d in bank %d", asic.ErrInvalid, from.Port, len(counts), from.Index, from.Bank)
	}
	table := fancySent
	if from.Direction == asic.FancyReceived {
		table = fancyReceived
	}
	cells, err := d.readCells(table, bfrt.Hardware, (peer<<1|uint64(from.Bank))<<counterBits|uint64(from.Index), len(counts))
	for i, pipes := range cells {
		counts[i] = 0
		for _, c := range pipes {
			counts[i] += uint32(c[0])
		}
	}
	return err
}

// cell is the one or two numbers that a register has at an index in one pipe.
type cell [2]uint64

// readCells returns n consecutive cells of a register, each as it is in each pipe.
func (d *Device) readCells(table string, from bfrt.Source, first uint64, n int) ([][]cell, error) {
	s, err := d.online()
	if err != nil || n == 0 {
		return nil, err
	}
	keys := make([]bfrt.Tuple, n)
	for i := range keys {
		keys[i] = bfrt.Of(first + uint64(i))
	}
	entries, err := s.Read(table, from, keys...)
	if err != nil || len(entries) != n {
		return nil, cmp.Or(err, errors.New("the switch has left out some cells of "+table))
	}
	cells := make([][]cell, n)
	for i, e := range entries {
		for half, field := range s.Schema.Tables[table].Data {
			for pipe, value := range e.Fields.Uints(field.Name) {
				if pipe == len(cells[i]) {
					cells[i] = append(cells[i], cell{})
				}
				cells[i][pipe][half] = value
			}
		}
	}
	return cells, nil
}

// FancyDrops implements [asic.Fancy]. Nothing drops a packet between the counters
// and the wire.
func (*Device) FancyDrops(asic.PortID, asic.FancyDirection) (uint32, error) { return 0, nil }

// FancySamples implements [asic.Fancy].
func (*Device) FancySamples() ([]netip.Addr, error) {
	return nil, fmt.Errorf("sampling is %w", asic.ErrUnsupported)
}
