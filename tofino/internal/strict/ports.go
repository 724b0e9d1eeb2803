package strict

import (
	"fmt"
	"maps"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/tofino/internal/bfrt"
	"github.com/nosd-router/nosd/tofino/internal/bfrt/pb"
)

const (
	statsTable = "$PORT_STAT"
	queueTable = "tm.queue.sched_cfg"
	nodeTable  = "$pre.node"
	groupTable = "$pre.mgid"
	cages      = 32
	lanes      = 4
)

// DevPort is the device port of a lane of a front-panel cage, which is named
// "cage/lane" from "1/0" to "32/3". Neighboring cages are in different pipes.
func DevPort(cage, lane int) uint64 {
	return uint64((cage-1)%Pipes<<7 | (cage-1)/Pipes*lanes | lane)
}

// fitPorts fills the fixed tables that describe the switch.
func (s *Server) fitPorts() {
	s.tables["dev.device_configuration"].fields[""] = bfrt.Fields{"num_pipes": uint64(Pipes), "pcie_cpu_port": uint64(CPUPort)}
	addQueues := func(port uint64) {
		queues := make([]uint64, 8)
		for i := range queues {
			queues[i] = port%lanes*8 + uint64(i)
		}
		s.tables["tm.port.cfg"].fields[bfrt.Of(port)] = bfrt.Fields{"pg_id": port & 0x7f / lanes, "egress_qid_queues": queues}
	}
	addQueues(CPUPort)
	for cage := 1; cage <= cages; cage++ {
		for lane := range lanes {
			name := bfrt.OfBytes(fmt.Appendf(nil, "%d/%d", cage, lane))
			s.tables["$PORT_STR_INFO"].fields[name] = bfrt.Fields{"$DEV_PORT": DevPort(cage, lane)}
			addQueues(DevPort(cage, lane))
		}
	}
}

func (s *Server) writePort(u bfrt.Update) error {
	ports := s.tables[bfrt.PortTable].fields
	old, exists := ports[u.Key]
	switch {
	case u.Op == bfrt.Insert && exists:
		return status.Error(codes.AlreadyExists, "the port is added already")
	case u.Op != bfrt.Insert && !exists:
		return status.Error(codes.InvalidArgument, "the port has not been added")
	case u.Op == bfrt.Delete:
		s.setUp(u.Key, false)
		delete(ports, u.Key)
		delete(s.tables[statsTable].fields, u.Key)
		return nil
	}
	fields := bfrt.Fields{"$PORT_ENABLE": false, "$PORT_UP": false}
	maps.Copy(fields, old)
	maps.Copy(fields, u.Fields)
	if err := s.checkLanes(u.Key.Uints()[0], fields); err != nil {
		return err
	}
	ports[u.Key] = fields
	if !exists {
		s.tables[statsTable].fields[u.Key] = bfrt.Fields{}
	}
	if u.Fields["$SPEED"] != nil {
		s.setUp(u.Key, false) // Writing the speed flaps the link, even if it is the same.
	}
	s.setUp(u.Key, fields["$PORT_ENABLE"] == true && !s.unplugged[u.Key.Uints()[0]])
	return nil
}

var lanesAt = map[any]uint64{
	"BF_SPEED_1G": 1, "BF_SPEED_10G": 1, "BF_SPEED_25G": 1, "BF_SPEED_50G": 2, "BF_SPEED_40G": 4, "BF_SPEED_100G": 4,
}

// checkLanes refuses a port that does not fit its cage, or whose FEC does not
// go with its speed.
func (s *Server) checkLanes(port uint64, fields bfrt.Fields) error {
	speed, fec := fields["$SPEED"], fields["$FEC"]
	width := lanesAt[speed]
	switch {
	case width == 0 || fec == nil:
		return status.Error(codes.InvalidArgument, "a port needs a speed and a FEC")
	case s.tables["tm.port.cfg"].fields[bfrt.Of(port)] == nil || port%width != 0:
		return status.Errorf(codes.InvalidArgument, "device port %d cannot run at %s", port, speed)
	case fec == "BF_FEC_TYP_REED_SOLOMON" && slices.Contains([]any{"BF_SPEED_1G", "BF_SPEED_10G", "BF_SPEED_40G"}, speed),
		fec == "BF_FEC_TYP_FIRECODE" && speed == "BF_SPEED_100G":
		return status.Errorf(codes.InvalidArgument, "%s does not go with %s", fec, speed)
	}
	for key, other := range s.tables[bfrt.PortTable].fields {
		if at := key.Uints()[0]; at != port && at < port+width && port < at+lanesAt[other["$SPEED"]] {
			return status.Errorf(codes.InvalidArgument, "device port %d shares lanes with %d", port, at)
		}
	}
	return nil
}

func (s *Server) setUp(key bfrt.Tuple, up bool) {
	t := s.tables[bfrt.PortTable]
	if t.fields[key] == nil || t.fields[key]["$PORT_UP"] == up {
		return
	}
	t.fields[key]["$PORT_UP"] = up
	if c := s.boundClient(); c != nil && c.watchesPorts && c.wanted.GetPortChanges() {
		entry, _ := t.Encode(bfrt.Entry{Key: key}) // The key was decoded by the same table.
		c.notify(&pb.StreamResponse{Kind: &pb.StreamResponse_PortChange{PortChange: &pb.PortChange{Entry: entry, Up: up}}})
	}
}

func (s *Server) boundClient() *client {
	if s.running == nil {
		return nil
	}
	return s.running.owner
}

// SetCable plugs or unplugs a port.
func (s *Server) SetCable(port uint64, plugged bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unplugged[port] = !plugged
	key := bfrt.Of(port)
	s.setUp(key, plugged && s.tables[bfrt.PortTable].fields[key]["$PORT_ENABLE"] == true)
}

// writeQueue stores a queue's settings under its pipe, port group and number.
func (t *table) writeQueue(pipe uint32, u bfrt.Update) error {
	if pipe >= Pipes || u.Op != bfrt.Modify {
		return status.Error(codes.InvalidArgument, "a queue is modified in one pipe")
	}
	t.fields[bfrt.Of(uint64(pipe))+u.Key] = u.Fields
	return nil
}

func (s *Server) writeMulticast(t *table, u bfrt.Update) error {
	_, exists := t.fields[u.Key]
	if exists == (u.Op == bfrt.Insert) || len(u.Fields) != len(t.Data) {
		return status.Errorf(codes.InvalidArgument, "table %s cannot %v that entry", t.Name, u.Op)
	}
	for _, node := range u.Fields.Uints("$MULTICAST_NODE_ID") {
		if s.tables[nodeTable].fields[bfrt.Of(node)] == nil {
			return status.Errorf(codes.NotFound, "there is no multicast node %d", node)
		}
	}
	t.fields[u.Key] = u.Fields
	return nil
}
