package rpki

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/osrg/gobgp/v3/pkg/packet/rtr"
	"pgregory.net/rapid"

	"github.com/nosd-router/nosd/bgp/policy"
)

// definition is RFC 6811, section 2, word for word.
func definition(records []Record, p netip.Prefix, origin uint32) policy.Validity {
	result := policy.NotFound
	for _, r := range records {
		if r.prefix().Bits() <= p.Bits() && r.prefix().Contains(p.Addr()) {
			if result = policy.Invalid; p.Bits() <= int(r.maxLength) && origin != 0 && r.as == origin {
				return policy.Valid
			}
		}
	}
	return result
}

func TestValidateAndChanges(t *testing.T) {
	prefixes := rapid.Custom(func(t *rapid.T) netip.Prefix {
		addr := make([]byte, rapid.SampledFrom([]int{4, 16}).Draw(t, "size"))
		addr[0] = rapid.Byte().Draw(t, "first byte")
		a, _ := netip.AddrFromSlice(addr)
		return netip.PrefixFrom(a, rapid.IntRange(0, 6).Draw(t, "length")).Masked()
	})
	records := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Record {
		p := prefixes.Draw(t, "prefix")
		return NewRecord(p, uint8(rapid.IntRange(p.Bits(), 6).Draw(t, "max")), rapid.Uint32Max(3).Draw(t, "as"))
	}), 0, 12)
	rapid.Check(t, func(t *rapid.T) {
		kept, added := records.Draw(t, "kept"), records.Draw(t, "added")
		old, table := NewTable(kept, records.Draw(t, "removed")), NewTable(kept, added)
		changed := table.Changes(old)
		for _, p := range rapid.SliceOfN(prefixes, 30, 30).Draw(t, "routes") {
			for origin := range uint32(3) {
				got := table.Validate(p, origin)
				if want := definition(append(added, kept...), p, origin); got != want {
					t.Fatalf("%v from AS %d is %v, want %v", p, origin, got, want)
				}
				if got != old.Validate(p, origin) && (changed == nil || !changed(p)) {
					t.Fatalf("the change of %v goes unreported", p)
				}
			}
		}
		if table.Changes(NewTable(added, kept, kept)) != nil {
			t.Fatal("the same records count as changed")
		}
	})
}

// A cache is the other end of a Client, on a fake clock.
type cache struct {
	*testing.T
	net.Conn
	client  *Client
	conns   chan net.Conn
	version byte
}

func newCache(t *testing.T) *cache {
	c := &cache{T: t, conns: make(chan net.Conn), version: 1}
	c.client = &Client{Log: slog.New(slog.DiscardHandler), Changed: func() {}, Dial: func(context.Context) (net.Conn, error) {
		synctest.Wait()
		ours, theirs := net.Pipe()
		select {
		case c.conns <- theirs:
			return ours, nil
		default:
			return nil, errors.New("refused")
		}
	}}
	go c.client.Run(t.Context())
	return c
}

func (c *cache) accept() { c.Conn = <-c.conns }

func (c *cache) expect(kind byte) {
	c.Helper()
	b := make([]byte, 64)
	if _, err := c.Read(b); err != nil || b[0] != c.version || b[1] != kind {
		c.Fatalf("got a PDU of version %d and type %d, want %d and %d: %v", b[0], b[1], c.version, kind, err)
	}
}

func (c *cache) send(messages ...rtr.RTRMessage) {
	var all []byte
	for _, m := range messages {
		b, _ := m.Serialize()
		if b[0] = c.version; b[1] == rtr.RTR_END_OF_DATA && c.version == 1 {
			for _, interval := range []uint32{100, 10, 900} {
				b = binary.BigEndian.AppendUint32(b, interval)
			}
			b[7] = byte(len(b))
		}
		all = append(all, b...)
	}
	if _, err := c.Write(all); err != nil {
		c.Fatal(err)
	}
}

