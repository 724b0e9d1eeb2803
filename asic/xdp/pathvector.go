package xdp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/nosd-router/nosd/asic"
)

func init() {
	features = append(features, feature{
		flag: bpfFeatureFEATURE_PATHVECTOR,
		keep: []string{bpfMapPvSeed, bpfMapPvState, bpfMapPvOffers},
		drops: map[uint32]asic.DropReason{
			uint32(bpfPvCodePV_DROP_MALFORMED):     asic.DropBadVector,
			uint32(bpfPvCodePV_DROP_OLD):           asic.DropOldVector,
			uint32(bpfPvCodePV_DROP_BUSY):          asic.DropVectorBusy,
			uint32(bpfPvCodePV_DROP_EXPORT_POLICY): asic.DropExportPolicy,
		},
		events: map[uint32]func(*Device, []byte) asic.Event{
			uint32(bpfPvCodePV_EVENT_CHANGED): func(*Device, []byte) asic.Event { return asic.RoutingChanged{} },
		},
		start: func(d *Device, _ bool) (any, error) {
			return &pathVector{seed: &table[bpfPvSeed](d, bpfMapPvSeed)[0], state: &table[bpfPvState](d, bpfMapPvState)[0]}, nil
		},
	})
}

var _ asic.PathVector = (*Device)(nil)

type pathVector struct {
	mu    sync.Mutex
	seed  *bpfPvSeed
	state *bpfPvState
}

// SetPathVector implements [asic.PathVector].
func (d *Device) SetPathVector(seed asic.Seed) error {
	if err := d.capacity.CheckSeed(seed); err != nil {
		return err
	}
	next := bpfPvSeed{Self: uint32(seed.Router)}
	for router, a := range seed.Neighbors {
		next.Links[router-1].Mac, next.Links[router-1].Port, next.Costs[router-1] = a.MAC, uint16(a.Port), a.Cost
	}
	for id, prefix := range seed.Exits {
		next.Exits, next.Checks[id-1] = max(next.Exits, uint32(id)), prefixCheck(prefix)
	}
	for _, port := range seed.Restricted {
		next.Restricted[port] = 1
	}
	pv := stateOf[pathVector](d)
	pv.mu.Lock()
	defer pv.mu.Unlock()
	if pv.seed.Self != next.Self && pv.seed.Self != 0 {
		// What was computed for another router means nothing to this one.
		d.setFeature(bpfFeatureFEATURE_PATHVECTOR, false)
		quiesce()
		*pv.state, *pv.seed = bpfPvState{Sequence: pv.state.Sequence}, bpfPvSeed{}
		clear(table[bpfPvOffers](d, bpfMapPvOffers))
	}
	// The exits of prefixes that have gone are cleared by being chosen again.
	next.Exits = max(next.Exits, pv.seed.Exits)
	store(pv.seed, next)
	d.setFeature(bpfFeatureFEATURE_PATHVECTOR, seed.Router != 0)
	return nil
}

// prefixCheck is never zero. Its bytes are in memory as they are on the wire.
func prefixCheck(prefix netip.Prefix) uint16 {
	sum := crc32.ChecksumIEEE(append(prefix.Addr().AsSlice(), byte(prefix.Bits())))
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, uint16(sum)|1))
}

// Tick implements [asic.PathVector].
func (d *Device) Tick() error { return d.startVector(0) }

// Wave implements [asic.PathVector].
func (d *Device) Wave() error { return d.startVector(uint8(bpfPvFlagPV_START_WAVE)) }

func (d *Device) startVector(flags uint8) error {
	return d.originate(func(seed *bpfPvSeed) any {
		return bpfPvVector{Version: asic.CoreVersion, Type: uint8(bpfPvTypePV_TYPE_VECTOR), Sender: uint8(seed.Self), Flags: flags}
	})
}

// Offer implements [asic.PathVector].
func (d *Device) Offer(offers map[asic.ExitID]asic.Offer) error {
	for id, offer := range offers {
		if id < 1 || id > asic.MaxExits || offer.Relationship < asic.Customer || offer.Relationship > asic.Provider {
			return fmt.Errorf("%w: offer %+v for exit %d", asic.ErrInvalid, offer, id)
		}
	}
	return d.originate(func(seed *bpfPvSeed) any {
		m := bpfPvOfferMessage{Version: asic.CoreVersion, Type: uint8(bpfPvTypePV_TYPE_OFFERS), Origin: uint8(seed.Self)}
		for id, offer := range offers {
			if entry := &m.Offers.Of[id-1]; seed.Checks[id-1] != 0 {
				entry.Check, entry.Relationship, entry.Length = seed.Checks[id-1], uint8(offer.Relationship), offer.Length
			}
		}
		return m
	})
}

// originate hands the program a message, which it completes and floods.
func (d *Device) originate(message func(*bpfPvSeed) any) error {
	pv := stateOf[pathVector](d)
	pv.mu.Lock()
	defer pv.mu.Unlock()
	if pv.seed.Self == 0 {
		return fmt.Errorf("%w: path-vector routing is off", asic.ErrInvalid)
	}
	frame, err := binary.Append(asic.CoreHeader(asic.RouterID(pv.seed.Self)), binary.NativeEndian, message(pv.seed))
	if err != nil {
		return err
	}
	return d.inject(0, frame)
}

// Routing implements [asic.PathVector].
func (d *Device) Routing() (asic.Routing, error) {
	pv := stateOf[pathVector](d)
	pv.mu.Lock()
	defer pv.mu.Unlock()
	atomic.StoreUint32(&pv.state.Announced, 0)
	for range 10_000 {
		turn := atomic.LoadUint64(&pv.state.Lock)
		if state := *pv.state; turn%2 == 0 && atomic.LoadUint64(&pv.state.Lock) == turn {
			return routingOf(&state), nil
		}
		runtime.Gosched()
	}
	return asic.Routing{}, errors.New("the paths keep changing while they are read")
}

func routingOf(state *bpfPvState) asic.Routing {
	r := asic.Routing{
		Paths: map[asic.RouterID]asic.RouterPath{}, Exits: map[asic.ExitID]asic.Exit{},
		Vectors: state.Vectors, Offers: state.Offers, Changes: state.Changes,
	}
	for i, p := range state.Paths {
		if p.First != 0 {
			r.Paths[asic.RouterID(i+1)] = asic.RouterPath{Cost: p.Cost, First: asic.RouterID(p.First), Last: asic.RouterID(p.Last)}
		}
	}
	for i, e := range state.Exits {
		if e.Router != 0 {
			offer := asic.Offer{Relationship: asic.Relationship(e.Relationship), Length: e.Length}
			r.Exits[asic.ExitID(i+1)] = asic.Exit{Router: asic.RouterID(e.Router), Offer: offer}
		}
	}
	return r
}
