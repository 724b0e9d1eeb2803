package asic

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"
)

// Notifier is implemented by a device that floods failure notifications.
//
// It accepts a notification that arrives on a port of the [Core] from the
// neighbor of that port, if its origin is another router and its sequence
// number is [Newer] than the last accepted from that origin, or that one is
// older than [NotificationHold]. It floods what it accepts out of the core
// ports, with or without the one that it came in on and with no daemon in the
// loop, and raises a [Heard] event.
type Notifier interface {
	// SetCore replaces the core. The zero Core accepts nothing.
	SetCore(core Core) error
	// Notify sends a notification of this router's out of every core port.
	Notify(n Notification) error
	// Notifications returns the last that was accepted from each origin, unless
	// its hold time is over.
	Notifications() ([]Heard, error)
}

// RouterID numbers a router of the core, from 1.
type RouterID uint8

// Core is this router's place among the nosd routers that trust each other with
// labels and notifications.
type Core struct {
	Router RouterID
	// Neighbors has the router at the other end of each core port. Core ports
	// are not VLANs.
	Neighbors map[PortID]RouterID
}

// CheckCore returns an [ErrInvalid] unless core fits this capacity.
func (c Capacity) CheckCore(core Core) error {
	for port, neighbor := range core.Neighbors {
		if core.Router == 0 || neighbor == 0 || neighbor == core.Router {
			return fmt.Errorf("%w: router %d cannot have the neighbor %d", ErrInvalid, core.Router, neighbor)
		}
		if err := inRange("port", port, 1, c.Ports); err != nil {
			return err
		}
	}
	return nil
}

// RouterSet has a bit for each router: bit 7-id%8 of byte id/8.
type RouterSet [32]byte

// Add puts a router in the set.
func (s *RouterSet) Add(id RouterID) { s[id/8] |= 0x80 >> (id % 8) }

// Has reports whether a router is in the set.
func (s RouterSet) Has(id RouterID) bool { return s[id/8]&(0x80>>(id%8)) != 0 }

// List returns the routers of the set, in order.
func (s RouterSet) List() []RouterID {
	var ids []RouterID
	for id := range 8 * len(s) {
		if s.Has(RouterID(id)) {
			ids = append(ids, RouterID(id))
		}
	}
	return ids
}

// Notification is the whole state of one router's core links, so a newer one
// makes up for any that were lost.
type Notification struct {
	Origin   RouterID
	Sequence uint32
	// Down has the neighbors to which the origin has lost its link.
	Down RouterSet
}

// Newer reports whether sequence number a follows b, across a wrap (RFC 1982).
func Newer(a, b uint32) bool { return int32(a-b) > 0 }

// Heard is a notification that the data plane has accepted.
type Heard struct {
	Notification
	Arrived time.Time
}

// EventName implements [Event].
func (Heard) EventName() string { return "notification" }

// The reasons for which a [Notifier] drops a notification, beside [DropNotCore].
const (
	DropBadNotification DropReason = "malformed-notification"
	DropWrongNeighbor   DropReason = "wrong-neighbor"
	// DropOldNotification is no fault: it is how a flood ends.
	DropOldNotification DropReason = "duplicate-notification"
)

const (
	// NotificationHold is how long a notification holds unless it is refreshed.
	NotificationHold = 3500 * time.Millisecond
	// CoreEtherType is that of messages between the routers of a core: the
	// second of IEEE 802's local experimental EtherTypes.
	CoreEtherType = 0x88b6
	// CoreVersion is the first byte of each such message.
	CoreVersion = 1
)

// The layout of a notification's frame, which docs/notifications.md describes.
const (
	notificationType = 1
	notificationHops = 255
	notificationSize = 60 // the shortest Ethernet frame

	etherTypeAt = 12
	versionAt   = 14
	typeAt      = 15
	senderAt    = 16
	originAt    = 17
	hopLimitAt  = 18
	sequenceAt  = 22
	downAt      = 26
)

// CoreHeader returns the Ethernet header of a router's messages to the core.
func CoreHeader(sender RouterID) []byte {
	return binary.BigEndian.AppendUint16([]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x02, 'n', 'o', 's', 'd', byte(sender)}, CoreEtherType)
}

// Frame returns the Ethernet frame in which the origin sends n.
func (n Notification) Frame() []byte {
	frame := make([]byte, notificationSize)
	copy(frame, CoreHeader(n.Origin))
	frame[versionAt], frame[typeAt], frame[hopLimitAt] = CoreVersion, notificationType, notificationHops
	frame[senderAt], frame[originAt] = byte(n.Origin), byte(n.Origin)
	binary.BigEndian.PutUint32(frame[sequenceAt:], n.Sequence)
	copy(frame[downAt:], n.Down[:])
	return frame
}

// ParseNotification reads a frame, and tells which router sent it over its last link.
func ParseNotification(frame []byte) (n Notification, sender RouterID, err error) {
	if len(frame) < downAt+len(n.Down) || binary.BigEndian.Uint16(frame[etherTypeAt:]) != CoreEtherType ||
		frame[versionAt] != CoreVersion || frame[typeAt] != notificationType || frame[originAt] == 0 || frame[hopLimitAt] == 0 {
		return n, 0, errors.New("malformed notification")
	}
	n = Notification{RouterID(frame[originAt]), binary.BigEndian.Uint32(frame[sequenceAt:]), RouterSet(frame[downAt:])}
	return n, RouterID(frame[senderAt]), nil
}
