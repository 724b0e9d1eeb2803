package bfd

import (
	"encoding/binary"
	"errors"
	"time"
)

// Values fixed by the RFCs.
const (
	version         = 1
	headerLen       = 24
	singleHopPort   = 3784
	multihopPort    = 4784
	firstSourcePort = 49152
	maxTTL          = 255
	maxPacketLen    = 255
	// slowInterval is the least transmit interval of a session that is not up.
	slowInterval = time.Second
)

type flags uint8

const (
	flagMultipoint flags = 1 << iota
	flagDemand
	flagAuth
	flagIndependent
	flagFinal
	flagPoll
)

func (f flags) has(bits flags) bool { return f&bits != 0 }

// The reasons to discard a packet (RFC 5880, section 6.8.6; RFC 5881, section 5).
var (
	errVersion       = errors.New("unknown version")
	errLength        = errors.New("bad length")
	errMultiplier    = errors.New("zero multiplier")
	errMultipoint    = errors.New("multipoint bit set")
	errDiscriminator = errors.New("zero discriminator")
	errNoSession     = errors.New("no such session")
	errTTL           = errors.New("TTL too low")
	errAuthType      = errors.New("wrong authentication type")
	errAuthKey       = errors.New("unknown authentication key")
	errAuthSecret    = errors.New("wrong password or digest")
	errAuthSequence  = errors.New("authentication sequence number out of window")
)

// packet is the mandatory section of a control packet (RFC 5880, section 4.1).
// The echo interval is left out: it is sent as zero and ignored.
type packet struct {
	diagnostic        Diagnostic
	state             State
	flags             flags
	multiplier        uint8
	myDiscriminator   uint32
	yourDiscriminator uint32
	timers
}

// timers are the Desired Min TX and Required Min RX intervals of one side.
type timers struct{ tx, rx time.Duration }

func (p *packet) append(b []byte) []byte {
	b = append(b, version<<5|byte(p.diagnostic), byte(p.state)<<6|byte(p.flags), p.multiplier, headerLen)
	b = binary.BigEndian.AppendUint32(b, p.myDiscriminator)
	b = binary.BigEndian.AppendUint32(b, p.yourDiscriminator)
	b = binary.BigEndian.AppendUint32(b, uint32(p.tx.Microseconds()))
	b = binary.BigEndian.AppendUint32(b, uint32(p.rx.Microseconds()))
	return binary.BigEndian.AppendUint32(b, 0)
}

// parsePacket applies the checks that need no session. It also returns the
// packet's bytes without any padding.
func parsePacket(b []byte) (packet, []byte, error) {
	if len(b) < headerLen {
		return packet{}, nil, errLength
	}
	p := packet{
		diagnostic:        Diagnostic(b[0] & 0x1f),
		state:             State(b[1] >> 6),
		flags:             flags(b[1] & 0x3f),
		multiplier:        b[2],
		myDiscriminator:   binary.BigEndian.Uint32(b[4:]),
		yourDiscriminator: binary.BigEndian.Uint32(b[8:]),
		timers: timers{
			tx: time.Duration(binary.BigEndian.Uint32(b[12:])) * time.Microsecond,
			rx: time.Duration(binary.BigEndian.Uint32(b[16:])) * time.Microsecond,
		},
	}
	length := int(b[3])
	switch {
	case b[0]>>5 != version:
		return p, nil, errVersion
	case length < headerLen, length > len(b), p.flags.has(flagAuth) && length < headerLen+2:
		return p, nil, errLength
	case p.multiplier == 0:
		return p, nil, errMultiplier
	case p.flags.has(flagMultipoint):
		return p, nil, errMultipoint
	case p.myDiscriminator == 0, p.yourDiscriminator == 0 && p.state >= Init:
		return p, nil, errDiscriminator
	}
	return p, b[:length], nil
}
