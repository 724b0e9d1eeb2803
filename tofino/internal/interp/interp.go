// Package interp runs the source of a TNA program on frames, against the tables
// of a strict server, so that tests exercise the P4 that is shipped and no copy
// of its logic. It covers the part of P4-16 that nosd's program uses, and leaves
// type checking to the compiler. It is a reading of the language and of the
// architecture's documents, not a model of the chip: it has no timing, no
// buffers, and every CRC is CRC-32.
package interp

import (
	"embed"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/nosd-router/nosd/tofino/internal/strict"
)

//go:embed tna.p4
var architecture embed.FS

const checksumBytes = 4

// Switch is a program that is loaded into a server's chip.
type Switch struct {
	server                  *strict.Server
	ingressPath, egressPath *gress

	// The rest is about the packet in hand, and guarded by the server's lock.
	chip        strict.Chip
	now         time.Duration
	pipe        int
	length      int
	truncated   bool
	touched     map[string]bool
	resubmitted *bitString
}

// gress is ingress or egress.
type gress struct {
	parser, control, deparser instance
	// args are the control's: the headers, the metadata, and four kinds of
	// intrinsic metadata.
	args    []*value
	in, out *value
}

func newGress(blocks []*value) *gress {
	g := &gress{
		parser: blocks[0].object.(instance), control: blocks[1].object.(instance), deparser: blocks[2].object.(instance),
		in: &value{}, out: &value{},
	}
	for _, p := range g.control.params {
		g.args = append(g.args, p.typ.make())
	}
	return g
}

// Output is a frame that leaves the switch.
type Output struct {
	Port  uint64
	Queue int
	Frame []byte
}

// Load reads the program in the file main.
func Load(server *strict.Server, files fs.FS, main string) (_ *Switch, err error) {
	defer catch(&err)
	sw := &Switch{server: server, touched: map[string]bool{}}
	r, global := &reader{tokens: append(scan(architecture, "tna.p4"), scan(files, main)...), types: map[string]*typ{}}, &scope{names: map[string]*value{}, sw: sw}
	for r.skipAnnotations(); len(r.tokens) > 0; r.skipAnnotations() {
		r.declaration()(global)
	}
	blocks := global.find("main").object.(extern).args[0].object.(extern).args
	sw.ingressPath, sw.egressPath = newGress(blocks[:3]), newGress(blocks[3:])
	return sw, nil
}

// catch turns a fault of the program into an error.
func catch(err *error) {
	if fault := recover(); fault != nil {
		*err = fmt.Errorf("P4: %v", fault)
	}
}

// Process takes a frame in at a device port, at some time on the chip's clock,
// and returns what leaves.
func (sw *Switch) Process(port uint64, frame []byte, now time.Duration) (out []Output, err error) {
	defer catch(&err)
	sw.server.WithChip(func(chip strict.Chip) {
		if sw.chip, sw.now = chip, now; chip.Receive(port, len(frame)+checksumBytes) {
			out = slices.DeleteFunc(sw.ingress(port, frame, nil), func(o Output) bool {
				return o.Frame == nil || !chip.Transmit(o.Port, len(o.Frame)+checksumBytes)
			})
		}
	})
	return out, nil
}

func (sw *Switch) ingress(port uint64, frame []byte, resubmitted *bitString) (out []Output) {
	var prefix bitString
	prefix.write(&value{fields: []value{{num: truth(resubmitted != nil)}, {num: number(port, 15)}, {num: number(uint64(sw.now), 48)}}})
	portMetadata := make([]byte, 8)
	if resubmitted != nil {
		copy(portMetadata, resubmitted.data)
	}
	sw.resubmitted = nil
	deparsed := sw.pass(sw.ingressPath, port, slices.Concat(prefix.data, portMetadata), frame)
	switch {
	case sw.resubmitted != nil && resubmitted != nil:
		panic("a packet is resubmitted twice")
	case sw.resubmitted != nil:
		return sw.ingress(port, frame, sw.resubmitted)
	case deparsed == nil:
		return nil
	}
	tm := sw.ingressPath.args[5]
	ports := sw.chip.Multicast(tm.field("mcast_grp_a").lo)
	if unicast := tm.field("ucast_egress_port"); unicast.valid {
		ports = append(ports, unicast.lo)
	}
	for _, to := range ports {
		o := Output{Port: to, Queue: int(tm.field("qid").lo), Frame: deparsed}
		if tm.field("bypass_egress").lo == 0 {
			o.Frame = sw.pass(sw.egressPath, to, []byte{byte(to >> 8), byte(to)}, deparsed)
		}
		out = append(out, o)
	}
	return out
}

// pass returns the frame, or nil if it is dropped.
func (sw *Switch) pass(g *gress, port uint64, metadata, frame []byte) []byte {
	sw.pipe, sw.length, sw.truncated = int(port>>7), len(frame)+checksumBytes, false
	clear(sw.touched)
	for _, arg := range g.args {
		arg.reset()
	}
	headers, own, intrinsic, fromParser, forDeparser := g.args[0], g.args[1], g.args[2], g.args[3], g.args[4]
	in, out := &packet{bitString{data: slices.Concat(metadata, frame)}, sw}, &packet{sw: sw}
	g.in.object, g.out.object = in, out
	accepted := g.parser.call("", []*value{g.in, headers, own, intrinsic})
	if len(fromParser.fields) > 0 {
		fromParser.field("global_tstamp").num = number(uint64(sw.now), 48)
		fromParser.field("parser_err").lo = 1 - accepted.lo
	}
	g.control.call("", g.args)
	g.deparser.call("", []*value{g.out, headers, own, forDeparser})
	if forDeparser.field("drop_ctl").lo&1 != 0 {
		return nil
	}
	return append(out.data, in.data[in.at/8:]...)
}
