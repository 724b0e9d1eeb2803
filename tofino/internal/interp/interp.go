// Package interp runs the source of a TNA program on frames, against the tables
// of a strict server, so that tests exercise the P4 that is shipped and no copy
// of its logic. It covers the part of P4-16 that nosd's program uses, and leaves
// type checking to the compiler. It is a reading of the language and of the
// architecture's documents, not a model of the chip: it has no timing, no
// buffers, and every CRC is CRC-32.
package interp

import (
	_ "embed"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/nosd-router/nosd/tofino/internal/strict"
)

//go:embed tna.p4
var architecture string

const (
	checksumBytes = 4
	// recirculationPort is the port of each pipe that leads back into it.
	recirculationPort = 68
	maxPasses         = 8
)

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

// Load reads the program in the file main, with some flags defined.
func Load(server *strict.Server, files fs.FS, main string, defined ...string) (_ *Switch, err error) {
	defer catch(&err)
	l := &lexer{files: files, defined: defined}
	l.scan("tna.p4", architecture)
	l.include(main)
	sw := &Switch{server: server, touched: map[string]bool{}}
	r, global := &reader{tokens: l.tokens, types: map[string]*typ{}}, &scope{names: map[string]*value{}, sw: sw}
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

// Process takes a frame in at a device port, at some time on the chip's clock.
// It returns nil if nothing leaves.
func (sw *Switch) Process(port uint64, frame []byte, now time.Duration) (out *Output, err error) {
	defer catch(&err)
	sw.server.WithChip(func(chip strict.Chip) {
		if sw.chip, sw.now = chip, now; chip.Receive(port, len(frame)+checksumBytes) {
			out = sw.forward(port, frame)
		}
		if out != nil && !chip.Transmit(out.Port, len(out.Frame)+checksumBytes) {
			out = nil
		}
	})
	return out, nil
}

func (sw *Switch) forward(port uint64, frame []byte) *Output {
	for range maxPasses {
		out := sw.ingress(port, frame, nil)
		if out == nil || out.Port&0x7f != recirculationPort {
			return out
		}
		port, frame = out.Port, out.Frame
	}
	panic("a packet recirculates for ever")
}

func (sw *Switch) ingress(port uint64, frame []byte, resubmitted *bitString) *Output {
	var prefix bitString
	prefix.write(&value{fields: []value{truth(resubmitted != nil), number(port, 15), number(uint64(sw.now), 48)}})
	portMetadata := make([]byte, 8)
	if resubmitted != nil {
		copy(portMetadata, resubmitted.data)
	}
	sw.resubmitted = nil
	deparsed, args := sw.pass(sw.blocks[:3], port, slices.Concat(prefix.data, portMetadata), frame)
	forDeparser, forTM := args[4], args[5]
	egressPort := forTM.field("ucast_egress_port")
	out := &Output{Port: egressPort.lo, Queue: int(forTM.field("qid").lo), Frame: deparsed}
	switch {
	case sw.resubmitted != nil && resubmitted != nil:
		panic("a packet is resubmitted twice")
	case sw.resubmitted != nil:
		return sw.ingress(port, frame, sw.resubmitted)
	case forDeparser.field("drop_ctl").lo&1 != 0 || !egressPort.valid:
		return nil
	case forTM.field("bypass_egress").lo != 0:
		return out
	}
	out.Frame, args = sw.pass(sw.blocks[3:], out.Port, []byte{byte(out.Port >> 8), byte(out.Port)}, out.Frame)
	if args[4].field("drop_ctl").lo&1 != 0 {
		return nil
	}
	return out
}

// pass runs a parser, a control and a deparser. It returns the frame, and the
// control's arguments as it left them.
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
	return append(out.data, in.data[in.at/8:]...), args
}
