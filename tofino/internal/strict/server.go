// Package strict is a BF Runtime server for tests. Its tables are those of a
// bf-rt.json. It refuses what Intel's server refuses, with the same codes, and
// also what that server would let pass but no correct client sends, such as an
// entry that lacks a field. It can refuse chosen updates, crash in mid-batch
// and restart.
package strict

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"net"
	"sync"

	"google.golang.org/grpc"

	"github.com/nosd-router/nosd/tofino/internal/bfrt"
	"github.com/nosd-router/nosd/tofino/internal/bfrt/pb"
)

// The switch that the server stands for: a Tofino 1 with two pipes.
const (
	Pipes   = 2
	CPUPort = 192
	// ProgramName is the name under which the program is served.
	ProgramName = "nosd"
)

// fixedSchema describes the fixed tables and fields that nosd uses.
//
//go:embed fixed.json
var fixedSchema []byte

// Server is a BF Runtime server and the memory of its chip.
type Server struct {
	mu      sync.Mutex
	program []byte
	schema  *bfrt.Schema
	tables  map[string]*table
	byID    map[uint32]*table
	// unplugged has the ports whose link stays down when they are enabled.
	unplugged map[uint64]bool

	listener net.Listener
	running  *service
	counts   Counts
	refuse   func(bfrt.Update) error
	crashIn  int
	crashed  chan struct{}
}

// Counts says what clients have asked of the server.
type Counts struct {
	// Writes counts calls, and Updates the entries in them.
	Writes, Updates int
	// Clears counts the updates that emptied a whole match table.
	Clears int
	// Digests counts those that the chip has sent to a client.
	Digests int
}

// Start serves a program, given as its bf-rt.json. The server owns the listener.
func Start(listener net.Listener, program []byte) (*Server, error) {
	s := &Server{listener: listener, unplugged: map[uint64]bool{}}
	if err := s.Load(program); err != nil {
		return nil, err
	}
	s.Resume()
	go s.accept()
	return s, nil
}

// accept keeps the port across restarts, so that nothing else can take it.
func (s *Server) accept() {
	for {
		conn, err := s.listener.Accept()
		if err != nil {
			return
		}
		s.mu.Lock()
		running := s.running
		s.mu.Unlock()
		if running == nil || !running.conns.offer(conn) {
			_ = conn.Close()
		}
	}
}

// Address is where the server listens.
func (s *Server) Address() string { return s.listener.Addr().String() }

// Close stops the server for good.
func (s *Server) Close() {
	_ = s.listener.Close()
	s.Halt()
}

// Halt drops every client and turns new ones away. The chip keeps its tables.
func (s *Server) Halt() {
	s.mu.Lock()
	running := s.running
	s.running = nil
	s.mu.Unlock()
	if running != nil {
		running.grpc.Stop()
	}
}

// Resume serves again after [Server.Halt] or a crash.
func (s *Server) Resume() {
	v := &service{Server: s, grpc: grpc.NewServer(grpc.MaxRecvMsgSize(1 << 30)), clients: map[uint32]*client{}}
	v.conns = &handoff{Listener: s.listener, conns: make(chan net.Conn), closed: make(chan struct{})}
	pb.RegisterBfRuntimeServer(v.grpc, v)
	s.mu.Lock()
	s.running = v
	s.mu.Unlock()
	go func() { _ = v.grpc.Serve(v.conns) }() // It returns when it is stopped.
}

// programs has a function that parses each program once, since tests start many
// servers with the same one.
var programs sync.Map

type parsed struct {
	text   []byte
	schema *bfrt.Schema
}

// parse also drops the indentation, which is most of what a client would read.
func parse(program []byte) (parsed, error) {
	var text bytes.Buffer
	if err := json.Compact(&text, program); err != nil {
		return parsed{}, err
	}
	schema, err := bfrt.ParseSchema(fixedSchema, text.Bytes())
	return parsed{text.Bytes(), schema}, err
}

// Load empties the chip, as a cold start does, and gives it a program. With nil
// it is the same program.
func (s *Server) Load(program []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if program != nil {
		load, _ := programs.LoadOrStore(string(program), sync.OnceValues(func() (parsed, error) { return parse(program) }))
		p, err := load.(func() (parsed, error))()
		if err != nil {
			return err
		}
		s.program, s.schema = p.text, p.schema
	}
	s.tables, s.byID = map[string]*table{}, map[uint32]*table{}
	for name, t := range s.schema.Tables {
		s.tables[name] = newTable(t)
		s.byID[t.ID] = s.tables[name]
	}
	s.fitPorts()
	return nil
}

// CrashAfter halts the server once it has applied n more updates, without
// answering the batch that it is in. The channel is closed when it has.
func (s *Server) CrashAfter(n int) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.crashIn, s.crashed = n, make(chan struct{})
	return s.crashed
}

// Refuse has the server fail each update for which f, unless it is nil, returns
// a gRPC status. f is called with the server locked.
func (s *Server) Refuse(f func(bfrt.Update) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refuse = f
}

// Counts returns the totals since the server was started.
func (s *Server) Counts() Counts {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counts
}

// handoff is a listener that gets its connections from another.
type handoff struct {
	net.Listener
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (h *handoff) offer(conn net.Conn) bool {
	select {
	case h.conns <- conn:
		return true
	case <-h.closed:
		return false
	}
}

func (h *handoff) Accept() (net.Conn, error) {
	select {
	case conn := <-h.conns:
		return conn, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (h *handoff) Close() error {
	h.once.Do(func() { close(h.closed) })
	return nil
}
