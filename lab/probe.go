package lab

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxProbes bounds a stream's memory and, with it, how long it can run.
	maxProbes = 20_000_000
	// probeHeader is the sequence number that starts a probe.
	probeHeader = 8
)

// Probes describes a stream of numbered UDP datagrams.
type Probes struct {
	From, To *Node
	Dsts     []netip.Addr // addresses of To, probed in turn
	Src      netip.Addr   // an address of From; by default the kernel's choice
	Rate     int          // probes a second to each destination; default 1,000
	Size     int          // bytes of UDP payload; at least and by default 8
	Flows    int          // source ports, used in turn; default 1
}

// A Stream is probes being sent.
type Stream struct {
	spec     Probes
	sockets  []*net.UDPConn
	receiver *net.UDPConn
	stopping atomic.Bool
	sending  sync.WaitGroup

	mu      sync.Mutex
	start   time.Time
	samples []sample // by sequence number
	arrived int      // one more than the highest that has arrived
}

// Probe starts a stream.
func (l *Lab) Probe(spec Probes) *Stream {
	l.owner.Helper()
	spec.To.checkOwns(spec.Dsts)
	spec.Rate, spec.Size = cmp.Or(spec.Rate, 1000), max(spec.Size, probeHeader)
	s := &Stream{spec: spec, receiver: spec.To.ListenUDP(":0")}
	l.Check(growReceiveBuffer(s.receiver))
	local := ":0"
	if spec.Src.IsValid() {
		local = netip.AddrPortFrom(spec.Src, 0).String()
	}
	for range max(spec.Flows, 1) {
		s.sockets = append(s.sockets, spec.From.ListenUDP(local))
	}
	s.start = time.Now()
	go s.receive()
	s.sending.Add(1)
	goOnDoomedThread(s.send)
	l.owner.Cleanup(s.stopSending)
	return s
}

// checkOwns holds the lab to its rule that packets go only to its own hosts.
func (n *Node) checkOwns(dsts []netip.Addr) {
	n.Lab.owner.Helper()
	if len(dsts) == 0 {
		n.Lab.Fatalf("traffic for %s has no destination", n.Name)
	}
	for _, dst := range dsts {
		if !slices.ContainsFunc(Ranges(), func(p netip.Prefix) bool { return p.Contains(dst) }) {
			n.Lab.Fatalf("%v is not a private, documentation or benchmarking address", dst)
		}
		routes, err := n.Netlink.RouteGet(dst.AsSlice())
		if err != nil || routes[0].Type != unix.RTN_LOCAL {
			n.Lab.Fatalf("%v is not an address of %s", dst, n.Name)
		}
	}
}

// Ranges returns the address ranges that the lab sends traffic to: those for
// private use, documentation and benchmarking.
func Ranges() []netip.Prefix { return slices.Clone(ranges) }

var ranges = Prefixes(
	"10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7",
	"192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32",
	"198.18.0.0/15", "2001:2::/48",
)

// Prefixes parses literal prefixes, and panics on a bad one.
func Prefixes(literals ...string) []netip.Prefix {
	prefixes := make([]netip.Prefix, len(literals))
	for i, s := range literals {
		prefixes[i] = netip.MustParsePrefix(s)
	}
	return prefixes
}

// Hosts returns the first host address of each prefix.
func Hosts(prefixes ...netip.Prefix) []netip.Addr {
	addrs := make([]netip.Addr, len(prefixes))
	for i, p := range prefixes {
		if addrs[i] = p.Addr(); !p.IsSingleIP() {
			addrs[i] = p.Addr().Next()
		}
	}
	return addrs
}

// growReceiveBuffer keeps a receiver that is short of CPU from losing probes.
func growReceiveBuffer(c *net.UDPConn) error {
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	var setErr error
	err = raw.Control(func(fd uintptr) {
		setErr = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 128<<20)
	})
	return errors.Join(err, setErr)
}

