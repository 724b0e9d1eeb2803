package session

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nosd-router/nosd/bgp/internal/bgptest"
	"github.com/nosd-router/nosd/bgp/internal/filter"
	"github.com/nosd-router/nosd/bgp/internal/rib"
	"github.com/nosd-router/nosd/bgp/internal/tcp"
	"github.com/nosd-router/nosd/bgp/internal/wire"
	"github.com/nosd-router/nosd/bgp/policy"
)

var (
	ourAddr, peerAddr = netip.MustParseAddr("192.0.2.5"), netip.MustParseAddr("192.0.2.2")
	lowID, highID     = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.9")
	net1, net2        = netip.MustParsePrefix("198.18.1.0/24"), netip.MustParsePrefix("198.18.2.0/24")
)

// A bench is a Machine on a fake clock, whose connections are pipes.
type bench struct {
	*testing.T
	*Machine

	mu sync.Mutex
	// answer, if set, is the connection that the next attempt to connect gets.
	answer net.Conn
	dials  []time.Time
}

type pipe struct{ net.Conn }

func (pipe) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(netip.AddrPortFrom(ourAddr, 179)) }
func (pipe) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(netip.AddrPortFrom(peerAddr, 179)) }

func run(t *testing.T, configure func(*Config), script func(*bench)) {
	synctest.Test(t, func(t *testing.T) {
		all, _ := new(filter.Compiler).Compile(policy.Chain{DefaultAccept: true})
		family := rib.FamilyConfig{Import: all, Export: all}
		c := Config{
			Identity: Identity{LocalAS: 100, PeerAS: 2, RouterID: ourAddr, Transport: tcp.Options{Remote: netip.AddrPortFrom(peerAddr, 179)}},
			Routes:   rib.PeerConfig{Families: [...]rib.FamilyConfig{family, family}},
			HoldTime: 90 * time.Second, ConnectRetry: 30 * time.Second, StaleTime: 300 * time.Second,
		}
		c.Families[wire.IPv4].Enabled = true
		if configure != nil {
			configure(&c)
		}
		table := rib.New(func(netip.Addr) (uint32, bool) { return 0, true }, false)
		go table.Maintain(t.Context())
		b := &bench{T: t}
		b.Machine = Start(Host{
			Log: slog.New(slog.DiscardHandler), Dial: b.dial, Restarting: func() bool { return false },
			Changed: func(Change) {}, Progressed: func() {},
		}, table, c)
		defer b.Wait()
		defer b.Stop(wire.AdminShutdown.With(nil), false)
		synctest.Wait()
		script(b)
	})
}

func (b *bench) dial(context.Context, tcp.Options) (conn net.Conn, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if conn, b.answer, b.dials = b.answer, nil, append(b.dials, time.Now()); conn == nil {
		return nil, errors.New("refused")
	}
	return conn, nil
}

func (b *bench) must(errs ...error) {
	b.Helper()
	if err := errors.Join(errs...); err != nil {
		b.Fatal(err)
	}
}

// connect returns the peer's end of a new connection, opened by us or by it.
func (b *bench) connect(outbound bool, id netip.Addr) *bgptest.Peer {
	ours, theirs := net.Pipe()
	if outbound {
		b.mu.Lock()
		b.answer = pipe{ours}
		b.mu.Unlock()
	} else {
		b.Accept(pipe{ours})
	}
	p := bgptest.New(theirs, 2, id)
	b.must(p.ReadOpen())
	return p
}

// establish returns a peer that has had our End-of-RIB.
func (b *bench) establish(change func(*wire.Open)) *bgptest.Peer {
	b.Helper()
	p := b.connect(false, lowID)
	if change != nil {
		change(&p.Ours)
	}
	b.must(p.SendOpen(), p.Confirm())
	_, err := p.Expect(wire.TypeUpdate)
	b.must(err)
	b.is(Established)
	return p
}

func (b *bench) is(want State) {
	b.Helper()
	synctest.Wait()
	if s := b.Status(); s.State != want {
		b.Fatalf("state %d, want %d; last error: %s", s.State, want, s.LastError)
	}
}

func (b *bench) announce(p *bgptest.Peer, prefixes ...netip.Prefix) {
	for _, prefix := range prefixes {
		b.must(p.Announce(prefix, wire.Attrs{ASPath: wire.Sequence(2), NextHop: peerAddr}))
	}
	synctest.Wait()
}

func (b *bench) holds(routes, stale int) {
	b.Helper()
	synctest.Wait()
	if c := b.Peer.Counts()[wire.IPv4]; c.Received != routes || c.Stale != stale {
		b.Fatalf("%+v, want %d routes, %d of them stale", c, routes, stale)
	}
}

// ends reads until a NOTIFICATION, or the end of the connection if want is 0.
func (b *bench) ends(p *bgptest.Peer, want wire.Code) (keepalives int) {
	b.Helper()
	for {
		t, _, err := p.Next()
		if n, ok := errors.AsType[*wire.Notification](err); ok && n.Code == want || want == 0 && errors.Is(err, io.EOF) {
			return keepalives
		}
		if b.must(err); t == wire.TypeKeepalive {
			keepalives++
		}
	}
}

