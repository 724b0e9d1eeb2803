package tofino

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// What a next hop does with a packet that it does not forward; see headers.p4.
var handling = map[asic.Action]uint64{asic.Glean: 2, asic.Local: 3, asic.Discard: 4}

const labelBytes = 4

// WriteNextHops implements [asic.Device]. The chip computes no routes of its
// own, so [asic.ToRouter] is unsupported.
func (d *Device) WriteNextHops(batch []asic.Update[asic.NextHopID, asic.NextHop]) error {
	return d.hops.write(d, batch)
}

func (d *Device) checkNextHop(u asic.Update[asic.NextHopID, asic.NextHop]) error {
	if !u.Delete && u.Value.Action == asic.ToRouter {
		return fmt.Errorf("path-vector routing is %w", asic.ErrUnsupported)
	}
	return d.capacity.CheckNextHop(u)
}

func (d *Device) renderNextHop(id asic.NextHopID) error {
	o, key := owner{kindNextHop, uint64(id)}, bfrt.Of(uint64(id))
	hop, ok := d.hops.values[id]
	if !ok {
		d.rows.own(o)
		return nil
	}
	r := entry(nextHops, key, "handle", handling[hop.Action])
	if port, attached := d.attached[hop.Port]; attached && hop.Action == asic.Forward {
		mtu := uint64(min(port.MTU, 1<<16-2)) - labelBytes*bit(hop.Label != 0)
		r = entry(nextHops, key, "forward", uint64(hop.Port), port.devPort, macNumber(hop.MAC), uint64(hop.Label), mtu, mtu+1)
	}
	d.record(o, bfrt.Of(uint64(hop.Action), uint64(hop.Port), macNumber(hop.MAC), uint64(hop.Label), uint64(hop.Router)), r)
	if len(d.fancy.portSets.numbers) == 0 {
		return nil
	}
	// It may have moved to a port on which something is flagged, or away from one.
	return d.renderGroups(func(m asic.Member) bool { return m.NextHop == id })
}

func (d *Device) adoptNextHop(id uint64, n numbers) {
	d.hops.values[asic.NextHopID(id)] = asic.NextHop{
		Action: asic.Action(n.next()), Port: asic.PortID(n.next()), MAC: macOf(n.next()), Label: uint32(n.next()), Router: uint16(n.next()),
	}
}

// WriteGroups implements [asic.Device].
func (d *Device) WriteGroups(batch []asic.Update[asic.GroupID, asic.Group]) error {
	batch = slices.Clone(batch)
	for i := range batch {
		batch[i].Value.Members = slices.Clone(batch[i].Value.Members)
	}
	return d.groups.write(d, batch)
}

// checkGroup keeps a quarter of the spreads' table free, since a group whose
// member fails may need more entries than it had.
func (d *Device) checkGroup(u asic.Update[asic.GroupID, asic.Group]) error {
	if err := d.capacity.CheckGroup(u); err != nil || u.Delete {
		return err
	}
	if u.Value.Meter > maxMeters {
		return fmt.Errorf("%w: meter %d is above %d", asic.ErrInvalid, u.Value.Meter, maxMeters)
	}
	old, exists := d.groups.values[u.Key]
	grows := !exists || len(u.Value.Members) > len(old.Members)
	if grows && len(d.rows.tables[spreads]) >= d.schema.Tables[spreads].Size*3/4 {
		return fmt.Errorf("group %d: %s: %w", u.Key, spreads, asic.ErrFull)
	}
	return nil
}

// renderGroups renders the groups that have a member for which affected is true.
func (d *Device) renderGroups(affected func(asic.Member) bool) (err error) {
	for id, group := range d.groups.values {
		if slices.ContainsFunc(group.Members, affected) {
			err = errors.Join(err, d.renderGroup(id))
		}
	}
	return err
}

// renderGroup gives a group the spread that has its number. With no member up,
// that spread has them all, for the traffic that has nowhere better to go.
func (d *Device) renderGroup(id asic.GroupID) error {
	o := owner{kindGroup, uint64(id)}
	group, exists := d.groups.values[id]
	up := slices.DeleteFunc(slices.Clone(group.Members), func(m asic.Member) bool { return d.down[m.NextHop] })
	flagged, err := d.flaggedRows(id, group, up)
	if !exists {
		d.rows.own(o)
		return nil
	}
	var rows []row
	switch {
	case len(up) > 0:
		rows = append(spreadOver(group.Members, up).rows(o.id, group.Meter), flagged...)
	case len(group.Members) > 0:
		rows = append(healthRows(id, 0, "unfit"), spreadOver(group.Members, group.Members).rows(o.id, group.Meter)...)
	default:
		rows = healthRows(id, 0, "unfit")
	}
	text := bfrt.Of(uint64(group.Meter))
	for _, m := range group.Members {
		text += bfrt.Of(uint64(m.NextHop), uint64(m.Weight))
	}
	d.record(o, text, rows...)
	return err
}

// healthRows are about a group, in whichever place of a tag it stands. They are
// for all its traffic, or for that which is flagged on one set of ports.
func healthRows(id asic.GroupID, portSet uint64, action string, params ...uint64) []row {
	key := bfrt.Of(uint64(id), anyGroup, 0, 0, 0)
	if portSet != 0 {
		key = bfrt.Of(uint64(id), anyGroup, portSet, 0xff, 1)
	}
	rows := make([]row, len(health))
	for i, table := range health {
		rows[i] = entry(table, key, action, params...)
	}
	return rows
}

func (d *Device) adoptGroup(id uint64, n numbers) {
	group := asic.Group{Meter: asic.MeterID(n.next())}
	for n.more() {
		group.Members = append(group.Members, asic.Member{NextHop: asic.NextHopID(n.next()), Weight: uint16(n.next())})
	}
	d.groups.values[asic.GroupID(id)] = group
}

// Steer implements [asic.Device]. It goes ahead of every write that has not
// been sent yet.
func (d *Device) Steer(change asic.Steering) error {
	if err := d.capacity.CheckSteering(change); err != nil {
		return err
	}
	defer d.turns.take(urgent)()
	merge(d.down, change.Down)
	merge(d.diverted, change.Diverted)
	for link := range change.Diverted {
		d.renderLink(link)
	}
	var err error
	if len(change.Down) > 0 {
		err = d.renderGroups(func(m asic.Member) bool { _, named := change.Down[m.NextHop]; return named })
		d.renderDown()
	}
	if len(d.rows.journal) > 0 {
		d.blink.rerouted()
	}
	return errors.Join(err, d.flush())
}

func merge[K comparable](set, change map[K]bool) {
	maps.Copy(set, change)
	maps.DeleteFunc(set, func(_ K, in bool) bool { return !in })
}

func (d *Device) renderLink(link asic.LinkID) {
	var rows []row
	if d.diverted[link] {
		for _, table := range diverted {
			rows = append(rows, entry(table, bfrt.Of(uint64(link)), "heed"))
		}
	}
	d.rows.own(owner{kindLink, uint64(link)}, rows...)
}

// renderDown records the next hops that are down as a bitmap, so that a reroute
// never needs a new entry in the ledger.
func (d *Device) renderDown() {
	bitmap := make([]byte, maxHops/8+1)
	for id := range d.down {
		bitmap[id/8] |= 1 << (id % 8)
	}
	d.record(owner{kindDown, 0}, bfrt.Tuple(bitmap))
}

func (d *Device) adoptDown(_ uint64, n numbers) {
	for id := range min(8*len(n.text), maxHops+1) {
		if n.text[id/8]>>(id%8)&1 != 0 {
			d.down[asic.NextHopID(id)] = true
		}
	}
}
