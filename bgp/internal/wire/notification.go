package wire

import (
	"bytes"
	"fmt"
	"unicode/utf8"
)

// A Code is the error code and subcode of a NOTIFICATION.
type Code uint16

// The codes that are sent from here.
const (
	NotSynchronized  Code = 0x101
	BadMessageLength Code = 0x102
	BadMessageType   Code = 0x103

	MalformedOpen        Code = 0x200
	UnsupportedVersion   Code = 0x201
	BadPeerAS            Code = 0x202
	BadIdentifier        Code = 0x203
	UnsupportedParameter Code = 0x204
	UnacceptableHoldTime Code = 0x206
	UnsupportedFeature   Code = 0x207

	MalformedAttributes   Code = 0x301
	UnrecognizedWellKnown Code = 0x302
	OptionalAttribute     Code = 0x309
	InvalidNetwork        Code = 0x30a

	HoldTimerExpired Code = 0x400

	UnexpectedInOpenSent    Code = 0x501
	UnexpectedInOpenConfirm Code = 0x502
	UnexpectedInEstablished Code = 0x503

	TooManyPrefixes Code = 0x601
	AdminShutdown   Code = 0x602
	Deconfigured    Code = 0x603
	AdminReset      Code = 0x604
	ConfigChanged   Code = 0x606
	Collision       Code = 0x607
	BFDDown         Code = 0x60a

	SendHoldTimerExpired Code = 0x800
)

var codeNames = map[Code]string{
	0x100: "message header error", NotSynchronized: "connection not synchronized",
	BadMessageLength: "bad message length", BadMessageType: "bad message type",
	MalformedOpen: "OPEN message error", UnsupportedVersion: "unsupported version",
	BadPeerAS: "bad peer AS", BadIdentifier: "bad BGP identifier",
	UnsupportedParameter: "unsupported optional parameter", UnacceptableHoldTime: "unacceptable hold time",
	UnsupportedFeature: "unsupported capability", 0x20b: "role mismatch",
	0x300: "UPDATE message error", MalformedAttributes: "malformed attribute list",
	UnrecognizedWellKnown: "unrecognized well-known attribute", 0x303: "missing well-known attribute",
	0x304: "attribute flags error", 0x305: "attribute length error", 0x306: "invalid ORIGIN",
	0x308: "invalid NEXT_HOP", OptionalAttribute: "optional attribute error",
	InvalidNetwork: "invalid network field", 0x30b: "malformed AS_PATH",
	HoldTimerExpired: "hold timer expired",
	0x500:            "state machine error", UnexpectedInOpenSent: "unexpected message in OpenSent",
	UnexpectedInOpenConfirm: "unexpected message in OpenConfirm", UnexpectedInEstablished: "unexpected message in Established",
	0x600: "cease", TooManyPrefixes: "maximum number of prefixes reached", AdminShutdown: "administrative shutdown",
	Deconfigured: "peer de-configured", AdminReset: "administrative reset", 0x605: "connection rejected",
	ConfigChanged: "configuration changed", Collision: "connection collision", 0x608: "out of resources",
	0x609: "hard reset", BFDDown: "BFD down",
	0x700: "ROUTE-REFRESH message error", SendHoldTimerExpired: "send hold timer expired",
}

func (c Code) String() string {
	if name, ok := codeNames[c]; ok {
		return name
	}
	return fmt.Sprintf("error %d/%d", c>>8, c&0xff)
}

// A Notification is the error that ends a session.
type Notification struct {
	Code Code
	Data []byte
	// Detail explains the error in our own log; it is not sent.
	Detail string
}

// With returns a Notification that carries a copy of data.
func (c Code) With(data []byte) *Notification {
	return &Notification{Code: c, Data: bytes.Clone(data)}
}

// Because returns a Notification with a Detail.
func (c Code) Because(format string, args ...any) *Notification {
	return &Notification{Code: c, Detail: fmt.Sprintf(format, args...)}
}

// MaxShutdownMessage is the most bytes in a shutdown message (RFC 9003).
const MaxShutdownMessage = 255

// Saying returns an AdminShutdown or AdminReset with a shutdown message.
func (c Code) Saying(text string) *Notification {
	if text == "" {
		return c.With(nil)
	}
	return c.With(append([]byte{byte(len(text))}, text...))
}

// LimitReached returns the Notification for too many prefixes (RFC 4486).
func LimitReached(f Family, limit uint32) *Notification {
	n := TooManyPrefixes.Because("more than %d %v routes", limit, f)
	n.Data = be.AppendUint32(append(be.AppendUint16(nil, f.afi()), safiUnicast), limit)
	return n
}

// ParseNotification reads the body of a NOTIFICATION.
func ParseNotification(body []byte) *Notification { return Code(be.Uint16(body)).With(body[2:]) }

// Marshal returns the whole message.
func (n *Notification) Marshal() []byte {
	data := n.Data[:min(len(n.Data), MaxSize-HeaderSize-2)]
	return Message(TypeNotification, append(be.AppendUint16(nil, uint16(n.Code)), data...))
}

func (n *Notification) Error() string {
	if text := n.shutdownMessage(); text != "" {
		return fmt.Sprintf("%v: %q", n.Code, text)
	}
	if n.Detail != "" {
		return fmt.Sprintf("%v: %s", n.Code, n.Detail)
	}
	return n.Code.String()
}

func (n *Notification) shutdownMessage() string {
	if n.Code != AdminShutdown && n.Code != AdminReset || len(n.Data) == 0 || int(n.Data[0]) >= len(n.Data) {
		return ""
	}
	if text := n.Data[1:][:n.Data[0]]; utf8.Valid(text) {
		return string(text)
	}
	return ""
}
