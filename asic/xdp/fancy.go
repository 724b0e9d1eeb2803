package xdp

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sort"
	"sync"
	"sync/atomic"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/xdp/internal/queuedrops"
)

var (
	_ asic.Fancy        = (*Device)(nil)
	_ asic.FancyWitness = (*Device)(nil)
)

// None of FANcY's maps is adopted: a new daemon has no evidence for the flags,
// and its neighbors start counting afresh.
func init() {
	features = append(features, feature{flag: bpfFeatureFEATURE_FANCY, start: startFancy, portsChanged: (*Device).pruneFancy})
}

type fancyState struct {
	// drops is nil offline, where there are no queues.
	drops *queuedrops.Meter

	mu   sync.Mutex
	tree asic.FancyTree
	// owners has the port of each store.
	owners [bpfFancyLimitFANCY_STORES]asic.PortID
	flags  map[bpfFancyFlag]bool
	// sampled is how many samples had been taken at the last reading.
	sampled uint64
}

func startFancy(d *Device, _ bool) (state any, err error) {
	d.capacity.FancySlots = int(bpfFancyLimitFANCY_COUNTERS) - 1
	f := &fancyState{flags: map[bpfFancyFlag]bool{}}
	if _, live := d.medium.(*kernel); live {
		if f.drops, err = queuedrops.Open(d.log); err != nil {
			return nil, err
		}
		d.workers.Go(func() {
			<-d.done
			f.drops.Close()
		})
	}
	return f, nil
}

// withFancy calls do under FANcY's own lock, which no table write holds.
func (d *Device) withFancy(do func(*fancyState) error) error {
	f := stateOf[fancyState](d)
	return d.locked(&f.mu, func() error { return do(f) })
}

// FancyCapacity implements [asic.Fancy].
func (d *Device) FancyCapacity() asic.FancyCapacity {
	return asic.FancyCapacity{
		Ports: int(bpfFancyLimitFANCY_STORES), Counters: int(bpfFancyLimitFANCY_COUNTERS),
		Depth: int(bpfFancyLimitFANCY_DEPTH), Zooms: int(bpfFancyLimitFANCY_ZOOMS), Flags: int(bpfFancyLimitFANCY_FLAGS),
	}
}

func (d *Device) fancyTree() *bpfFancyTree { return &table[bpfFancyTree](d, bpfMapFancyTree)[0] }

// SetFancyTree implements [asic.Fancy].
func (d *Device) SetFancyTree(tree asic.FancyTree) error {
	if err := tree.Validate(d.FancyCapacity()); err != nil {
		return err
	}
	return d.withFancy(func(f *fancyState) error {
		t := d.fancyTree()
		f.tree, t.Base, t.Width, t.Depth, t.Bits = tree, uint16(tree.Base), uint16(tree.Width), uint8(tree.Depth), uint8(tree.IndexBits())
		return nil
	})
}

func (f *fancyState) pack(path asic.FancyPath) (packed uint64) {
	for level, index := range path.Index[:path.Len] {
		packed |= uint64(index) << (level * f.tree.IndexBits())
	}
	return packed
}

// SetFancyPort implements [asic.Fancy].
func (d *Device) SetFancyPort(port asic.PortID, state asic.FancyPort) error {
	return d.withFancy(func(f *fancyState) error {
		if !state.On() {
			d.turnFancyOff(f, port)
			return nil
		}
		_, err := d.port(port)
		if err := cmp.Or(err, f.tree.CheckPort(state, d.FancyCapacity())); err != nil {
			return err
		}
		at := slices.Index(f.owners[:], port)
		if at < 0 {
			at = slices.Index(f.owners[:], 0)
		}
		if at < 0 {
			return fmt.Errorf("FANcY on more than %d ports: %w", len(f.owners), asic.ErrFull)
		}
		f.owners[at] = port
		d.writeFancyZooms(f, 2*at+int(state.TreeBank), state.Zooms)
		entry := bpfFancyPort{SendMac: macWords(state.Send.MAC), ReceiveMac: macWords(state.Receive.MAC)}
		entry.Send.Store, entry.Receive.Store = uint8(at), uint8(at)
		entry.Send.Mark, entry.Receive.Mark = markWord(state.Send.Token), markWord(state.Receive.Token)
		entry.Send.SlotBank, entry.Send.TreeBank, entry.Send.Zooms = state.SlotBank, state.TreeBank, uint8(len(state.Zooms))
		store(&table[bpfFancyPort](d, bpfMapFancyPorts)[port], entry)
		d.switchFancy(f)
		return nil
	})
}

func (d *Device) writeFancyZooms(f *fancyState, at int, paths []asic.FancyPath) {
	var want bpfFancyZooms
	for i, path := range paths {
		zoom := &want.Zooms[i]
		zoom.Value, zoom.Shift, zoom.Node = f.pack(path), uint32(int(path.Len)*f.tree.IndexBits()), uint32(i+1)
	}
	zooms := want.Zooms[:len(paths)]
	sort.SliceStable(zooms, func(i, j int) bool { return zooms[i].Shift > zooms[j].Shift })
	if entry := &table[bpfFancyZooms](d, bpfMapFancyZooms)[at]; *entry != want {
		store(entry, want)
	}
}

func macWords(mac asic.MAC) (words [4]uint16) {
	for i := range len(mac) / 2 {
		words[i] = binary.NativeEndian.Uint16(mac[2*i:])
	}
	return words
}

func markWord(token uint32) uint32 {
	if token == 0 {
		return 0
	}
	mac := asic.FancyMark{Token: token}.MAC()
	return binary.NativeEndian.Uint32(mac[:])
}

