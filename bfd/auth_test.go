package bfd

import (
	"errors"
	"math"
	"testing"
	"time"
)

var authTypes = []AuthType{AuthSimple, AuthKeyedMD5, AuthMeticulousMD5, AuthKeyedSHA1, AuthMeticulousSHA1}

func signed(t AuthType, key AuthKey, sequence uint32) []byte {
	p := packet{state: Down, multiplier: 3, myDiscriminator: 7}
	return appendAuth(p.append(nil), t, key, sequence)
}

func check(a *authenticator, b []byte) error {
	p, b, err := parsePacket(b)
	if err != nil {
		return err
	}
	return a.verify(&p, b)
}

func TestAuthRefusals(t *testing.T) {
	key := AuthKey{2, "secret"}
	for i, kind := range authTypes {
		cut := signed(kind, key, 1)
		cut[3]--
		for name, tc := range map[string]struct {
			b    []byte
			want error
		}{
			"good":          {signed(kind, key, 1), nil},
			"none":          {(&packet{multiplier: 3, myDiscriminator: 7}).append(nil), errAuthType},
			"other type":    {signed(authTypes[(i+1)%len(authTypes)], key, 1), errAuthType},
			"other key":     {signed(kind, AuthKey{3, "secret"}, 1), errAuthKey},
			"other secret":  {signed(kind, AuthKey{2, "Secret"}, 1), errAuthSecret},
			"longer secret": {signed(kind, AuthKey{2, "secrets"}, 1), errAuthSecret},
			"cut":           {cut, errLength},
		} {
			if err := check(&authenticator{Auth: Auth{kind, []AuthKey{key}}}, tc.b); !errors.Is(err, tc.want) {
				t.Errorf("%v, %s: got %v, want %v", kind, name, err, tc.want)
			}
		}
	}
}

func TestDigestAndSequenceWindow(t *testing.T) {
	key := AuthKey{2, "secret"}
	const last = math.MaxUint32 - 1 // The window wraps.
	for _, kind := range authTypes[1:] {
		keyed := kind == AuthKeyedMD5 || kind == AuthKeyedSHA1
		fresh := func() *authenticator {
			return &authenticator{Auth: Auth{kind, []AuthKey{key}}, received: last, receivedKnown: true}
		}
		for sequence, want := range map[uint32]bool{last - 1: false, last: keyed, last + 1: true, 7: true, 8: false} {
			if err := check(fresh(), signed(kind, key, sequence)); (err == nil) != want {
				t.Errorf("%v, sequence %d after %d: %v", kind, sequence, uint32(last), err)
			}
		}
		for i := range signed(kind, key, 0) {
			b := signed(kind, key, 0)
			b[i] ^= 1
			if check(fresh(), b) == nil {
				t.Errorf("%v: a change to byte %d went unnoticed", kind, i)
			}
		}
	}
}

func TestKeyChangeAndRestart(t *testing.T) {
	old, next := AuthKey{1, "old"}, AuthKey{2, "sixteen-byte-key"}
	for _, kind := range authTypes {
		fakeTime(t, kind.String(), func(t *testing.T) {
			toB, toA := fast(addrB), fast(addrA)
			toB.Auth, toA.Auth = Auth{kind, []AuthKey{old}}, Auth{kind, []AuthKey{old}}
			a, b := pair(t, toB, toA)
			for _, keys := range [][]AuthKey{{old, next}, {next, old}, {next}} {
				toB.Auth.Keys, toA.Auth.Keys = keys, keys
				a.apply(toB)
				time.Sleep(time.Second)
				b.apply(toA)
				time.Sleep(time.Second)
			}
			if got := b.status(); got.State != Up || got.Failures+got.Discarded != 0 {
				t.Fatalf("changing the key disturbed the session: %+v", got)
			}

			a.sendTo(nil) // It crashes, and comes back with another sequence number.
			a = newHost(t, addrA, toB)
			a.sendTo(b)
			b.sendTo(a)
			time.Sleep(2 * time.Second)
			a.want(Up)
		})
	}
}
