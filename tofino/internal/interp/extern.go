package interp

import (
	"fmt"
	"hash/crc32"
	"slices"
	"time"
)

// extern is what any extern is instantiated with.
type extern struct {
	sw    *Switch
	path  string
	types []*typ
	args  []*value
	apply function
}

// method is an extern that has one method and no state.
type method func(args []*value) num

func (m method) call(_ string, args []*value) num { return m(args) }

func (e extern) make(kind string) object {
	switch kind {
	case "Pipeline", "Switch", "Register":
		return e
	case "RegisterAction":
		return method(e.execute)
	case "RegisterParam":
		return method(func([]*value) num {
			if set := e.sw.chip.Settings(e.path, ""); set != nil {
				return number(set.Uint("value"), e.types[0].bits)
			}
			return e.args[0].num
		})
	case "Counter":
		return method(e.count)
	case "Meter":
		return &meter{extern: e, buckets: map[[2]uint64]*bucket{}}
	case "Hash":
		return method(e.hash)
	case "Checksum":
		return &checksum{}
	case "Digest":
		return method(func(args []*value) num {
			e.sw.chip.Digest(e.path, tupleOf(args[0]))
			return num{}
		})
	case "Resubmit":
		return method(func(args []*value) num {
			e.sw.resubmitted = &bitString{}
			e.sw.resubmitted.write(args[0])
			return num{}
		})
	}
	return nil
}

func (e extern) call(name string, _ []*value) num {
	panic(fmt.Errorf("%s.%s is not implemented", e.path, name))
}

// once enforces that a packet passes the stage of each memory only once.
func (sw *Switch) once(path string) {
	if sw.touched[path] {
		panic(fmt.Errorf("%s is used twice in one pass", path))
	}
	sw.touched[path] = true
}

func (e extern) execute(args []*value) num {
	register := e.args[0].object.(extern)
	e.sw.once(register.path)
	content, result := e.apply.argument(0), &value{}
	if len(e.apply.params) > 1 {
		result = e.apply.argument(1)
		result.reset()
	}
	halves := []*value{content}
	if content.fields != nil {
		halves = []*value{&content.fields[0], &content.fields[1]}
	}
	e.sw.chip.Change(register.path, e.sw.pipe, args[0].lo, func(cell *[2]uint64) {
		for i, half := range halves {
			half.lo = cell[i]
		}
		e.apply.body(e.apply.scope)
		for i, half := range halves {
			cell[i] = half.lo
		}
	})
	return result.num
}

// length is that of the packet, less the adjustment that a call may give.
func (e extern) length(args []*value) int {
	if len(args) > 1 {
		return e.sw.length - int(args[1].lo)
	}
	return e.sw.length
}

func (e extern) count(args []*value) num {
	e.sw.once(e.path)
	e.sw.chip.Count(e.path, e.sw.pipe, args[0].lo, e.length(args))
	return num{}
}

func (e extern) hash(args []*value) num {
	var input bitString
	input.write(args[0])
	const identity = 0 // Its place in HashAlgorithm_t.
	if e.args[0].lo != identity {
		return number(uint64(crc32.ChecksumIEEE(input.data)), e.types[0].bits)
	}
	out := value{num: num{bits: input.at}}
	input.at = 0
	input.read(&out)
	return out.resize(e.types[0].bits)
}

// checksum is the Internet checksum.
type checksum struct{ sum uint32 }

func (c *checksum) call(name string, args []*value) num {
	if len(args) > 0 {
		var input bitString
		input.write(args[0])
		for i, b := range input.data {
			c.sum += uint32(b) << (8 - i%2*8)
			c.sum = c.sum&0xffff + c.sum>>16
		}
	}
	if name == "add" {
		return num{}
	}
	result := number(uint64(^c.sum), 16)
	if c.sum = 0; name == "verify" {
		return truth(result.lo != 0) // True means an error, as on the chip.
	}
	return result
}

// meter polices at the peak rate. It gives only green and red.
type meter struct {
	extern
	buckets map[[2]uint64]*bucket
}

type bucket struct {
	spent float64
	at    time.Duration
}

func (m *meter) call(_ string, args []*value) num {
	const green, red = 0, 3
	m.sw.once(m.path)
	spec, key := m.sw.chip.Settings(m.path, tupleOf(args[0])), [2]uint64{uint64(m.sw.pipe), args[0].lo}
	if spec == nil {
		return number(green, 8)
	}
	rate, burst, cost := spec.Uint("$METER_SPEC_PIR_PPS"), spec.Uint("$METER_SPEC_PBS_PKTS"), 1.0
	if _, inBits := spec["$METER_SPEC_PIR_KBPS"]; inBits {
		rate, burst, cost = spec.Uint("$METER_SPEC_PIR_KBPS"), spec.Uint("$METER_SPEC_PBS_KBITS"), float64(m.length(args))*8/1000
	}
	if m.buckets[key] == nil {
		m.buckets[key] = &bucket{}
	}
	b := m.buckets[key]
	b.spent, b.at = max(0, b.spent-float64(rate)*max(0, m.sw.now-b.at).Seconds()), m.sw.now
	if b.spent+cost > float64(burst) {
		return number(red, 8)
	}
	b.spent += cost
	return number(green, 8)
}

// packet is both packet_in and packet_out.
type packet struct {
	bitString
	sw *Switch
}

func (p *packet) call(name string, args []*value) num {
	enough := true
	switch name {
	case "emit":
		p.write(args[0])
	case "extract":
		if len(args) > 1 { // The header is one varbit, which becomes a list of bytes.
			args[0].fields[0].fields = slices.Repeat([]value{{num: num{bits: 8}}}, int(args[1].lo/8))
		}
		enough = p.read(args[0])
	case "advance":
		if enough = p.at+int(args[0].lo) <= 8*len(p.data); enough {
			p.at += int(args[0].lo)
		}
	case "lookahead":
		ahead := p.bitString
		enough = ahead.read(args[0])
	}
	p.sw.truncated = p.sw.truncated || !enough
	return num{}
}