func (b *bench) took(start time.Time, want time.Duration) {
	b.Helper()
	if got := time.Since(start); got != want {
		b.Errorf("that took %v, want %v", got, want)
	}
}

func TestRetriesBackOff(t *testing.T) {
	run(t, nil, func(b *bench) {
		time.Sleep(5 * time.Minute)
		b.is(Active)
		for i := range len(b.dials) - 1 {
			pause, most := b.dials[i+1].Sub(b.dials[i]), min(firstRetry<<i, 30*time.Second)
			if pause > most || pause < most*3/4 {
				b.Errorf("pause %d is %v, want a little under %v", i, pause, most)
			}
		}
		p := b.connect(true, lowID)
		b.is(OpenSent)
		b.must(p.SendOpen())
		b.is(OpenConfirm)
		b.must(p.Confirm())
		b.is(Established)
	})
}

func TestPassiveAndDisabled(t *testing.T) {
	run(t, func(c *Config) { c.Passive = true }, func(b *bench) {
		if time.Sleep(time.Hour); len(b.dials) > 0 {
			b.Error("a passive neighbor was called")
		}
	})
	run(t, func(c *Config) { c.Disabled = true }, func(b *bench) {
		ours, theirs := net.Pipe()
		b.Accept(pipe{ours})
		b.ends(bgptest.New(theirs, 2, lowID), 0)
		if b.is(Idle); b.Progress() != Complete || len(b.dials) > 0 {
			b.Error("a disabled neighbor is awaited or called")
		}
	})
}

func TestHoldTimer(t *testing.T) {
	run(t, nil, func(b *bench) {
		p := b.establish(func(o *wire.Open) { o.HoldTime = 9 * time.Second })
		start := time.Now()
		go func() {
			time.Sleep(8 * time.Second)
			b.announce(p, net1)
			time.Sleep(8 * time.Second)
			_, _ = p.Write(wire.Message(wire.TypeKeepalive, nil)[:10]) // half a message does not count
		}()
		if n := b.ends(p, wire.HoldTimerExpired); n < 5 || n > 7 {
			b.Errorf("%d keepalives in 17 s, at a third of 9 s", n)
		}
		b.took(start, 17*time.Second)
		b.holds(0, 0)
	})
}

func TestHoldTimeOfZero(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.establish(nil)
		time.Sleep(24 * time.Hour)
		if b.is(Established); b.Status().Sent[wire.TypeKeepalive] != 1 {
			b.Error("keepalives were sent")
		}
	})
}

func TestSilenceBeforeOpen(t *testing.T) {
	run(t, nil, func(b *bench) {
		start := time.Now()
		b.ends(b.connect(false, lowID), wire.HoldTimerExpired)
		b.took(start, openTimeout)
	})
}

func TestPeerThatReadsNothing(t *testing.T) {
	run(t, nil, func(b *bench) {
		p := b.connect(false, lowID)
		b.must(p.SendOpen(), p.Confirm())
		time.Sleep(sendHoldTime - time.Second)
		b.announce(p, net1)
		b.holds(1, 0)
		time.Sleep(2 * time.Second)
		if b.holds(0, 0); b.Status().LastError != "sent send hold timer expired" {
			b.Errorf("last error: %s", b.Status().LastError)
		}
	})
}

func TestCollision(t *testing.T) {
	for _, id := range []netip.Addr{lowID, highID} {
		for first := range 2 {
			run(t, nil, func(b *bench) {
				conns := []*bgptest.Peer{b.connect(true, id), b.connect(false, id)}
				b.must(conns[first].SendOpen())
				if id == highID {
					slices.Reverse(conns) // its own connection wins
				}
				b.ends(conns[1], wire.Collision)
				if (first == 0) == (id == highID) {
					b.must(conns[0].SendOpen())
				}
				b.must(conns[0].Confirm())
				b.is(Established)
			})
		}
	}
}

func TestNewConnectionDoesNotDisturbASession(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.announce(b.establish(nil), net1)
		late := b.connect(false, highID)
		b.must(late.SendOpen())
		b.ends(late, wire.Collision)
		b.is(Established)
		b.holds(1, 0)
	})
}

func TestRefusals(t *testing.T) {
	for want, script := range map[wire.Code]func(*bgptest.Peer) error{
		wire.BadPeerAS:            func(p *bgptest.Peer) error { p.Ours.AS = 3; return p.SendOpen() },
		wire.UnacceptableHoldTime: func(p *bgptest.Peer) error { p.Ours.HoldTime = time.Second; return p.SendOpen() },
		wire.UnsupportedFeature:   func(p *bgptest.Peer) error { slices.Reverse(p.Ours.Families[:]); return p.SendOpen() },
		wire.UnexpectedInOpenSent: func(p *bgptest.Peer) error { return p.Send(wire.TypeKeepalive, nil) },
		wire.BadMessageType:       func(p *bgptest.Peer) error { return p.Send(9, nil) },
		wire.UnexpectedInOpenConfirm: func(p *bgptest.Peer) error {
			return errors.Join(p.SendOpen(), p.Send(wire.TypeUpdate, make([]byte, 4)))
		},
		wire.UnexpectedInEstablished: func(p *bgptest.Peer) error { return errors.Join(p.SendOpen(), p.Confirm(), p.SendOpen()) },
	} {
		run(t, nil, func(b *bench) {
			p := b.connect(false, lowID)
			b.must(script(p))
			b.ends(p, want)
			b.is(Active)
		})
	}
	run(t, func(c *Config) { c.LocalAS = 2 }, func(b *bench) {
		p := b.connect(false, ourAddr)
		b.must(p.SendOpen())
		b.ends(p, wire.BadIdentifier)
	})
}

