package asic

import "fmt"

// Tunnels is implemented by a device that switches MPLS labels and polices flows.
//
// A tunnel starts at a [NextHop] with a Label, which pushes one label with the
// traffic class of its group's meter (0 without one) and a TTL of
// [LabelTTL]. The IP TTL is decremented where the label is pushed and where it
// is popped, and nowhere between: the pipe model of RFC 3443. Labelled packets
// are accepted only on the ports of the [Core], and only with a single label.
type Tunnels interface {
	// TunnelCapacity returns how many labels fit, and the highest meter.
	TunnelCapacity() (labels, meters int)

	// WriteLabels writes the label table. Rewriting an entry keeps its counter.
	WriteLabels(batch []Update[uint32, Label]) error
	// Labels reads the whole label table back.
	Labels() (map[uint32]LabelStatus, error)

	// WriteMeters writes meters. Rewriting one keeps its counter. A group whose
	// meter is not written is not policed.
	WriteMeters(batch []Update[MeterID, Meter]) error
	// Meters reads all the meters back.
	Meters() (map[MeterID]MeterStatus, error)
}

const (
	// MinLabel is the smallest label that RFC 3032 does not reserve.
	MinLabel = 16
	// LabelTTL is the TTL of a label when it is pushed.
	LabelTTL = 255
	// MaxTrafficClass is the highest MPLS traffic class.
	MaxTrafficClass = 7
	// MaxMeterRate and MaxMeterBurst bound a [Meter].
	MaxMeterRate  = 10e12
	MaxMeterBurst = 1 << 30
)

// The reasons for which [Tunnels] drops packets.
const (
	// DropNotCore is a label or a [Notification] on a port outside the [Core].
	DropNotCore DropReason = "not-core-port"
	// DropUnknownLabel is a label that is not in the table, or a stack of labels.
	DropUnknownLabel DropReason = "unknown-label"
	// DropLabelExpired is a label whose TTL has run out.
	DropLabelExpired DropReason = "label-ttl-expired"
	// DropOverRate is a packet that its meter refused.
	DropOverRate DropReason = "over-rate"
)

// LabelAction is the part that this router plays in a tunnel.
type LabelAction uint8

// The actions of a label.
const (
	// Push counts the packets on which next hops push the label. A packet that
	// arrives with it is dropped as unknown.
	Push LabelAction = iota + 1
	// Swap replaces the label by Out, keeps its traffic class, decrements its
	// TTL, and sends the packet out of Port, to MAC.
	Swap
	// Pop removes the label and routes the IP packet under it.
	Pop
)

// Label is an entry of the label table. Only [Swap] uses more than Action.
type Label struct {
	Action LabelAction
	Out    uint32
	Port   PortID
	MAC    MAC
}

// Count is an amount of traffic. Octets are those of the IP packets.
type Count struct {
	Packets, Octets uint64
}

// LabelStatus is a label with the traffic that it has carried.
type LabelStatus struct {
	Label
	Carried Count
}

// Meter is a token bucket that drops what exceeds it, and a traffic class.
type Meter struct {
	// Rate is in bits of IP packets a second, and Burst in bytes. With a Burst
	// of zero nothing is policed; otherwise a Rate of zero passes nothing.
	Rate  uint64
	Burst uint32
	Class uint8
}

// MeterStatus is a meter with the traffic that it has dropped.
type MeterStatus struct {
	Meter
	Dropped Count
}

// CheckLabel returns an [ErrInvalid] unless u fits this capacity.
func (c Capacity) CheckLabel(u Update[uint32, Label]) error {
	if err := inRange("label", u.Key, MinLabel, MaxLabel); err != nil || u.Delete {
		return err
	}
	if u.Value.Action == Swap {
		return firstError(inRange("outgoing label", u.Value.Out, MinLabel, MaxLabel), inRange("port", u.Value.Port, 1, c.Ports))
	}
	return inRange("label action", u.Value.Action, int(Push), int(Pop))
}

// CheckMeter returns an [ErrInvalid] unless u fits a device with that many meters.
func CheckMeter(u Update[MeterID, Meter], meters int) error {
	if err := inRange("meter", u.Key, 1, meters); err != nil || u.Delete {
		return err
	}
	if u.Value.Rate > MaxMeterRate {
		return fmt.Errorf("%w: rate %d is above %g bit/s", ErrInvalid, u.Value.Rate, MaxMeterRate)
	}
	return firstError(inRange("burst", u.Value.Burst, 0, MaxMeterBurst), inRange("traffic class", u.Value.Class, 0, MaxTrafficClass))
}
