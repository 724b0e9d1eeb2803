package tofino

import (
	"encoding/binary"
	"fmt"
	"sync"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
	"github.com/nosd-router/nosd/tofino/p4"
)

// The tables of the forwarding pipeline. Each feature's are in its own file.
const (
	portsIn   = "Ingress.admit.ports"
	routes4   = "Ingress.stage1.routes4"
	routes6   = "Ingress.stage1.routes6"
	tags      = "Ingress.stage2.tags"
	choose    = "Ingress.stage2.choose"
	spreads   = "Ingress.stage2.spreads"
	nextHops  = "Ingress.stage2.next_hops"
	fates     = "Ingress.dispatch.fates"
	policers  = "Ingress.dispatch.policers"
	policed   = "Ingress.dispatch.policed"
	portsOut  = "Egress.ports"
	sent      = "Egress.sent"
	ledger    = "Egress.ledger"
	pathCount = 1 + asic.MaxBackups
)

var (
	diverted = numbered("Ingress.stage2.link%d.diverted", asic.MaxLinks)
	health   = numbered("Ingress.stage2.path%d.health", pathCount)
)

func numbered(format string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprintf(format, i)
	}
	return names
}

// Sizes that follow from the widths of the program's fields.
const (
	maxPorts  = 1<<8 - 1
	maxGroups = 1<<11 - 1
	maxLinks  = 1<<12 - 1
	maxHops   = 1<<12 - 1

	anyDevPort = 1<<9 - 1
	anyVLAN    = 1<<12 - 1
	anyGroup   = 1<<12 - 1
	anyMAC     = 1<<48 - 1
)

// capacityOf takes the sizes of the large tables from the program that is
// loaded, so that an operator may change them and compile it again.
func capacityOf(s *bfrt.Schema) asic.Capacity {
	return asic.Capacity{
		Ports:        maxPorts,
		IPv4Routes:   s.Tables[routes4].Size,
		IPv6Routes:   s.Tables[routes6].Size,
		Tags:         min(s.Tables[tags].Size, 1<<14-1),
		Groups:       maxGroups,
		NextHops:     min(s.Tables[nextHops].Size, maxHops),
		Links:        maxLinks,
		LinksPerTag:  asic.MaxLinks,
		GroupMembers: asic.MaxMembers,
		FancySlots:   fancySlots,
		BlinkSlots:   blinkSlots,
	}
}

var ownSchema = sync.OnceValues(func() (*bfrt.Schema, error) { return bfrt.ParseSchema(p4.Schema) })

// acceptProgram refuses a program that is not the one this driver was built for.
func acceptProgram(s *bfrt.Schema) error {
	want, err := ownSchema()
	if err != nil {
		return err
	}
	if _, err := s.Table(ledger); err != nil {
		return fmt.Errorf("it is not nosd's: %w", err)
	}
	if err := s.Provides(want); err != nil {
		return fmt.Errorf("it is not from this version of nosd: %w", err)
	}
	return nil
}

// fate is what became of a packet; see headers.p4.
type fate uint8

const (
	fateRouted fate = iota
	puntControl
	puntLocal
	puntGlean
	puntExpired
	puntTooBig
	puntNoRoute

	fateSentByCPU fate = 10
	firstDrop     fate = 16
)

// dropReasons has the fates from firstDrop on.
var dropReasons = []asic.DropReason{
	asic.DropMalformed, asic.DropBadChecksum, asic.DropMartian, asic.DropDiscard, asic.DropNoNextHop, "",
	asic.DropNotCore, asic.DropUnknownLabel, asic.DropLabelExpired, asic.DropOverRate,
	asic.DropBadNotification, asic.DropWrongNeighbor, asic.DropOldNotification,
}

func macNumber(mac asic.MAC) uint64 {
	return uint64(binary.BigEndian.Uint32(mac[:]))<<16 | uint64(binary.BigEndian.Uint16(mac[4:]))
}

// macHalves splits an address as ethernet_h splits the source.
func macHalves(mac asic.MAC) (high, low uint64) { return macNumber(mac) >> 16, macNumber(mac) & 0xffff }

func macOf(n uint64) asic.MAC { return asic.MAC(binary.BigEndian.AppendUint64(nil, n)[2:]) }

func bit(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}
