package lab_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/lab"
)

var sites = lab.Prefixes("10.1.0.0/24", "10.2.0.0/24", "2001:db8:1::/48", "2001:db8:2::/48")

// line is a source and a sink with a native XDP redirect between them, so that
// every test shows its fault to bite on redirected frames.
type line struct {
	*lab.Lab
	src, sink *lab.Node
	out       *lab.Port // where XDP sends towards the sink
}

func newLine(t *testing.T) line {
	t.Parallel()
	l := labtest.New(t)
	src, bump, sink := l.Host("src"), l.Host("bump"), l.Host("sink")
	in, out := l.Connect(src, bump), l.Connect(bump, sink)
	for i, p := range []*lab.Port{in.A, out.B} {
		p.AddAddr(netip.MustParsePrefix(fmt.Sprintf("192.168.0.%d/24", i+1)))
		p.AddAddr(netip.MustParsePrefix(fmt.Sprintf("fd00::%d/64", i+1)))
	}
	redirect(l, in.B, out.A)
	redirect(l, out.A, in.B)
	src.Gateway(out.B)
	sink.Own(sites...)
	l.Reach(src, sink, lab.Hosts(sites...)...)
	return line{l, src, sink, out.A}
}

func redirect(l *lab.Lab, from, to *lab.Port) {
	prog, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R1, int32(to.Index)), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return(),
	}})
	l.Check(err)
	l.Defer(prog.Close)
	var attached link.Link
	l.Check(from.Node.Do(func() (err error) {
		attached, err = link.AttachXDP(link.XDPOptions{Program: prog, Interface: from.Index, Flags: link.XDPDriverMode})
		return err
	}))
	l.Defer(attached.Close)
}

// probe sends to all sites until the port has seen n probes.
func (l line) probe(n uint64, size int) lab.Delivery {
	seen := l.src.Ports[0].Count(lab.All())
	s := l.Probe(lab.Probes{From: l.src, To: l.sink, Dsts: lab.Hosts(sites...), Size: size})
	l.Await("probes", func() error { return atLeast(seen.Passed(), n) })
	return s.Stop()
}

func atLeast[T int64 | uint64](got, want T) error {
	if got < want {
		return fmt.Errorf("%d of %d", got, want)
	}
	return nil
}

func TestTCPCrossesXDP(t *testing.T) {
	l := newLine(t)
	for _, dst := range lab.Hosts(sites...) {
		l.Transfer(l.src, l.sink, dst, 1<<20)
	}
	load := l.StartFlows(lab.Flows{From: l.src, To: l.sink, Dsts: lab.Hosts(sites...), Count: 5, Interval: 10 * time.Millisecond})
	l.Await("flows", func() error { return atLeast(load.Received(), 20*10*100) })
}

func TestLossByPrefix(t *testing.T) {
	l := newLine(t)
	dsts := lab.Hosts(sites...)
	black := l.out.Drop(lab.To(sites[0]), 1)
	l.out.Drop(lab.To(sites[2]), 0.5)
	d := l.probe(1600, 0)
	if got := d.To(dsts[0]); got.Lost() != got.Sent() || black.Dropped() < uint64(got.Sent()) || black.Passed() != 0 {
		t.Errorf("total loss: %v; the wire dropped %d and passed %d", got, black.Dropped(), black.Passed())
	}
	if got := d.To(dsts[2]); got.Lost() < got.Sent()*3/10 || got.Lost() > got.Sent()*7/10 {
		t.Errorf("half loss: %v", got)
	}
	if got := d.To(dsts[1], dsts[3]); got.Lost() != 0 || got.Sent() == 0 {
		t.Errorf("unharmed prefixes: %v", got)
	}
}

func TestLossByEtherType(t *testing.T) {
	l := newLine(t)
	dsts := lab.Hosts(sites...)
	l.out.Drop(lab.EtherType(unix.ETH_P_IP), 1)
	d := l.probe(100, 0)
	if v4, v6 := d.To(dsts[:2]...), d.To(dsts[2:]...); v4.Lost() != v4.Sent() || v6.Lost() != 0 {
		t.Errorf("IPv4: %v; IPv6: %v", v4, v6)
	}
}

func TestLossByUDPPort(t *testing.T) {
	l := newLine(t)
	bfd := l.out.Drop(lab.UDPPort(3784), 1)
	socket := l.src.ListenUDP(":0")
	for _, dst := range lab.Hosts(sites...) {
		_, err := socket.WriteToUDPAddrPort(nil, netip.AddrPortFrom(dst, 3784))
		l.Check(err)
	}
	if d := l.probe(100, 0); d.Lost() != 0 || bfd.Dropped() != uint64(len(sites)) {
		t.Errorf("other ports: %v; dropped %d", d, bfd.Dropped())
	}
}

func TestDowntimeIsTheLengthOfTheFault(t *testing.T) {
	for name, fault := range map[string][2]func(*lab.Link){
		"silence": {(*lab.Link).Silence, (*lab.Link).Heal},
		"carrier": {(*lab.Link).Down, (*lab.Link).Up},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLine(t)
			s := l.Probe(lab.Probes{From: l.src, To: l.sink, Dsts: lab.Hosts(sites[0])})
			s.AwaitDelivery()
			sent := l.src.Ports[0].Count(lab.To(sites[0]))
			start := time.Now()
			fault[0](l.out.Link)
			before := sent.Passed()
			l.Await("probes", func() error { return atLeast(sent.Passed(), before+100) })
			fault[1](l.out.Link)
			s.AwaitDelivery()
			longest := time.Since(start)
			if d := s.Stop(); d.Downtime() < 70*time.Millisecond || d.Downtime() > longest || !d.Recovered() {
				t.Errorf("%v, for a fault of 100 probes and at most %v", d, longest)
			}
		})
	}
}

