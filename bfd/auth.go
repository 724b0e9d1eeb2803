package bfd

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// AuthType is a kind of authentication, with its value on the wire.
type AuthType uint8

// The authentication types of RFC 5880, section 6.7.
const (
	AuthNone AuthType = iota
	AuthSimple
	AuthKeyedMD5
	AuthMeticulousMD5
	AuthKeyedSHA1
	AuthMeticulousSHA1
)

func (t AuthType) String() string {
	return nameOf(t, "none", "simple", "keyed-md5", "meticulous-keyed-md5", "keyed-sha1", "meticulous-keyed-sha1")
}

// secretSize is the longest secret, which for the keyed types is also the size
// of the digest.
func (t AuthType) secretSize() int {
	if t >= AuthKeyedSHA1 {
		return sha1.Size
	}
	return md5.Size
}

// Auth configures authentication. The zero value is none.
type Auth struct {
	Type AuthType
	// Keys are all accepted, and the first one signs, so that a key can be
	// replaced while the session stays up.
	Keys []AuthKey
}

// AuthKey is a password or key of 1 to 16 bytes, or up to 20 for SHA1.
type AuthKey struct {
	ID     uint8
	Secret string
}

func (a Auth) validate() error {
	switch {
	case a.Type > AuthMeticulousSHA1:
		return fmt.Errorf("unknown authentication type %d", a.Type)
	case a.Type == AuthNone && len(a.Keys) > 0:
		return errors.New("authentication keys need an authentication type")
	case a.Type != AuthNone && len(a.Keys) == 0:
		return fmt.Errorf("%s authentication needs a key", a.Type)
	}
	for i, key := range a.Keys {
		if n := len(key.Secret); n == 0 || n > a.Type.secretSize() {
			return fmt.Errorf("key %d has %d bytes, and %s takes 1 to %d", key.ID, n, a.Type, a.Type.secretSize())
		}
		if a.index(key.ID) != i {
			return fmt.Errorf("key %d is given twice", key.ID)
		}
	}
	return nil
}

func (a Auth) index(id uint8) int {
	return slices.IndexFunc(a.Keys, func(k AuthKey) bool { return k.ID == id })
}

// Offsets in an authenticated packet.
const (
	authTypeAt = headerLen
	authLenAt  = headerLen + 1
	keyIDAt    = headerLen + 2
	passwordAt = headerLen + 3
	sequenceAt = headerLen + 4
	digestAt   = headerLen + 8
)

// authenticator signs and verifies the packets of one session.
type authenticator struct {
	Auth
	sent, received uint32 // sequence numbers
	receivedKnown  bool
}

// sign appends the authentication section to the encoded packet b. The keyed
// types advance their sequence number with every packet too, as they may.
func (a *authenticator) sign(b []byte) []byte {
	if a.Type == AuthNone {
		return b
	}
	a.sent++
	return appendAuth(b, a.Type, a.Keys[0], a.sent)
}

func appendAuth(b []byte, t AuthType, key AuthKey, sequence uint32) []byte {
	b = append(b, byte(t), 0, key.ID)
	if t == AuthSimple {
		b = append(b, key.Secret...)
	} else {
		var padded [sha1.Size]byte
		copy(padded[:], key.Secret)
		b = binary.BigEndian.AppendUint32(append(b, 0), sequence)
		b = append(b, padded[:t.secretSize()]...)
	}
	b[1] |= byte(flagAuth)
	b[3], b[authLenAt] = byte(len(b)), byte(len(b)-headerLen)
	if t != AuthSimple {
		replaceKeyWithDigest(b, t)
	}
	return b
}

func replaceKeyWithDigest(b []byte, t AuthType) {
	if t >= AuthKeyedSHA1 {
		sum := sha1.Sum(b)
		copy(b[digestAt:], sum[:])
		return
	}
	sum := md5.Sum(b)
	copy(b[digestAt:], sum[:])
}

// verify checks the packet p, whose bytes are b (RFC 5880, section 6.7).
func (a *authenticator) verify(p *packet, b []byte) error {
	switch {
	case p.flags.has(flagAuth) != (a.Type != AuthNone):
		return errAuthType
	case a.Type == AuthNone:
		return nil
	case AuthType(b[authTypeAt]) != a.Type:
		return errAuthType
	case len(b) <= passwordAt, int(b[authLenAt]) != len(b)-headerLen:
		return errLength
	}
	i := a.index(b[keyIDAt])
	if i < 0 {
		return errAuthKey
	}
	if a.Type == AuthSimple {
		return matchSecret(b[passwordAt:], []byte(a.Keys[i].Secret))
	}
	if err := verifyDigest(b, a.Type, a.Keys[i].Secret); err != nil {
		return err
	}
	return a.acceptSequence(binary.BigEndian.Uint32(b[sequenceAt:]), p.multiplier)
}

func verifyDigest(b []byte, t AuthType, secret string) error {
	if len(b) != digestAt+t.secretSize() {
		return errLength
	}
	var buf [digestAt + sha1.Size]byte
	want := buf[:len(b)]
	copy(want, b[:digestAt])
	copy(want[digestAt:], secret)
	replaceKeyWithDigest(want, t)
	return matchSecret(b[digestAt:], want[digestAt:])
}

func matchSecret(got, want []byte) error {
	if subtle.ConstantTimeCompare(got, want) != 1 {
		return errAuthSecret
	}
	return nil
}

func (a *authenticator) acceptSequence(sequence uint32, multiplier uint8) error {
	ahead := sequence - a.received
	meticulous := a.Type == AuthMeticulousMD5 || a.Type == AuthMeticulousSHA1
	if a.receivedKnown && (ahead > 3*uint32(multiplier) || meticulous && ahead == 0) {
		return errAuthSequence
	}
	a.received, a.receivedKnown = sequence, true
	return nil
}
