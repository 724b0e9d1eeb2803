package tofino

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

// The ledger is a table of the chip that no packet reads. It has a record of
// each object whose rows do not tell all about it. A record is its length and
// its text, cut into pages. The key of a page is the object's kind, its number
// and the number of the page.
const (
	ledgerVersion = 1
	pageBytes     = 12
	maxRecord     = 256*pageBytes - 2
)

// kind is a kind of object. The numbers are part of the ledger's format.
type kind uint8

const (
	kindVersion kind = iota + 1
	kindPort
	kindNextHop
	kindGroup
	kindDown
	kindLabel
	kindMeter
	kindCore
	kindTree
	// These have no records.
	kindLink
	kindPorts
	kindFlags
	kindPeer
	kindBlink
	kindSlot
)

// record makes rows all that o consists of, and text its record.
func (d *Device) record(o owner, text bfrt.Tuple, rows ...row) {
	record := append(binary.BigEndian.AppendUint16(nil, uint16(len(text))), text...)
	key := uint64(o.kind)<<28 | o.id<<8
	for part := range slices.Chunk(record, pageBytes) {
		var page [pageBytes]byte
		copy(page[:], part)
		high, low := macHalves(asic.MAC(page[6:]))
		rows = append(rows, entry(ledger, bfrt.Of(key), "record", macNumber(asic.MAC(page[:])), high, low))
		key++
	}
	d.rows.own(o, rows...)
}

// readLedger returns the records that are whole.
func readLedger(s *bfrt.Session) (map[owner]bfrt.Tuple, error) {
	entries, err := s.Read(ledger, bfrt.Cached)
	pages := map[uint64][]byte{}
	for _, e := range entries {
		params := e.Params.Uints()
		first, second := macOf(params[0]), macOf(params[1]<<16|params[2])
		pages[e.Key.Uints()[0]] = append(first[:], second[:]...)
	}
	records := map[owner]bfrt.Tuple{}
	for key, record := range pages {
		if key&0xff != 0 {
			continue
		}
		end := 2 + int(binary.BigEndian.Uint16(record))
		for next := key + 1; len(record) < end && pages[next] != nil; next++ {
			record = append(record, pages[next]...)
		}
		if len(record) >= end {
			records[owner{kind(key >> 28), key >> 8 & asic.MaxLabel}] = bfrt.Tuple(record[2:end])
		}
	}
	return records, err
}

// numbers reads a record. Past its end there are zeros.
type numbers struct{ text bfrt.Tuple }

func (n *numbers) more() bool { return n.text != "" }

func (n *numbers) nextText() (first string) {
	first, n.text = n.text.Cut()
	return first
}

func (n *numbers) next() uint64 { return bfrt.OfBytes([]byte(n.nextText())).Uints()[0] }

// adopt learns what the daemon before this one has left in the switch. FANcY's
// and Blink's rows are not taken over, so reconciling removes them.
func (d *Device) adopt(s *bfrt.Session) error {
	records, err := readLedger(s)
	if err != nil || d.opts.discard {
		return err
	}
	if version := records[owner{kindVersion, 0}]; version != bfrt.Of(ledgerVersion) {
		if version != "" {
			d.log.Warn("the switch's tables are from another version of nosd, and will be replaced", "format", version.Uints())
		}
		return nil
	}
	d.adoptRecords(records)
	for table, adopter := range map[string]func(bfrt.Entry){
		routes4: d.adoptRoute, routes6: d.adoptRoute, tags: d.adoptTag,
		diverted[0]: func(e bfrt.Entry) { d.diverted[asic.LinkID(e.Key.Uints()[0])] = true },
	} {
		entries, err := s.Read(table, bfrt.Cached)
		if err != nil {
			return err
		}
		for _, e := range entries {
			adopter(e)
		}
	}
	return nil
}

// adoptRecords leaves out what no daemon could have written.
func (d *Device) adoptRecords(records map[owner]bfrt.Tuple) {
	adopters := map[kind]func(id uint64, n numbers){
		kindPort: d.adoptPort, kindNextHop: d.adoptNextHop, kindGroup: d.adoptGroup, kindDown: d.adoptDown,
		kindLabel: d.adoptLabel, kindMeter: d.adoptMeter, kindCore: d.adoptCore, kindTree: d.adoptTree,
	}
	for o, text := range records {
		if adopter := adopters[o.kind]; adopter != nil {
			adopter(o.id, numbers{text})
		}
	}
	if d.capacity.CheckPorts(d.ports) != nil {
		d.ports = nil
	}
	if d.capacity.CheckCore(d.core) != nil {
		d.core = asic.Core{}
	}
	if checkTree(d.fancy.tree) != nil {
		d.fancy.tree = asic.FancyTree{}
	}
	d.hops.weed()
	d.groups.weed()
	d.labels.weed()
	d.meters.weed()
}

func (t *table[K, V]) weed() {
	maps.DeleteFunc(t.values, func(key K, value V) bool { return t.check(asic.Update[K, V]{Key: key, Value: value}) != nil })
}

// renderAll describes to the mirror, without writing, all that has been adopted.
func (d *Device) renderAll() error {
	d.renderFixed()
	d.renderDown()
	d.renderTree()
	for link := range d.diverted {
		d.renderLink(link)
	}
	err := errors.Join(d.renderPorts(), d.groups.renderAll(), d.meters.renderAll(), d.tags.renderAll(), d.routes.renderAll())
	_, _ = d.rows.flush(nil)
	if err != nil {
		return fmt.Errorf("adopt the switch's tables: %w", err)
	}
	return nil
}

func (t *table[K, V]) renderAll() (err error) {
	for key := range t.values {
		err = errors.Join(err, t.render(key))
	}
	return err
}

// Dump implements [asic.Device]. It returns what was read from the switch when
// the device was opened, with the changes since.
func (d *Device) Dump() (*asic.Tables, error) {
	defer d.turns.take(routine)()
	t := &asic.Tables{
		Ports:    clonePorts(d.ports),
		NextHops: maps.Clone(d.hops.values),
		Groups:   maps.Clone(d.groups.values),
		Tags:     maps.Clone(d.tags.values),
		Failures: asic.Steering{Down: maps.Clone(d.down), Diverted: maps.Clone(d.diverted)},
	}
	for id, g := range t.Groups {
		t.Groups[id] = asic.Group{Members: slices.Clone(g.Members), Meter: g.Meter}
	}
	for prefix, route := range d.routes.values {
		t.Routes = append(t.Routes, asic.RouteUpdate{Key: prefix, Value: route})
	}
	return t, nil
}
