package bfrt

import (
	"context"
	"errors"
	"fmt"
	"io"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/tofino/internal/bfrt/pb"
)

// The operations of an update.
const (
	Insert = pb.Update_INSERT
	Modify = pb.Update_MODIFY
	Delete = pb.Update_DELETE
)

// Update is one write.
type Update struct {
	Op pb.Update_Op
	Entry
}

// Write sends a batch, which the server applies in order, going on after an
// update that it refuses. The outcome of each is nil or has a gRPC status. An
// error means that the session has ended, with any part of the batch applied.
func (s *Session) Write(batch []Update) (outcomes []error, err error) {
	return s.WritePipe(AllPipes, batch)
}

// WritePipe is Write for a table that differs from pipe to pipe.
func (s *Session) WritePipe(pipe uint32, batch []Update) (outcomes []error, err error) {
	outcomes = make([]error, len(batch))
	updates := make([]*pb.Update, 0, len(batch))
	sent := make([]int, 0, len(batch))
	for i, u := range batch {
		entry, err := s.encode(u.Entry)
		if err != nil {
			outcomes[i] = status.Error(codes.InvalidArgument, err.Error())
			continue
		}
		updates = append(updates, &pb.Update{Op: u.Op, Entity: &pb.Entity{Kind: &pb.Entity_Entry{Entry: entry}}})
		sent = append(sent, i)
	}
	refused, err := s.write(pipe, updates)
	for i, outcome := range refused {
		outcomes[sent[i]] = outcome
	}
	return outcomes, err
}

// WriteAll is Write for a caller to which any refusal is an error.
func (s *Session) WriteAll(batch ...Update) error {
	outcomes, err := s.Write(batch)
	return errors.Join(append(outcomes, err)...)
}

func (s *Session) target(pipe uint32) *pb.Target {
	return &pb.Target{DeviceId: s.options.Device, Pipe: pipe, Direction: allDirections, Parser: allParsers}
}

func (s *Session) encode(e Entry) (*pb.TableEntry, error) {
	t, err := s.Schema.Table(e.Table)
	if err != nil {
		return nil, err
	}
	return t.Encode(e)
}

func (s *Session) write(pipe uint32, updates []*pb.Update) (outcomes []error, err error) {
	if len(updates) == 0 {
		return nil, s.Err()
	}
	ctx, cancel := context.WithTimeout(s.ctx, callTimeout)
	defer cancel()
	_, err = s.rpc.Write(ctx, &pb.WriteRequest{Target: s.target(pipe), ClientId: s.options.ClientID, Updates: updates})
	if err == nil {
		return nil, nil
	}
	if outcomes, ok := refusals(err, len(updates)); ok {
		return outcomes, nil
	}
	return nil, s.Abort(fmt.Errorf("write: %w", err))
}

// writeTable applies to a table something other than an entry.
func (s *Session) writeTable(name string, entity func(id uint32) *pb.Entity) error {
	t, err := s.Schema.Table(name)
	if err != nil {
		return err
	}
	outcomes, err := s.write(AllPipes, []*pb.Update{{Op: Insert, Entity: entity(t.ID)}})
	return errors.Join(append(outcomes, err)...)
}

// WatchPorts asks for [Options.OnPort] to be called.
func (s *Session) WatchPorts() error {
	return s.writeTable(PortTable, func(id uint32) *pb.Entity {
		return &pb.Entity{Kind: &pb.Entity_Attribute{Attribute: &pb.TableAttribute{
			TableId: id, Kind: &pb.TableAttribute_PortChanges{PortChanges: &pb.TableAttribute_Switch{Enable: true}},
		}}}
	})
}

// Sync refreshes the server's copy of a register or counter, in one transfer.
func (s *Session) Sync(table string) error {
	return s.writeTable(table, func(id uint32) *pb.Entity {
		return &pb.Entity{Kind: &pb.Entity_Operation{Operation: &pb.TableOperation{TableId: id, Name: "Sync"}}}
	})
}

// Source says where a read gets its values.
type Source bool

const (
	// Cached reads the server's copy. That of a register or counter is as old as
	// the last [Session.Sync].
	Cached Source = false
	// Hardware reads the chip, one entry at a time.
	Hardware Source = true
)

// Read returns those of the keys' entries that exist, or with no keys the whole
// table.
func (s *Session) Read(table string, from Source, keys ...Tuple) ([]Entry, error) {
	t, err := s.Schema.Table(table)
	if err != nil {
		return nil, err
	}
	if len(keys) == 0 {
		keys = []Tuple{""}
	}
	request := &pb.ReadRequest{Target: s.target(AllPipes), ClientId: s.options.ClientID}
	for _, key := range keys {
		entry, err := t.Encode(Entry{Key: key})
		if err != nil {
			return nil, err
		}
		entry.Flags = &pb.TableEntry_Flags{FromHardware: bool(from)}
		request.Entities = append(request.Entities, &pb.Entity{Kind: &pb.Entity_Entry{Entry: entry}})
	}
	entities, err := s.read(request)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", table, err)
	}
	entries := make([]Entry, len(entities))
	for i, entity := range entities {
		if entries[i], err = t.Decode(entity.GetEntry()); err != nil {
			return nil, err
		}
	}
	return entries, nil
}

func (s *Session) read(request *pb.ReadRequest) ([]*pb.Entity, error) {
	ctx, cancel := context.WithTimeout(s.ctx, callTimeout)
	defer cancel()
	var entities []*pb.Entity
	stream, err := s.rpc.Read(ctx, request)
	for err == nil {
		var response *pb.ReadResponse
		response, err = stream.Recv()
		entities = append(entities, response.GetEntities()...)
	}
	if errors.Is(err, io.EOF) {
		return entities, nil
	}
	outcomes, ok := refusals(err, len(request.GetEntities()))
	if !ok {
		return nil, s.Abort(err)
	}
	for _, outcome := range outcomes {
		if outcome != nil && status.Code(outcome) != codes.NotFound {
			return nil, outcome
		}
	}
	return entities, nil
}