func (d *Device) turnFancyOff(f *fancyState, port asic.PortID) {
	if at := slices.Index(f.owners[:], port); at >= 0 {
		f.owners[at] = 0
		store(&table[bpfFancyPort](d, bpfMapFancyPorts)[port], bpfFancyPort{})
		d.switchFancy(f)
	}
}

// switchFancy spares packets the hooks while they have nothing to do.
func (d *Device) switchFancy(f *fancyState) {
	d.setFeature(bpfFeatureFEATURE_FANCY, len(f.flags) > 0 || slices.Max(f.owners[:]) != 0)
}

// pruneFancy frees the stores of ports that are gone.
func (d *Device) pruneFancy() error {
	return d.withFancy(func(f *fancyState) error {
		for _, port := range f.owners {
			if _, err := d.port(port); err != nil {
				d.turnFancyOff(f, port)
			}
		}
		return nil
	})
}

// SetFancyFlags implements [asic.Fancy].
func (d *Device) SetFancyFlags(flags []asic.FancyFlag) error {
	return d.withFancy(func(f *fancyState) error {
		if err := f.tree.CheckFlags(flags, d.FancyCapacity()); err != nil {
			return err
		}
		want := make(map[bpfFancyFlag]bool, len(flags))
		var flagged [bpfLimitMAX_PORTS]uint8
		for _, flag := range flags {
			if int(flag.Port) >= len(flagged) {
				return fmt.Errorf("%w: there is no port %d", asic.ErrInvalid, flag.Port)
			}
			key := bpfFancyFlag{Port: uint32(flag.Port), Slot: uint32(flag.Slot)}
			if flag.Slot == 0 {
				key.Path = f.pack(flag.Path)
			}
			want[key], flagged[flag.Port] = true, 1
		}
		err := d.writeFancyFlags(f, want)
		d.fancyTree().Flagged = flagged
		d.switchFancy(f)
		return err
	})
}

// writeFancyFlags adds before it removes, so that an entry whose flag only
// changes its form is never let back on the link.
func (d *Device) writeFancyFlags(f *fancyState, want map[bpfFancyFlag]bool) error {
	m := d.objects.Maps[bpfMapFancyFlags]
	for key := range want {
		if !f.flags[key] {
			if err := m.Put(key, bpfFancyDestination{}); err != nil {
				return fmt.Errorf("adding a FANcY flag: %w", err)
			}
			f.flags[key] = true
		}
	}
	for key := range f.flags {
		if !want[key] {
			if err := m.Delete(key); err != nil {
				return fmt.Errorf("removing a FANcY flag: %w", err)
			}
			delete(f.flags, key)
		}
	}
	return nil
}

// ReadFancy implements [asic.Fancy].
func (d *Device) ReadFancy(from asic.FancyCounter, counts []uint32) error {
	if err := d.FancyCapacity().CheckRead(from, len(counts)); err != nil {
		return err
	}
	return d.withFancy(func(f *fancyState) error {
		at := slices.Index(f.owners[:], from.Port)
		if at < 0 || from.Port == 0 {
			return fmt.Errorf("%w: FANcY is off on port %d", asic.ErrInvalid, from.Port)
		}
		const shards = int(bpfFancyLimitFANCY_SHARDS)
		banks := table[bpfFancyBank](d, bpfMapFancyBanks)[((at*2+int(from.Direction))*2+int(from.Bank))*shards:]
		clear(counts)
		for shard := range shards {
			for i := range counts {
				counts[i] += atomic.LoadUint32(&banks[shard].Counts[from.Index+i])
			}
		}
		return nil
	})
}

// FancyDrops implements [asic.Fancy]. XDP counts a packet before the driver has
// queued it, and after the driver has received it.
func (d *Device) FancyDrops(id asic.PortID, direction asic.FancyDirection) (uint32, error) {
	port, err := d.port(id)
	meter := stateOf[fancyState](d).drops
	if err != nil || meter == nil {
		return 0, err
	}
	port = d.ports.Load().physical(port)
	if direction == asic.FancyReceived {
		return meter.Received(port.Name)
	}
	// A port that cannot take frames from a driver gets them over the host link.
	return meter.Sent(port.Name, uint32(port.IfIndex), d.settings.HostOut)
}

// FancySamples implements [asic.Fancy].
func (d *Device) FancySamples() (all []netip.Addr, err error) {
	err = d.withFancy(func(f *fancyState) error {
		s := &table[bpfFancySamples](d, bpfMapFancySamples)[0]
		taken, size := atomic.LoadUint64(&s.Taken), uint64(len(s.Ring))
		for i := taken - min(taken-f.sampled, size); i != taken; i++ {
			all = appendDestination(all, s.Ring[i%size])
		}
		f.sampled = taken
		return nil
	})
	return all, err
}

// FancyDiverted implements [asic.FancyWitness].
func (d *Device) FancyDiverted(port asic.PortID) (all []netip.Addr, err error) {
	err = d.withFancy(func(f *fancyState) (err error) {
		for key := range f.flags {
			var seen bpfFancyDestination
			if key.Port == uint32(port) {
				err = errors.Join(err, d.objects.Maps[bpfMapFancyFlags].Lookup(key, &seen))
			}
			all = appendDestination(all, seen)
		}
		return err
	})
	return all, err
}

func appendDestination(all []netip.Addr, d bpfFancyDestination) []netip.Addr {
	var b [16]byte
	for i, word := range d.Address {
		binary.NativeEndian.PutUint32(b[4*i:], word)
	}
	switch d.Version {
	case 4:
		return append(all, netip.AddrFrom4([4]byte(b[:])))
	case 6:
		return append(all, netip.AddrFrom16(b))
	}
	return all
}
