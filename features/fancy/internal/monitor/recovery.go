package monitor

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/nosd-router/nosd/asic"
)

const (
	// A finding ends after enough probes to have lost expectedLosses of them at
	// the rate that was seen, within these bounds.
	expectedLosses = 10
	minProof       = 200
	maxProof       = 20000
	// sessionProbes bounds the probes of one session, for all findings.
	sessionProbes = 64
	// probePause follows a failed proof, so that a lasting fault costs little.
	probePause = 500 * time.Millisecond
	// maxWitnesses is how many real destinations a finding remembers.
	maxWitnesses = 8
	discardPort  = 9
)

// finding is a Finding with the state of its recovery.
type finding struct {
	Finding
	proof     proof
	probed    time.Time
	witnesses []netip.Addr
}

// proof counts the probes since the finding last lost too much.
type proof struct {
	count
	since time.Time
}

// probeBatch is the probes for one finding in one session.
type probeBatch struct {
	*finding
	size int
}

func (f *finding) witness(addr netip.Addr) {
	ours := slices.ContainsFunc(f.Prefixes, func(p netip.Prefix) bool { return p.Contains(addr) })
	if ours && !slices.Contains(f.witnesses, addr) {
		f.witnesses = append(f.witnesses[max(len(f.witnesses)+1-maxWitnesses, 0):], addr)
	}
}

// relapse notes what real traffic lost after it was flagged, as it does when it
// has no backup.
func (f *finding) relapse(c count, now time.Time, threshold float64) {
	if c.lossy() && c.rate() > threshold {
		f.Sent, f.Lost = f.Sent+c.sent, f.Lost+c.lost
		f.LastLoss, f.proof = now, proof{since: now}
	}
}

// lossRate prefers the probes of failed proofs, once they have lost enough: the
// first evidence is diluted by the part of its session from before the fault.
func (f *finding) lossRate() float64 {
	if lost := f.ProbesLost - f.proof.lost; lost >= f.Lost && lost >= minLost {
		return count{f.ProbesSent - f.proof.sent, lost}.rate()
	}
	return count{f.Sent, f.Lost}.rate()
}

// needed is the number of probes that prove the finding clean. They are shared
// among the prefixes of a path, of which only one may be harmed.
func (f *finding) needed() uint64 {
	rate := count{f.Sent + f.ProbesSent - f.proof.sent, max(f.Lost+f.ProbesLost, 1)}.rate()
	n := expectedLosses / rate
	if f.Scope == ScopePath {
		n *= float64(len(f.Prefixes))
	}
	return uint64(min(max(n, minProof), maxProof))
}

// planProbes shares a session's probes among the findings that have waited
// longest. A proof starts with one probe, and speeds up as they get through.
func (d *detector) planProbes(now time.Time) []probeBatch {
	var batches []probeBatch
	for _, f := range d.findings {
		if f.Named && now.Sub(f.proof.since) >= probePause {
			batches = append(batches, probeBatch{finding: f})
		}
	}
	slices.SortStableFunc(batches, func(a, b probeBatch) int { return a.probed.Compare(b.probed) })
	batches = batches[:min(len(batches), probeCounters)]
	for i := range batches {
		batches[i].size = min(1+int(batches[i].proof.sent), sessionProbes/len(batches))
		batches[i].probed = now
	}
	return batches
}

// observeProbes ends the findings that have proved clean. To keep traffic from
// swinging, that takes less than half of the loss that raises one.
func (d *detector) observeProbes(s *session, now time.Time) {
	for i, f := range s.probes {
		c := s.counts[d.layout.Slots+i]
		f.ProbesSent, f.ProbesLost = f.ProbesSent+c.sent, f.ProbesLost+c.lost
		if c.lossy() {
			f.LastLoss = s.ended
		}
		if f.proof.add(c); f.proof.rate() > d.settings.Threshold/2 {
			f.proof = proof{since: now}
		} else if f.proof.sent >= f.needed() && now.Sub(f.proof.since) >= d.settings.RecoveryTime {
			d.clear(f.finding)
		}
	}
}

// sendProbes sends the batches in the slots' bank that is counting.
func (u *upstream) sendProbes(batches []probeBatch) {
	var frames [][]byte
	for i, batch := range batches {
		mark := asic.FancyMark{Token: u.token, Probe: true, Bank: u.state.SlotBank, Counter: uint16(u.layout.Slots + i)}
		for range batch.size {
			frames = append(frames, u.probe(mark, batch.target(u.status.NeighborAddress)))
		}
	}
	if len(frames) > 0 {
		u.plane.Send(frames...)
	}
}

// target picks the destination of a probe: one that traffic was seen going to,
// or any in the finding's prefixes. If those are gone, it is the fallback.
func (f *finding) target(fallback netip.Addr) netip.Addr {
	switch {
	case len(f.witnesses) > 0 && rand.IntN(2) == 0:
		return f.witnesses[rand.IntN(len(f.witnesses))]
	case len(f.Prefixes) == 0:
		return fallback
	}
	prefix := f.Prefixes[rand.IntN(len(f.Prefixes))]
	b := prefix.Addr().AsSlice()
	for bit := prefix.Bits(); bit < 8*len(b); bit++ {
		b[bit/8] |= byte(rand.IntN(2)) << (7 - bit%8)
	}
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

// probe builds a datagram that looks to the link like the traffic it stands in
// for: small, middling or of full size. Its TTL of 1 ends it at the neighbor,
// even one that has forgotten the token.
func (u *upstream) probe(mark asic.FancyMark, to netip.Addr) []byte {
	if !to.IsValid() {
		to = netip.IPv6Unspecified()
	}
	from := make([]byte, to.BitLen()/8)
	if i := slices.IndexFunc(u.Addresses, func(a netip.Addr) bool { return a.Is4() == to.Is4() }); i >= 0 {
		from = u.Addresses[i].AsSlice()
	}
	source := mark.MAC()
	ethernet := &layers.Ethernet{DstMAC: u.status.NeighborMAC[:], SrcMAC: source[:], EthernetType: layers.EthernetTypeIPv6}
	udp := &layers.UDP{SrcPort: layers.UDPPort(49152 + rand.IntN(16384)), DstPort: discardPort}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv6{Version: 6, HopLimit: 1, NextHeader: layers.IPProtocolUDP, SrcIP: from, DstIP: to.AsSlice()}
	headers := 48
	if to.Is4() {
		ethernet.EthernetType, headers = layers.EthernetTypeIPv4, 28
		ip = &layers.IPv4{Version: 4, TTL: 1, Protocol: layers.IPProtocolUDP, SrcIP: from, DstIP: to.AsSlice()}
	}
	payload := make(gopacket.Payload, max(u.MTU-headers, 0)*rand.IntN(3)/2)
	frame := gopacket.NewSerializeBuffer()
	// Neither call can fail: the layers are of known types, with valid addresses.
	_ = udp.SetNetworkLayerForChecksum(ip)
	_ = gopacket.SerializeLayers(frame, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ethernet, ip, udp, payload)
	return frame.Bytes()
}
