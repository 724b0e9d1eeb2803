package tofino

import (
	"cmp"
	"fmt"
	"maps"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

const (
	incomingLabels = "Ingress.labels.incoming"
	outgoingLabels = "Ingress.tunnels.outgoing"
	switched       = "Ingress.tunnels.switched"
	pushed         = "Ingress.tunnels.pushed"
	overRate       = "Ingress.tunnels.over_rate"
	meteredFlows   = "Ingress.meters.flows"
	buckets        = "Ingress.meters.buckets"

	maxLabels = 2048
	maxMeters = 1<<10 - 1
	// ethernetOverhead is what a frame has beside its IP packet.
	ethernetOverhead = 14 + checksumBytes
)

type tunnels struct {
	labels        *table[uint32, asic.Label]
	meters        *table[asic.MeterID, asic.Meter]
	labelCounters *pool[uint32]
}

func newTunnels(d *Device) tunnels {
	checkMeter := func(u asic.Update[asic.MeterID, asic.Meter]) error { return asic.CheckMeter(u, maxMeters) }
	return tunnels{newTable(d.capacity.CheckLabel, d.renderLabel), newTable(checkMeter, d.renderMeter), newPool[uint32](0, maxLabels)}
}

// TunnelCapacity implements [asic.Tunnels].
func (*Device) TunnelCapacity() (labels, meters int) { return maxLabels, maxMeters }

// WriteLabels implements [asic.Tunnels].
func (d *Device) WriteLabels(batch []asic.Update[uint32, asic.Label]) error {
	return d.labels.write(d, batch)
}

func (d *Device) renderLabel(in uint32) error {
	o, key := owner{kindLabel, uint64(in)}, bfrt.Of(uint64(in))
	label, exists := d.labels.values[in]
	if !exists {
		d.labelCounters.free(in)
		d.rows.own(o)
		return nil
	}
	_, counted := d.labelCounters.numbers[in]
	counter, ok := d.labelCounters.get(in)
	if !ok {
		return fmt.Errorf("label %d: %w", in, asic.ErrFull)
	}
	if !counted {
		d.restart(switched, counter)
		d.restart(pushed, counter)
	}
	var rows []row
	switch port, attached := d.attached[label.Port]; {
	case label.Action == asic.Push:
		rows = append(rows, entry(outgoingLabels, key, "count", counter))
	case label.Action == asic.Pop:
		rows = append(rows, entry(incomingLabels, key, "pop", counter))
	case attached:
		rows = append(rows, entry(incomingLabels, key, "swap", counter, uint64(label.Port), port.devPort, macNumber(label.MAC), uint64(label.Out)))
	}
	d.record(o, bfrt.Of(counter, uint64(label.Action), uint64(label.Out), uint64(label.Port), macNumber(label.MAC)), rows...)
	return nil
}

func (d *Device) adoptLabel(in uint64, n numbers) {
	d.labelCounters.assign(uint32(in), n.next())
	d.labels.values[uint32(in)] = asic.Label{
		Action: asic.LabelAction(n.next()), Out: uint32(n.next()), Port: asic.PortID(n.next()), MAC: macOf(n.next()),
	}
}

// Labels implements [asic.Tunnels].
func (d *Device) Labels() (map[uint32]asic.LabelStatus, error) {
	s, err := d.online()
	if err != nil {
		return nil, err
	}
	release := d.turns.take(routine)
	labels, counters := maps.Clone(d.labels.values), maps.Clone(d.labelCounters.numbers)
	release()
	var keys []bfrt.Tuple
	for _, counter := range counters {
		keys = append(keys, bfrt.Of(counter))
	}
	came, errCame := d.counters.read(s, switched, keys, ethernetOverhead+labelBytes)
	left, errLeft := d.counters.read(s, pushed, keys, ethernetOverhead)
	status := make(map[uint32]asic.LabelStatus, len(labels))
	for in, label := range labels {
		a, b := came[bfrt.Of(counters[in])], left[bfrt.Of(counters[in])]
		status[in] = asic.LabelStatus{Label: label, Carried: asic.Count{Packets: a.Packets + b.Packets, Octets: a.Octets + b.Octets}}
	}
	return status, cmp.Or(errCame, errLeft)
}

// WriteMeters implements [asic.Tunnels].
func (d *Device) WriteMeters(batch []asic.Update[asic.MeterID, asic.Meter]) error {
	return d.meters.write(d, batch)
}

func (d *Device) renderMeter(id asic.MeterID) error {
	o, key := owner{kindMeter, uint64(id)}, bfrt.Of(uint64(id))
	meter, exists := d.meters.values[id]
	if !exists {
		d.rows.own(o)
		return nil
	}
	if d.rows.owned[o] == nil {
		d.restart(overRate, o.id)
	}
	kbps, kbits := (meter.Rate+999)/1000, (uint64(meter.Burst)*8+999)/1000
	rows := []row{setting(buckets, key, kbps, kbps, kbits, kbits), entry(meteredFlows, key, "police", uint64(meter.Class), o.id)}
	if meter.Burst == 0 {
		rows = []row{entry(meteredFlows, key, "classify", uint64(meter.Class))}
	} else if meter.Rate == 0 {
		rows = []row{entry(meteredFlows, key, "refuse")}
	}
	d.record(o, bfrt.Of(meter.Rate, uint64(meter.Burst), uint64(meter.Class)), rows...)
	return nil
}

func (d *Device) adoptMeter(id uint64, n numbers) {
	d.meters.values[asic.MeterID(id)] = asic.Meter{Rate: n.next(), Burst: uint32(n.next()), Class: uint8(n.next())}
}

// Meters implements [asic.Tunnels].
func (d *Device) Meters() (map[asic.MeterID]asic.MeterStatus, error) {
	s, err := d.online()
	if err != nil {
		return nil, err
	}
	release := d.turns.take(routine)
	meters := maps.Clone(d.meters.values)
	release()
	var keys []bfrt.Tuple
	for id := range meters {
		keys = append(keys, bfrt.Of(uint64(id)))
	}
	dropped, err := d.counters.read(s, overRate, keys, ethernetOverhead)
	status := make(map[asic.MeterID]asic.MeterStatus, len(meters))
	for id, meter := range meters {
		status[id] = asic.MeterStatus{Meter: meter, Dropped: dropped[bfrt.Of(uint64(id))]}
	}
	return status, err
}
