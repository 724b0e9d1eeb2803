package tofino

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

const (
	soundNotices   = "Ingress.notices.sound"
	corePorts      = "Egress.relay.core"
	multicastNodes = "$pre.node"
	multicastGroup = "$pre.mgid"

	floodGroup = 1

	dropBadNotice fate = 26
	dropOldNotice fate = 28
	// noticeFormat is the version and the type of a notification.
	noticeFormat = 0x0101
)

// heard has the last notification of each origin.
type heard struct {
	mu   sync.Mutex
	last map[asic.RouterID]asic.Heard
}

// SetCore implements [asic.Notifier].
func (d *Device) SetCore(core asic.Core) error {
	if err := d.capacity.CheckCore(core); err != nil {
		return err
	}
	defer d.turns.take(routine)()
	core.Neighbors = maps.Clone(core.Neighbors)
	if err := replace(d, &d.core, core, d.renderPorts); err != nil {
		return err
	}
	return d.writeFloodGroup(d.session.Load())
}

func (d *Device) coreDevPorts() []uint64 {
	ports := []uint64{}
	for id := range d.core.Neighbors {
		if p, ok := d.attached[id]; ok && p.VLAN == 0 {
			ports = append(ports, p.devPort)
		}
	}
	slices.Sort(ports)
	return ports
}

func (d *Device) renderCore() {
	router := uint64(d.core.Router)
	rows := []row{
		entry(soundNotices, bfrt.Of(0, 0, 0, 0xff, 0, 0, 0), "end", uint64(dropBadNotice)),
		entry(soundNotices, bfrt.Of(0, 0, 0, 0, 0, 0xff, 1), "end", uint64(dropBadNotice)),
		entry(soundNotices, bfrt.Of(noticeFormat, 0xffff, router, 0xff, 0, 0, 2), "end", uint64(dropOldNotice)),
		entry(soundNotices, bfrt.Of(noticeFormat, 0xffff, 0, 0, 0, 0, 3), "compare"),
		entry(soundNotices, bfrt.Of(0, 0, 0, 0, 0, 0, 4), "end", uint64(dropBadNotice)),
	}
	high, low := macHalves(asic.MAC(asic.Notification{Origin: d.core.Router}.Frame()[6:]))
	for _, port := range d.coreDevPorts() {
		rows = append(rows, entry(corePorts, bfrt.Of(port), "sign", router, high, low))
	}
	text := bfrt.Of(router)
	for _, port := range slices.Sorted(maps.Keys(d.core.Neighbors)) {
		text += bfrt.Of(uint64(port), uint64(d.core.Neighbors[port]))
	}
	d.record(owner{kindCore, 0}, text, rows...)
}

func (d *Device) adoptCore(_ uint64, n numbers) {
	d.core = asic.Core{Router: asic.RouterID(n.next()), Neighbors: map[asic.PortID]asic.RouterID{}}
	for n.more() {
		port := asic.PortID(n.next())
		d.core.Neighbors[port] = asic.RouterID(n.next())
	}
}

// writeFloodGroup makes the multicast group have the core ports. The caller has
// the turn.
func (d *Device) writeFloodGroup(s *bfrt.Session) error {
	if s == nil {
		return errOffline
	}
	key, ports := bfrt.Of(floodGroup), d.coreDevPorts()
	nodes, errNodes := s.Read(multicastNodes, bfrt.Cached)
	groups, errGroups := s.Read(multicastGroup, bfrt.Cached)
	if err := cmp.Or(errNodes, errGroups); err != nil {
		return err
	}
	ours := func(e bfrt.Entry) bool { return e.Key == key }
	node := bfrt.Entry{Table: multicastNodes, Key: key, Fields: bfrt.Fields{
		"$MULTICAST_RID": uint64(0), "$MULTICAST_LAG_ID": []uint64{}, "$DEV_PORT": ports,
	}}
	var batch []bfrt.Update
	if i := slices.IndexFunc(nodes, ours); i < 0 {
		batch = append(batch, bfrt.Update{Op: bfrt.Insert, Entry: node})
	} else if !slices.Equal(slices.Sorted(slices.Values(nodes[i].Fields.Uints("$DEV_PORT"))), ports) {
		batch = append(batch, bfrt.Update{Op: bfrt.Modify, Entry: node})
	}
	if !slices.ContainsFunc(groups, ours) {
		batch = append(batch, bfrt.Update{Op: bfrt.Insert, Entry: bfrt.Entry{Table: multicastGroup, Key: key, Fields: bfrt.Fields{
			"$MULTICAST_NODE_ID": []uint64{floodGroup}, "$MULTICAST_NODE_L1_XID_VALID": []bool{false}, "$MULTICAST_NODE_L1_XID": []uint64{0},
		}}})
	}
	if err := s.WriteAll(batch...); err != nil {
		return fmt.Errorf("multicast group of the core: %w", err)
	}
	return nil
}

// Notify implements [asic.Notifier].
func (d *Device) Notify(n asic.Notification) (err error) {
	release := d.turns.take(urgent)
	ports := d.coreDevPorts()
	release()
	for _, port := range ports {
		err = errors.Join(err, d.transmit(port, n.Frame()))
	}
	return err
}

// hear takes the driver's copy of a notification that a pipe has accepted. Another
// pipe may have done so before.
func (d *Device) hear(frame []byte) {
	n, _, err := asic.ParseNotification(frame)
	if err != nil {
		return
	}
	h := &d.heard
	h.mu.Lock()
	defer h.mu.Unlock()
	now := d.now()
	if last, ok := h.last[n.Origin]; ok && !asic.Newer(n.Sequence, last.Sequence) && now.Sub(last.Arrived) <= asic.NotificationHold {
		return
	}
	if h.last == nil {
		h.last = map[asic.RouterID]asic.Heard{}
	}
	h.last[n.Origin] = asic.Heard{Notification: n, Arrived: now}
	d.raise(h.last[n.Origin])
}

// Notifications implements [asic.Notifier].
func (d *Device) Notifications() ([]asic.Heard, error) {
	h := &d.heard
	h.mu.Lock()
	defer h.mu.Unlock()
	var fresh []asic.Heard
	for _, origin := range slices.Sorted(maps.Keys(h.last)) {
		if d.now().Sub(h.last[origin].Arrived) <= asic.NotificationHold {
			fresh = append(fresh, h.last[origin])
		}
	}
	return fresh, nil
}