func helping(c *Config) { c.GracefulRestart = true }

func restarting(forwarding bool) func(*wire.Open) {
	return func(o *wire.Open) {
		o.GracefulRestart, o.RestartTime = true, time.Minute
		o.Families[wire.IPv4].Restartable, o.Families[wire.IPv4].Forwarding = true, forwarding
	}
}

func TestHelper(t *testing.T) {
	for name, script := range map[string]func(*bench){
		"it never returns": func(b *bench) {
			time.Sleep(time.Minute - time.Second)
			b.holds(2, 2)
			time.Sleep(time.Second)
			b.holds(0, 0)
		},
		"it ends its table": func(b *bench) {
			p := b.establish(restarting(true))
			b.announce(p, net1)
			b.holds(2, 1)
			b.must(p.Send(wire.TypeUpdate, make([]byte, 4)))
			b.holds(1, 0)
		},
		"it never ends its table": func(b *bench) {
			b.announce(b.establish(restarting(true)), net1)
			time.Sleep(299 * time.Second)
			b.holds(2, 1)
			time.Sleep(time.Second)
			b.holds(1, 0)
		},
		"it restarts twice": func(b *bench) {
			p := b.establish(restarting(true))
			b.announce(p, net1)
			b.must(p.Close())
			b.holds(1, 1)
		},
		"it lost its forwarding state": func(b *bench) { b.establish(restarting(false)); b.holds(0, 0) },
		"it lost the capability":       func(b *bench) { b.establish(nil); b.holds(0, 0) },
		"it is cleared":                func(b *bench) { b.Reset(""); b.holds(0, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, helping, func(b *bench) {
				p := b.establish(restarting(false))
				b.announce(p, net1, net2)
				b.must(p.Close())
				if b.holds(2, 2); !b.Status().PeerRestarting {
					b.Error("the restart is not shown")
				}
				if script(b); b.Status().PeerRestarting != (b.Peer.Counts()[wire.IPv4].Stale > 0) {
					b.Error("the end of the restart is not shown")
				}
			})
		})
	}
}

func TestWhatCountsAsARestart(t *testing.T) {
	run(t, helping, func(b *bench) {
		old := b.establish(restarting(false))
		b.announce(old, net1)
		p := b.establish(restarting(true)) // while the old connection seems alive
		b.ends(old, 0)
		b.holds(1, 1)
		b.announce(p, net1)
		_, err := p.Write(wire.AdminReset.With(nil).Marshal())
		b.must(err)
		b.holds(0, 0)
	})
	run(t, nil, func(b *bench) {
		p := b.establish(restarting(true))
		b.announce(p, net1)
		b.must(p.Close())
		b.holds(0, 0)
	})
}

func TestPrefixLimitHoldsTheSessionDown(t *testing.T) {
	run(t, func(c *Config) { c.Limits[wire.IPv4] = Limit{Max: 1, RestartAfter: time.Hour} }, func(b *bench) {
		p := b.establish(nil)
		b.announce(p, net1, net1)
		b.is(Established)
		b.announce(p, net2)
		b.ends(p, wire.TooManyPrefixes)
		time.Sleep(time.Hour - time.Second)
		b.is(Idle)
		time.Sleep(time.Second)
		b.is(Active)
	})
}

func TestProgress(t *testing.T) {
	expect := func(b *bench, after time.Duration, want Progress) {
		b.Helper()
		time.Sleep(after)
		if synctest.Wait(); b.Progress() != want {
			b.Errorf("progress is %d, want %d", b.Progress(), want)
		}
	}
	run(t, nil, func(b *bench) {
		b.announce(b.establish(nil), net1)
		expect(b, quietTime, Awaited)
		expect(b, quietTime, Complete)
	})
	// FRR offers graceful restart, and sends End-of-RIB only to those who do too.
	run(t, nil, func(b *bench) {
		b.establish(func(o *wire.Open) { o.GracefulRestart = true })
		expect(b, quietTime, Complete)
	})
	run(t, func(c *Config) { c.GracefulRestart = true }, func(b *bench) {
		p := b.establish(func(o *wire.Open) { o.GracefulRestart, o.Restarted = true, true })
		expect(b, time.Hour, AwaitsUs)
		b.must(p.Send(wire.TypeUpdate, make([]byte, 4)))
		expect(b, 0, Complete)
	})
}
