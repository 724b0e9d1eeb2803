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
	server *strict.Server
	// blocks are the parser, control and deparser of ingress, then of egress.
	blocks []instance

	// The rest is about the packet in hand, and guarded by the server's lock.
	chip        strict.Chip
	now         time.Duration
	pipe        int
	length      int
	truncated   bool
	touched     map[string]bool
	resubmitted *bitString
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
	for _, block := range global.find("main").object.(extern).args[0].object.(extern).args {
		sw.blocks = append(sw.blocks, block.object.(instance))
	}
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
	prefix.write(&value{fields: []value{truth(resubmitted != nil), number(port, 15), number(uint64(sw.now), 48)}})
	portMetadata := make([]byte, 8)
	if resubmitted != nil {
		copy(portMetadata, resubmitted.data)
	}
	sw.resubmitted = nil
	deparsed, args := sw.pass(sw.blocks[:3], port, slices.Concat(prefix.data, portMetadata), frame)
	switch {
	case sw.resubmitted != nil && resubmitted != nil:
		panic("a packet is resubmitted twice")
	case sw.resubmitted != nil:
		return sw.ingress(port, frame, sw.resubmitted)
	case deparsed == nil:
		return nil
	}
	tm := args[5]
	ports := sw.chip.Multicast(tm.field("mcast_grp_a").lo)
	if unicast := tm.field("ucast_egress_port"); unicast.valid {
		ports = append(ports, unicast.lo)
	}
	for _, to := range ports {
		o := Output{Port: to, Queue: int(tm.field("qid").lo), Frame: deparsed}
		if tm.field("bypass_egress").lo == 0 {
			o.Frame, _ = sw.pass(sw.blocks[3:], to, []byte{byte(to >> 8), byte(to)}, deparsed)
		}
		out = append(out, o)
	}
	return out
}

// pass runs a parser, a control and a deparser. It returns the frame, or nil if
// it is dropped, and the control's arguments as it left them.
func (sw *Switch) pass(blocks []instance, port uint64, metadata, frame []byte) ([]byte, []*value) {
	sw.pipe, sw.length, sw.truncated = int(port>>7), len(frame)+checksumBytes, false
	clear(sw.touched)
	var args []*value
	for _, p := range blocks[1].params {
		args = append(args, new(p.typ.zero()))
	}
	in, out := &packet{bitString{data: slices.Concat(metadata, frame)}, sw}, &packet{sw: sw}
	accepted := blocks[0].call("", nil, []*value{{object: in}, args[0], args[1], args[2]})
	if fromParser := args[3]; len(fromParser.fields) > 0 {
		fromParser.field("global_tstamp").assign(value{lo: uint64(sw.now)})
		fromParser.field("parser_err").assign(truth(accepted.lo == 0))
	}
	blocks[1].call("", nil, args)
	blocks[2].call("", nil, []*value{{object: out}, args[0], args[1], args[4]})
	if args[4].field("drop_ctl").lo&1 != 0 {
		return nil, args
	}
	return append(out.data, in.data[in.at/8:]...), args
}