func (c *cache) respond(serial uint32, records ...rtr.RTRMessage) {
	c.send(append(append([]rtr.RTRMessage{rtr.NewRTRCacheResponse(7)}, records...), rtr.NewRTREndOfData(7, serial))...)
}

func (c *cache) has(records int, connected bool) {
	c.Helper()
	time.Sleep(time.Millisecond)
	if s := c.client.Status(); len(s.Records) != records || s.Connected != connected {
		c.Fatalf("%d records, connected: %v (%s); want %d, %v", len(s.Records), s.Connected, s.LastError, records, connected)
	}
}

func roa(as uint32, flags uint8) rtr.RTRMessage {
	return rtr.NewRTRIPPrefix(net.IP{198, 18, 0, 0}, 16, 24, as, flags)
}

func TestClientFollowsTheCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t)
		c.accept()
		c.expect(rtr.RTR_RESET_QUERY)
		c.respond(1, roa(1, rtr.ANNOUNCEMENT), roa(2, rtr.ANNOUNCEMENT))
		c.has(2, true)

		c.send(rtr.NewRTRSerialNotify(7, 2))
		c.expect(rtr.RTR_SERIAL_QUERY)
		c.send(rtr.NewRTRCacheResponse(7), roa(1, rtr.WITHDRAWAL))
		c.has(2, true) // nothing counts before End of Data
		c.send(rtr.NewRTREndOfData(7, 2))
		c.has(1, true)

		start := time.Now()
		c.expect(rtr.RTR_SERIAL_QUERY)
		if waited := time.Since(start).Round(time.Second); waited != 100*time.Second {
			t.Errorf("polled after %v, not the cache's refresh interval", waited)
		}
		c.send(rtr.NewRTRCacheReset())
		c.expect(rtr.RTR_RESET_QUERY)
		c.respond(9, roa(3, rtr.ANNOUNCEMENT), roa(4, rtr.ANNOUNCEMENT), roa(5, rtr.ANNOUNCEMENT))
		c.has(3, true)

		_ = c.Close()
		time.Sleep(890 * time.Second)
		c.has(3, false)
		time.Sleep(lastRetry + 10*time.Second)
		c.has(0, false)
	})
}

func TestClientFallsBackToVersion0(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t)
		c.accept()
		c.expect(rtr.RTR_RESET_QUERY)
		c.version = 0
		c.send(rtr.NewRTRErrorReport(rtr.UNSUPPORTED_PROTOCOL_VERSION, nil, nil))
		c.accept()
		c.expect(rtr.RTR_RESET_QUERY)
		c.respond(1, roa(1, rtr.ANNOUNCEMENT))
		c.has(1, true)

		c.send(rtr.NewRTRSerialNotify(7, 2))
		c.expect(rtr.RTR_SERIAL_QUERY)
		c.respond(2, roa(1, rtr.WITHDRAWAL), rtr.NewRTRIPPrefix(net.IP{10, 0, 0, 0}, 24, 8, 1, rtr.ANNOUNCEMENT))
		c.has(1, false) // a faulty answer is not applied in part
	})
}

func FuzzPDU(f *testing.F) {
	for _, seed := range []string{
		"0104 0000 00000014 01101800 c6120000 00000001", "0106 0000 00000014 01101800 c6120000 00000001",
		"010a 0002 00000010 ffffffff 00000000", "010a 0002 00000011 00000000 00000001 41", "0107 0007 ffffffff", "0109 0000 00000008",
	} {
		b, _ := hex.DecodeString(strings.ReplaceAll(seed, " ", ""))
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		p, err := readPDU(bytes.NewReader(b))
		if err != nil && !errors.Is(err, io.EOF) || len(b) == 0 {
			return
		}
		if m, ok := p.message.(*rtr.RTRIPPrefix); ok {
			if r, err := recordOf(m); err == nil && NewTable([]Record{r}).Validate(r.prefix(), r.as) == policy.NotFound {
				t.Fatalf("%v does not cover itself", r.prefix())
			}
		}
	})
}
