package tofino

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"regexp"
	"slices"
	"strconv"
	"sync"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/tofino/internal/bfrt"
)

var (
	conventionalName = regexp.MustCompile(`^swp([0-9]+)(?:s([0-9]))?$`)

	speeds = map[int]string{
		1000: "BF_SPEED_1G", 10000: "BF_SPEED_10G", 25000: "BF_SPEED_25G",
		40000: "BF_SPEED_40G", 50000: "BF_SPEED_50G", 100000: "BF_SPEED_100G",
	}
	// fecs has the name that the driver writes, and another that may be read back.
	fecs = map[asic.FEC][]any{
		asic.FECNone:        {"BF_FEC_TYP_NONE"},
		asic.FECFirecode:    {"BF_FEC_TYP_FIRECODE", "BF_FEC_TYP_FC"},
		asic.FECReedSolomon: {"BF_FEC_TYP_REED_SOLOMON", "BF_FEC_TYP_RS"},
	}
)

// panel is the front panel: the MACs, their settings and their links.
type panel struct {
	// These do not change once the device is open.
	names    map[string]string
	devPorts map[string]uint64
	cpuPort  uint64

	// writing guards wanted, which is nil until the core has said what it wants.
	writing sync.Mutex
	wanted  map[uint64]asic.PortSettings

	mu sync.Mutex
	// links has the state of each port that has been added.
	links  map[uint64]bool
	onLink func(devPort uint64, up bool)
	// changes counts notifications, so that a poll does not undo a newer one.
	changes int
}

func newPanel(names map[string]string) *panel {
	return &panel{names: maps.Clone(names), devPorts: map[string]uint64{}, links: map[uint64]bool{}, onLink: func(uint64, bool) {}}
}

// survey learns how this switch numbers its ports.
func (p *panel) survey(s *bfrt.Session) error {
	device, err := s.Read("dev.device_configuration", bfrt.Cached)
	if err != nil {
		return err
	}
	for _, e := range device {
		p.cpuPort = e.Fields.Uint("pcie_cpu_port")
	}
	ports, err := s.Read("$PORT_STR_INFO", bfrt.Cached)
	for _, e := range ports {
		name, _ := e.Key.Cut()
		p.devPorts[name] = e.Fields.Uint("$DEV_PORT")
	}
	return err
}

var errNotOnPanel = errors.New("it is not named swpN or swpNsM, and has no front-panel port in the configuration")

// devPort finds the device port of an interface.
func (p *panel) devPort(name string) (uint64, error) {
	label, ok := p.names[name]
	if parts := conventionalName.FindStringSubmatch(name); !ok && parts != nil {
		label = parts[1] + "/" + cmp.Or(parts[2], "0")
	} else if !ok {
		return 0, errNotOnPanel
	}
	if port, ok := p.devPorts[label]; ok {
		return port, nil
	}
	return 0, fmt.Errorf("the switch has no port %s", label)
}

// CreatePorts implements [asic.PortCreator]. An interface that is not on the
// front panel, and that the kernel has, is left alone.
func (d *Device) CreatePorts(ports []asic.PortSettings) error {
	wanted := map[uint64]asic.PortSettings{}
	for _, settings := range ports {
		port, err := d.panel.devPort(settings.Name)
		if errors.Is(err, errNotOnPanel) && settings.SpeedMbps == 0 && settings.FEC == "" {
			if _, missing := net.InterfaceByName(settings.Name); missing == nil {
				continue
			}
		}
		if other, taken := wanted[port]; err == nil && taken {
			err = fmt.Errorf("%s has the same front-panel port", other.Name)
		}
		if err == nil {
			wanted[port], err = withDefaults(settings, port)
		}
		if err != nil {
			return fmt.Errorf("interface %s: %w: %w", settings.Name, asic.ErrInvalid, err)
		}
	}
	d.panel.writing.Lock()
	d.panel.wanted = maps.Clone(wanted)
	d.panel.writing.Unlock()
	if d.host != nil {
		if err := d.host.setInterfaces(wanted); err != nil {
			return err
		}
	}
	s, err := d.online()
	if err != nil {
		return err
	}
	return d.panel.restore(s)
}

// withDefaults gives a whole cage 100 Gbit/s and one lane 25, and turns on
// Reed-Solomon at the speeds that have it.
func withDefaults(s asic.PortSettings, port uint64) (asic.PortSettings, error) {
	parts := conventionalName.FindStringSubmatch(s.Name)
	if oneLane := port%4 != 0 || parts != nil && parts[2] != ""; oneLane {
		s.SpeedMbps = cmp.Or(s.SpeedMbps, 25000)
	}
	if s.SpeedMbps = cmp.Or(s.SpeedMbps, 100000); s.SpeedMbps%25000 == 0 {
		s.FEC = cmp.Or(s.FEC, asic.FECReedSolomon)
	}
	if s.FEC = cmp.Or(s.FEC, asic.FECNone); fecs[s.FEC] == nil {
		return s, fmt.Errorf("there is no FEC %q", s.FEC)
	}
	if speeds[s.SpeedMbps] == "" {
		return s, fmt.Errorf("the speed is %d Mbit/s, and must be one of %v", s.SpeedMbps, slices.Sorted(maps.Keys(speeds)))
	}
	return s, nil
}