func TestDelay(t *testing.T) {
	l := newLine(t)
	const oneWay = 30 * time.Millisecond
	l.out.Link.Delay(oneWay)
	listener := l.sink.Listen("tcp", "10.1.0.1:80")
	start := time.Now()
	c, err := l.src.Dial(t.Context(), "tcp", listener.Addr().String())
	l.Check(err)
	l.Defer(c.Close)
	if rtt := time.Since(start); rtt < 2*oneWay {
		t.Errorf("connected in %v", rtt)
	}
	lost := l.out.Drop(lab.To(sites[1]), 1)
	l.probe(100, 0)
	l.Check(atLeast(lost.Dropped(), 10))
	l.out.Link.Delay(0)
	l.Transfer(l.src, l.sink, lab.Hosts(sites[0])[0], 1<<16)
}

func TestLimit(t *testing.T) {
	l := newLine(t)
	const rate, size = 1_000_000, 1000
	l.out.Limit(rate)
	start := time.Now()
	d := l.probe(1000, size)
	most := int(time.Since(start).Seconds()*rate/8/size) + 20
	if arrived := d.Sent() - d.Lost(); arrived > most || arrived < 20 {
		t.Errorf("%v; at most %d fit", d, most)
	}
	l.out.Limit(0)
	if d := l.probe(100, size); d.Lost() != 0 {
		t.Errorf("with no limit: %v", d)
	}
}

func TestKernelRouterAndJumboFrames(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	a, r, b := l.Host("a"), l.Router("r"), l.Host("b")
	left, right := l.Connect(r, a, "10.0.0.0/31", "fd00::/64"), l.Connect(r, b, "10.0.1.0/24", "fd00:1::/64")
	a.Gateway(left.A)
	b.Gateway(right.A)
	left.SetMTU(9000)
	right.SetMTU(9000)
	frames := right.A.Count(lab.To(netip.PrefixFrom(right.B.IPv4, 32)))
	s := l.Probe(lab.Probes{From: a, To: b, Dsts: []netip.Addr{right.B.IPv4, right.B.IPv6}, Size: 8900})
	s.AwaitDelivery()
	if d := s.Stop().To(right.B.IPv4); frames.Passed() > uint64(d.Sent()) {
		t.Errorf("%d probes were cut into %d frames", d.Sent(), frames.Passed())
	}
	if out, err := r.Exec("ls", "/sys/class/net"); err != nil || out != "eth0\neth1\nlo\n" {
		t.Errorf("the router's interfaces: %q, %v", out, err)
	}
}

func TestTrafficGoesOnlyToTheLabsOwnHosts(t *testing.T) {
	testenv.Root(t)
	// Both are refused before a socket exists, in a namespace with no link.
	for dst, want := range map[string]string{"127.0.0.1": "not a private", "10.9.9.9": "not an address of b"} {
		err := lab.Run(t.Context(), func(l *lab.Lab) { l.Reach(l.Host("a"), l.Host("b"), netip.MustParseAddr(dst)) })
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("probing %s: %v", dst, err)
		}
	}
}

func TestRunReportsACrashAndAnInterruption(t *testing.T) {
	testenv.Root(t)
	never := func() error { return errors.New("not yet") }
	err := lab.Run(t.Context(), func(l *lab.Lab) {
		l.Host("a").Start("sh", "-c", "echo last words; exit 3")
		l.Await("ever", never)
	})
	if err == nil || !strings.Contains(err.Error(), "exit status 3") || !strings.Contains(err.Error(), "last words") {
		t.Errorf("after a crash: %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	if err := lab.Run(ctx, func(l *lab.Lab) { cancel(); l.Await("ever", never) }); !errors.Is(err, context.Canceled) {
		t.Errorf("after an interruption: %v", err)
	}
}

func TestNothingSurvivesSIGKILL(t *testing.T) {
	if os.Getenv("LAB_VICTIM") != "" {
		n := labtest.New(t).Host("a")
		fmt.Println(n.Start("sleep", "600").PID(), n.Dir)
		time.Sleep(10 * time.Minute)
	}
	testenv.Root(t)
	victim := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	victim.Env = append(os.Environ(), "LAB_VICTIM=1")
	out, err := victim.StdoutPipe()
	if err != nil || victim.Start() != nil {
		t.Fatal("cannot start the victim", err)
	}
	var pid int
	var dir string
	if _, err := fmt.Fscan(bufio.NewReader(out), &pid, &dir); err != nil {
		t.Fatal(err)
	}
	remains := []string{fmt.Sprintf("/proc/%d/ns/net", pid), dir}
	for _, path := range remains {
		if _, err := os.Stat(path); err != nil {
			t.Fatal(err)
		}
	}
	if victim.Process.Kill() != nil || victim.Wait() == nil {
		t.Fatal("the victim was not killed")
	}
	testenv.Eventually(t, func() error {
		for _, path := range remains {
			if _, err := os.Stat(path); err == nil {
				return fmt.Errorf("%s remains", path)
			}
		}
		return nil
	})
}
