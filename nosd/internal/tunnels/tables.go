package tunnels

import (
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"sync"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/features/ffc/agent"
	"github.com/nosd-router/nosd/nosd/internal/notify"
	"github.com/nosd-router/nosd/nosd/internal/ports"
)

// tables keeps the data plane's labels and meters. It has a lock of its own,
// so that rescaling never waits for them to be written.
type tables struct {
	device asic.Tunnels
	ports  func() *ports.Snapshot

	mu       sync.Mutex
	config   *agent.Config
	core     notify.Config
	meterIDs map[string]asic.MeterID // by flow
	// labels and meters are what the device holds; nil if that is in doubt.
	labels map[uint32]asic.Label
	meters map[asic.MeterID]asic.Meter
}

// configure takes a configuration that fits, and returns the meter of each flow.
func (t *tables) configure(config *agent.Config, core notify.Config) (map[string]asic.MeterID, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	labels := len(config.Labels)
	for _, f := range config.Flows {
		labels += len(f.Tunnels)
	}
	labelRoom, meterRoom := t.device.TunnelCapacity()
	if labels > labelRoom || len(config.Flows) > meterRoom {
		return nil, fmt.Errorf("/features/ffc: %d labels and %d flows, and the data plane holds %d and %d: %w",
			labels, len(config.Flows), labelRoom, meterRoom, asic.ErrFull)
	}
	t.config, t.core, t.meterIDs = config, core, assignMeters(config.Flows, t.meterIDs, meterRoom)
	return t.meterIDs, nil
}

// assignMeters leaves each flow the meter that it had. A new flow's follows from
// its name, so that a restarted daemon nearly always chooses as its predecessor did.
func assignMeters(flows []agent.Flow, had map[string]asic.MeterID, room int) map[string]asic.MeterID {
	ids, taken := map[string]asic.MeterID{}, map[asic.MeterID]bool{}
	for _, f := range flows {
		ids[f.Name], taken[had[f.Name]] = had[f.Name], true
	}
	for _, f := range flows {
		for n := crc32.ChecksumIEEE([]byte(f.Name)); ids[f.Name] == 0; n++ {
			if id := asic.MeterID(1 + n%uint32(room)); !taken[id] {
				ids[f.Name], taken[id] = id, true
			}
		}
	}
	return ids
}

// write brings the device up to date. Only with prune does it delete, which
// the caller leaves until no route uses what is old.
func (t *tables) write(prune bool) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.config == nil {
		return nil
	}
	if err := t.readBack(); err != nil {
		return err
	}
	meters := map[asic.MeterID]asic.Meter{}
	for _, f := range t.config.Flows {
		meters[t.meterIDs[f.Name]] = f.Meter
	}
	err := errors.Join(
		reconcile(t.labels, t.wantedLabels(t.ports()), prune, t.device.WriteLabels),
		reconcile(t.meters, meters, prune, t.device.WriteMeters))
	if err != nil {
		t.labels = nil
		return fmt.Errorf("write labels and meters: %w", err)
	}
	return nil
}

func (t *tables) distrust() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.labels = nil
}

func (t *tables) readBack() error {
	if t.labels != nil {
		return nil
	}
	labels, labelErr := t.device.Labels()
	meters, meterErr := t.device.Meters()
	if err := errors.Join(labelErr, meterErr); err != nil {
		return fmt.Errorf("read labels and meters: %w", err)
	}
	t.labels, t.meters = map[uint32]asic.Label{}, map[asic.MeterID]asic.Meter{}
	for label, status := range labels {
		t.labels[label] = status.Label
	}
	for id, status := range meters {
		t.meters[id] = status.Meter
	}
	return nil
}

func (t *tables) wantedLabels(snapshot *ports.Snapshot) map[uint32]asic.Label {
	labels := map[uint32]asic.Label{}
	for _, f := range t.config.Flows {
		for _, tunnel := range f.Tunnels {
			labels[tunnel.Label] = asic.Label{Action: asic.Push}
		}
	}
	for label, l := range t.config.Labels {
		neighbor := t.core.Neighbors[l.Next]
		port, _ := snapshot.Port(neighbor.Port)
		if l.Next == 0 {
			labels[label] = asic.Label{Action: asic.Pop}
		} else if mac, known := snapshot.Neighbors[neighbor]; known && port.ID != 0 {
			labels[label] = asic.Label{Action: asic.Swap, Out: l.Out, Port: port.ID, MAC: mac}
		} else if old, ok := t.labels[label]; ok && old.Port == port.ID && old.Out == l.Out {
			labels[label] = old // the last known link address is the best guess
		}
	}
	return labels
}

// reconcile writes the difference between have and want, and updates have.
func reconcile[K, V comparable](have, want map[K]V, prune bool, write func([]asic.Update[K, V]) error) error {
	var batch []asic.Update[K, V]
	for key := range have {
		if _, wanted := want[key]; prune && !wanted {
			batch = append(batch, asic.Update[K, V]{Key: key, Delete: true})
			delete(have, key)
		}
	}
	for key, value := range want {
		if old, ok := have[key]; !ok || old != value {
			batch = append(batch, asic.Update[K, V]{Key: key, Value: value})
		}
	}
	if maps.Copy(have, want); len(batch) == 0 {
		return nil
	}
	return write(batch)
}