// send keeps time with nanosleep at a raised priority, because Go's timers are
// too coarse and a router that converges must not be able to slow its probes.
func (s *Stream) send() {
	defer s.sending.Done()
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), -15) // Without it the stream is only less even.
	const longestBurst = 20 * time.Millisecond
	dsts, payload := s.spec.Dsts, make([]byte, s.spec.Size)
	port := s.receiver.LocalAddr().(*net.UDPAddr).AddrPort().Port()
	gap := time.Second / time.Duration(s.spec.Rate*len(dsts))
	due := time.Now()
	for seq := 0; seq < maxProbes && !s.stopping.Load(); seq++ {
		for time.Until(due) > 0 {
			pause := unix.NsecToTimespec(int64(time.Until(due)))
			_ = unix.Nanosleep(&pause, nil) // A signal only cuts it short.
		}
		if time.Since(due) > longestBurst {
			due = time.Now()
		}
		due = due.Add(gap)
		s.mu.Lock()
		s.samples = append(s.samples, sample{sent: time.Since(s.start), dst: int32(seq % len(dsts))})
		s.mu.Unlock()
		binary.BigEndian.PutUint64(payload, uint64(seq))
		socket := s.sockets[seq/len(dsts)%len(s.sockets)]
		_, _ = socket.WriteToUDPAddrPort(payload, netip.AddrPortFrom(dsts[seq%len(dsts)], port)) // Unsent is lost.
	}
}

func (s *Stream) receive() {
	for buf := make([]byte, s.spec.Size+1); ; {
		n, err := s.receiver.Read(buf)
		if err != nil {
			return
		}
		s.mu.Lock()
		if seq := binary.BigEndian.Uint64(buf); n == s.spec.Size && seq < uint64(len(s.samples)) {
			s.samples[seq].delivered = true
			s.arrived = max(s.arrived, int(seq)+1)
		}
		s.mu.Unlock()
	}
}

// AwaitDelivery waits until every destination has received five probes in a
// row, all sent after the call.
func (s *Stream) AwaitDelivery() {
	l := s.spec.From.Lab
	l.owner.Helper()
	from := s.sent()
	l.Await("probes to reach "+s.spec.To.Name, func() error { return s.deliveredSince(from) })
}

// Recovers is AwaitDelivery for traffic that may never come back: it gives up
// after limit, and the run goes on.
func (s *Stream) Recovers(limit time.Duration) bool {
	for from, start := s.sent(), time.Now(); time.Since(start) < limit; s.spec.From.Lab.Sleep(10 * time.Millisecond) {
		if s.deliveredSince(from) == nil {
			return true
		}
	}
	return false
}

// AwaitRounds waits until so many more probes have been sent to each destination.
func (s *Stream) AwaitRounds(rounds int) {
	for enough := s.sent() + rounds*len(s.spec.Dsts); s.sent() < min(enough, maxProbes); {
		s.spec.From.Lab.Sleep(time.Millisecond)
	}
}

func (s *Stream) sent() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.samples)
}

func (s *Stream) deliveredSince(from int) error {
	const inARow = 5
	s.mu.Lock()
	defer s.mu.Unlock()
	// The latest probes may be on their way, so look back from the last that arrived.
	start := s.arrived - inARow*len(s.spec.Dsts)
	if start < from {
		return errors.New("too few have arrived")
	}
	for _, probe := range s.samples[start:s.arrived] {
		if !probe.delivered {
			return fmt.Errorf("%v is not reached", s.spec.Dsts[probe.dst])
		}
	}
	return nil
}

// Stop ends the stream, waits for the probes on their way, and returns the
// fate of all of them.
func (s *Stream) Stop() Delivery {
	const longestFlight = 250 * time.Millisecond
	s.stopSending()
	for stopped := time.Now(); !s.lastArrived() && time.Since(stopped) < longestFlight; {
		time.Sleep(time.Millisecond)
	}
	time.Sleep(20 * time.Millisecond) // Earlier probes may have taken a slower way.
	s.drain()
	s.close()
	s.mu.Lock()
	defer s.mu.Unlock()
	return Delivery{start: s.start, dsts: s.spec.Dsts, samples: slices.Clone(s.samples)}
}

// drain waits until the receiver has caught up with its socket.
func (s *Stream) drain() {
	raw, err := s.receiver.SyscallConn()
	for queued := 1; err == nil && queued > 0; time.Sleep(time.Millisecond) {
		err = raw.Control(func(fd uintptr) { queued, _ = unix.IoctlGetInt(int(fd), unix.SIOCINQ) })
	}
}

func (s *Stream) stopSending() {
	s.stopping.Store(true)
	s.sending.Wait()
}

func (s *Stream) close() {
	for _, socket := range append(s.sockets, s.receiver) {
		_ = socket.Close() // It may be closed already.
	}
}

func (s *Stream) lastArrived() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.arrived == len(s.samples)
}

// Reach waits until probes from one node arrive at every one of the addresses
// of another.
func (l *Lab) Reach(from, to *Node, dsts ...netip.Addr) {
	l.owner.Helper()
	s := l.Probe(Probes{From: from, To: to, Dsts: dsts, Rate: min(500, 1+5000/max(len(dsts), 1))})
	s.AwaitDelivery()
	s.stopSending()
	s.close()
}
