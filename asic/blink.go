package asic

import (
	"fmt"
	"net/netip"
	"time"
)

// Blink is implemented by a device that watches TCP flows for the wave of
// retransmissions that follows a remote failure, and reroutes by itself.
//
// A slot watches the routes that name it in [Route.BlinkSlot]. Its verdict is a
// set of indices into [Tag.Paths], which stage 2 reads as [Conditions.Stalled].
// The device reports what it does as [BlinkEvent]s. A device that is adopted
// starts with every slot deleted.
type Blink interface {
	// ConfigureBlink sets the parameters of all slots. It comes before any
	// other call.
	ConfigureBlink(params BlinkParams) error
	// WriteBlinkSlots starts and stops watching. Putting a slot that exists
	// forgets its flows and its verdict, so its traffic returns to the primary.
	WriteBlinkSlots(batch []Update[uint16, BlinkSlot]) error
	// ReadBlinkSlots returns the status of each of slots, in order. That of a
	// slot that does not exist is zero.
	ReadBlinkSlots(slots []uint16) ([]BlinkStatus, error)
	// BlinkTraffic returns the estimated number of TCP segments with payload
	// that each route has carried since the last call. Quiet routes may be left
	// out. A device that cannot sample returns [ErrUnsupported].
	BlinkTraffic() (map[netip.Prefix]uint64, error)
}

// Sizes of Blink's state for one slot.
const (
	// BlinkCells is the largest number of flows that a slot follows.
	BlinkCells = 64
	// BlinkBins is the number of steps in which the window slides.
	BlinkBins = 10
)

// BlinkParams tune the detector.
type BlinkParams struct {
	// Cells is the number of flows that a slot follows, up to [BlinkCells].
	Cells int
	// Threshold is the number of them that must retransmit within Window.
	Threshold int
	Window    time.Duration
	// A flow loses its cell after IdleTimeout without payload, and after
	// MaxFlowAge in any case.
	IdleTimeout time.Duration
	MaxFlowAge  time.Duration
	// ProbeTime is how long the followed flows are split over the backups.
	ProbeTime time.Duration
	// A backup is a loop once a flow shows more than LoopDuplicates duplicates.
	LoopDuplicates int
	// HoldTime is how long a verdict lasts if nobody ends it.
	HoldTime time.Duration
	// At most MaxReroutes slots move in each ReroutePeriod.
	MaxReroutes   int
	ReroutePeriod time.Duration
	// SampleOneIn is the sampling rate of BlinkTraffic; zero turns it off.
	SampleOneIn int
}

// DefaultBlinkParams returns the parameters of the Blink paper, with a hold
// time and a cap where it gives none.
func DefaultBlinkParams() BlinkParams {
	return BlinkParams{
		Cells:          BlinkCells,
		Threshold:      BlinkCells / 2,
		Window:         800 * time.Millisecond,
		IdleTimeout:    2 * time.Second,
		MaxFlowAge:     512 * time.Second,
		ProbeTime:      time.Second,
		LoopDuplicates: 3,
		HoldTime:       5 * time.Minute,
		MaxReroutes:    100,
		ReroutePeriod:  time.Minute,
	}
}

// Validate returns an [ErrInvalid] that names the first parameter out of range.
func (p BlinkParams) Validate() error {
	for _, c := range []struct {
		name             string
		value, low, high int
	}{
		{"number of cells", p.Cells, 1, BlinkCells},
		{"threshold", p.Threshold, 1, p.Cells},
		{"number of duplicates that make a loop", p.LoopDuplicates, 1, 250},
		{"number of reroutes in a period", p.MaxReroutes, 1, 65535},
		{"sampling rate", p.SampleOneIn, 0, 1 << 20},
	} {
		if c.value < c.low || c.value > c.high {
			return fmt.Errorf("%w: Blink's %s is %d, and must be from %d to %d", ErrInvalid, c.name, c.value, c.low, c.high)
		}
	}
	const shortest, longest = 10 * time.Millisecond, 24 * time.Hour
	for _, c := range []struct {
		name  string
		value time.Duration
	}{
		{"window", p.Window}, {"idle timeout", p.IdleTimeout}, {"maximum flow age", p.MaxFlowAge},
		{"probe time", p.ProbeTime}, {"hold time", p.HoldTime}, {"reroute period", p.ReroutePeriod},
	} {
		if c.value < shortest || c.value > longest {
			return fmt.Errorf("%w: Blink's %s is %v, and must be from %v to %v", ErrInvalid, c.name, c.value, shortest, longest)
		}
	}
	return nil
}

// BlinkSlot says how a slot acts.
type BlinkSlot struct {
	// MonitorOnly makes it report failures and move nothing.
	MonitorOnly bool
}

// BlinkPhase is what a slot is doing.
type BlinkPhase uint8

// The phases of a slot.
const (
	// BlinkWatching is the phase without a verdict.
	BlinkWatching BlinkPhase = iota
	// BlinkProbing splits the followed flows over the backups.
	BlinkProbing
	// BlinkRerouted keeps the traffic on a backup that works.
	BlinkRerouted
	// BlinkStranded leaves the traffic on the primary, as no backup works.
	BlinkStranded
)

// BlinkStatus is the state of a slot.
type BlinkStatus struct {
	Phase BlinkPhase
	// Stalled has bit i set if Paths[i] is held to be bad.
	Stalled uint8
	// Flows is the number of followed flows that are not idle. Of those,
	// Retransmitting have repeated a segment within the window, and Progressing
	// have sent new data within it and repeated none.
	Flows, Retransmitting, Progressing int
}

// BlinkEventKind says what a slot has found.
type BlinkEventKind uint8

// The findings of a slot.
const (
	// BlinkFailure says that the traffic has left the path that it was on, and
	// that probing has begun.
	BlinkFailure BlinkEventKind = iota + 1
	// BlinkObserved is a failure that moved nothing, as the slot only monitors.
	BlinkObserved
	// BlinkCapped is a failure that moved nothing, as too many slots have moved.
	BlinkCapped
	// BlinkLoop says that a backup sends the traffic back.
	BlinkLoop
	// BlinkBlackhole says that too few flows have restarted on a backup.
	BlinkBlackhole
	// BlinkSettled says that probing has ended on a backup that works.
	BlinkSettled
	// BlinkNoBackup says that the traffic is on the primary, for want of a
	// backup that works.
	BlinkNoBackup
	// BlinkExpired says that the hold time has ended the verdict.
	BlinkExpired
)

// BlinkEvent reports a finding of a slot.
type BlinkEvent struct {
	Slot uint16
	Kind BlinkEventKind
	At   time.Time
	// Path is the index in [Tag.Paths] that the finding is about.
	Path int
	// Stalled is the slot's verdict from now on.
	Stalled uint8
	// Retransmitting is the number of flows that showed a failure.
	Retransmitting int
}

// EventName implements [Event].
func (BlinkEvent) EventName() string { return "blink" }