// restore gives the ports the settings that are wanted. It does not touch one
// that has them, since writing a speed flaps the link.
func (p *panel) restore(s *bfrt.Session) error {
	p.writing.Lock()
	defer p.writing.Unlock()
	if p.wanted == nil {
		return p.poll(s)
	}
	entries, err := s.Read(bfrt.PortTable, bfrt.Cached)
	if err != nil {
		return err
	}
	batch := p.plan(entries)
	outcomes, err := s.Write(batch)
	for i, outcome := range outcomes {
		if port := batch[i].Key.Uints()[0]; outcome != nil {
			want := p.wanted[port]
			err = errors.Join(err, fmt.Errorf("interface %s (device port %d) at %d Mbit/s with FEC %s: %w",
				want.Name, port, want.SpeedMbps, want.FEC, refusal(bfrt.PortTable, outcome)))
			delete(p.wanted, port) // It must not hold up the others at the next reconciliation.
		}
	}
	for _, port := range append(slices.Collect(maps.Keys(p.wanted)), p.cpuPort) {
		err = errors.Join(err, prioritizeQueues(s, port))
	}
	return errors.Join(err, p.poll(s))
}

// plan deletes before it adds, since ports compete for the lanes of a cage.
func (p *panel) plan(entries []bfrt.Entry) (batch []bfrt.Update) {
	kept := map[uint64]bool{}
	onPanel := slices.Collect(maps.Values(p.devPorts))
	for _, e := range entries {
		port := e.Key.Uints()[0]
		want, ok := p.wanted[port]
		kept[port] = ok && e.Fields["$SPEED"] == speeds[want.SpeedMbps] && slices.Contains(fecs[want.FEC], e.Fields["$FEC"])
		u := bfrt.Update{Op: bfrt.Delete, Entry: bfrt.Entry{Table: bfrt.PortTable, Key: e.Key}}
		if kept[port] {
			u.Op, u.Fields = bfrt.Modify, bfrt.Fields{"$PORT_ENABLE": want.Enabled}
		}
		if kept[port] && e.Fields["$PORT_ENABLE"] != want.Enabled || !kept[port] && slices.Contains(onPanel, port) {
			batch = append(batch, u)
		}
	}
	for _, port := range slices.Sorted(maps.Keys(p.wanted)) {
		if want := p.wanted[port]; !kept[port] {
			fields := bfrt.Fields{"$SPEED": speeds[want.SpeedMbps], "$FEC": fecs[want.FEC][0], "$PORT_ENABLE": want.Enabled}
			batch = append(batch, bfrt.Update{Op: bfrt.Insert, Entry: bfrt.Entry{Table: bfrt.PortTable, Key: bfrt.Of(port), Fields: fields}})
		}
	}
	return batch
}

// prioritizeQueues serves a port's first eight queues in strict priority, which
// makes a packet's traffic class its priority.
func prioritizeQueues(s *bfrt.Session, port uint64) error {
	entries, err := s.Read("tm.port.cfg", bfrt.Cached, bfrt.Of(port))
	if err != nil || len(entries) == 0 {
		return err
	}
	group, queues := entries[0].Fields.Uint("pg_id"), entries[0].Fields.Uints("egress_qid_queues")
	var batch []bfrt.Update
	for class, queue := range queues[:min(len(queues), asic.MaxTrafficClass+1)] {
		batch = append(batch, bfrt.Update{Op: bfrt.Modify, Entry: bfrt.Entry{
			Table: "tm.queue.sched_cfg", Key: bfrt.Of(group, queue), Fields: bfrt.Fields{"max_priority": strconv.Itoa(class)},
		}})
	}
	outcomes, err := s.WritePipe(uint32(port>>7), batch)
	return errors.Join(append(outcomes, err)...)
}

func (p *panel) poll(s *bfrt.Session) error {
	p.mu.Lock()
	before := p.changes
	p.mu.Unlock()
	entries, err := s.Read(bfrt.PortTable, bfrt.Cached)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.changes != before {
		return nil
	}
	clear(p.links)
	for _, e := range entries {
		p.links[e.Key.Uints()[0]] = e.Fields["$PORT_UP"] == true
	}
	p.announce()
	return nil
}

func (p *panel) setLink(port uint64, up bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.changes++
	p.links[port] = up
	p.onLink(port, up)
}

func (p *panel) isAdded(port uint64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, added := p.links[port]
	return added
}

// follow has onLink told the state of every port, now and from now on.
func (p *panel) follow(onLink func(devPort uint64, up bool)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.onLink = onLink
	p.announce()
}

func (p *panel) announce() {
	for _, port := range p.devPorts {
		p.onLink(port, p.links[port])
	}
}
