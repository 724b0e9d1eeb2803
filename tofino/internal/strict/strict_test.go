package strict_test

import (
	"context"
	"net"
	"slices"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/tofino/internal/bfrt"
	"github.com/nosd-router/nosd/tofino/internal/bfrt/pb"
	"github.com/nosd-router/nosd/tofino/internal/strict"
)

const program = `{"tables": [
 {"name": "pipe.routes", "id": 1, "table_type": "MatchAction_Direct", "size": 2,
  "key": [{"id": 1, "name": "dst", "match_type": "LPM", "type": {"type": "bytes", "width": 12}}],
  "action_specs": [{"id": 7, "name": "Ingress.to", "data": [{"id": 1, "name": "port", "type": {"type": "bytes", "width": 9}}]},
                   {"id": 8, "name": "Ingress.drop", "action_scope": "DefaultOnly"}]},
 {"name": "pipe.seen", "id": 2, "table_type": "Register", "size": 4, "supported_operations": ["Sync"],
  "key": [{"id": 1, "name": "$REGISTER_INDEX", "match_type": "Exact", "type": {"type": "uint32"}}],
  "data": [{"singleton": {"id": 1, "name": "seen.f1", "repeated": true, "type": {"type": "bytes", "width": 32}}}]}
]}`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, what string, err error, want codes.Code) {
	t.Helper()
	if status.Code(err) != want {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func start(t *testing.T) (*strict.Server, pb.BfRuntimeClient) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server, err := strict.Start(listener, []byte(program))
	must(t, err)
	t.Cleanup(server.Close)
	conn, err := grpc.NewClient(server.Address(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	t.Cleanup(func() { must(t, conn.Close()) })
	return server, pb.NewBfRuntimeClient(conn)
}

func dial(t *testing.T, server *strict.Server) *bfrt.Session {
	s, err := bfrt.Dial(context.Background(), bfrt.Options{Address: server.Address(), Accept: func(*bfrt.Schema) error { return nil }})
	must(t, err)
	t.Cleanup(s.Close)
	return s
}

func TestHandshake(t *testing.T) {
	_, rpc := start(t)
	bind := func(id uint32, name string) error {
		_, err := rpc.SetForwardingPipelineConfig(t.Context(), &pb.BindRequest{ClientId: id, Programs: []*pb.Program{{Name: name}}})
		return err
	}
	write := func(id uint32, atomicity pb.WriteRequest_Atomicity) error {
		_, err := rpc.Write(t.Context(), &pb.WriteRequest{ClientId: id, Atomicity: atomicity})
		return err
	}
	subscribe := func(id uint32) (pb.BfRuntime_StreamChannelClient, error) {
		stream, err := rpc.StreamChannel(t.Context())
		must(t, err)
		must(t, stream.Send(&pb.StreamRequest{ClientId: id, Kind: &pb.StreamRequest_Subscribe{Subscribe: &pb.Subscribe{}}}))
		_, err = stream.Recv()
		return stream, err
	}
	expect(t, "binding before subscribing", bind(1, strict.ProgramName), codes.Unavailable)
	first, err := subscribe(1)
	must(t, err)
	_, err = subscribe(1)
	expect(t, "a client's number twice", err, codes.InvalidArgument)
	expect(t, "writing before binding", write(1, 0), codes.Unknown)
	expect(t, "binding to another program", bind(1, "other"), codes.NotFound)
	must(t, bind(1, strict.ProgramName))
	must(t, write(1, 0))
	expect(t, "an atomic batch", write(1, pb.WriteRequest_DATAPLANE_ATOMIC), codes.Unimplemented)

	second, err := subscribe(2)
	must(t, err)
	expect(t, "a second owner", bind(2, strict.ProgramName), codes.AlreadyExists)
	must(t, first.CloseSend())
	_, _ = first.Recv()
	expect(t, "writing after the stream has ended", write(1, 0), codes.Unknown)
	must(t, bind(2, strict.ProgramName))

	must(t, second.Send(&pb.StreamRequest{ClientId: 2, Kind: &pb.StreamRequest_DigestAck{DigestAck: &pb.DigestAck{}}}))
	_, err = second.Recv()
	expect(t, "acknowledging a digest", err, codes.Unimplemented)
}

func route(op pb.Update_Op, dst, length, port uint64) bfrt.Update {
	return bfrt.Update{Op: op, Entry: bfrt.Entry{Table: "routes", Key: bfrt.Of(dst, length), Call: bfrt.Call{Action: "to", Params: bfrt.Of(port)}}}
}

func TestMalformedEntries(t *testing.T) {
	server, rpc := start(t)
	table := dial(t, server).Schema.Tables["routes"]
	for what, c := range map[string]struct {
		damage func(*pb.TableEntry)
		want   codes.Code
	}{
		"nothing wrong":     {func(*pb.TableEntry) {}, codes.OK},
		"an unknown table":  {func(e *pb.TableEntry) { e.TableId = 9 }, codes.NotFound},
		"an unknown key":    {func(e *pb.TableEntry) { e.Key.Fields[0].Id = 2 }, codes.InvalidArgument},
		"an unknown action": {func(e *pb.TableEntry) { e.Data.ActionId = 9 }, codes.InvalidArgument},
		"a default action":  {func(e *pb.TableEntry) { e.Data = &pb.Data{ActionId: 8} }, codes.InvalidArgument},
		"no parameter":      {func(e *pb.TableEntry) { e.Data.Fields = nil }, codes.InvalidArgument},
		"a short value":     {func(e *pb.TableEntry) { e.Data.Fields[0].Value = &pb.DataField_Number{Number: []byte{1}} }, codes.InvalidArgument},
		"a bit too many":    {func(e *pb.TableEntry) { e.Key.Fields[0].GetPrefix().Value[0] = 0x10 }, codes.InvalidArgument},
		"a prefix too long": {func(e *pb.TableEntry) { e.Key.Fields[0].GetPrefix().Length = 13 }, codes.InvalidArgument},
		"another kind of match": {func(e *pb.TableEntry) {
			e.Key.Fields[0].Match = &pb.KeyField_Exact_{Exact: &pb.KeyField_Exact{Value: []byte{1, 0}}}
		}, codes.InvalidArgument},
	} {
		entry, err := table.Encode(route(bfrt.Insert, 0x100, 4, 5).Entry)
		must(t, err)
		c.damage(entry)
		good := &pb.Update{Op: bfrt.Delete, Entity: &pb.Entity{Kind: &pb.Entity_Entry{Entry: &pb.TableEntry{TableId: table.ID}}}}
		_, err = rpc.Write(t.Context(), &pb.WriteRequest{Target: &pb.Target{Pipe: bfrt.AllPipes}, Updates: []*pb.Update{
			good, {Op: bfrt.Insert, Entity: &pb.Entity{Kind: &pb.Entity_Entry{Entry: entry}}}, good,
		}})
		var got []codes.Code
		for _, detail := range status.Convert(err).Details() {
			got = append(got, codes.Code(detail.(*pb.Error).GetCode()))
		}
		if c.want == codes.OK && err != nil || c.want != codes.OK && !slices.Equal(got, []codes.Code{codes.OK, c.want}) {
			t.Errorf("%s: got %v with %v, want %v after one success and before none", what, err, got, c.want)
		}
	}
}

func TestEachUpdateHasItsOutcome(t *testing.T) {
	server, _ := start(t)
	steps := []struct {
		update bfrt.Update
		want   codes.Code
	}{
		{route(bfrt.Insert, 0x100, 4, 1), codes.OK},
		{route(bfrt.Insert, 0x1ff, 4, 2), codes.AlreadyExists},
		{route(bfrt.Insert, 0x200, 4, 512), codes.InvalidArgument},
		{route(bfrt.Modify, 0x200, 4, 2), codes.NotFound},
		{route(bfrt.Insert, 0x180, 5, 3), codes.OK},
		{route(bfrt.Insert, 0x300, 4, 4), codes.ResourceExhausted},
		{route(bfrt.Modify, 0x100, 4, 5), codes.OK},
	}
	var batch []bfrt.Update
	for _, step := range steps {
		batch = append(batch, step.update)
	}
	outcomes, err := dial(t, server).Write(batch)
	must(t, err)
	for i, step := range steps {
		expect(t, step.update.Key.String(), outcomes[i], step.want)
	}
	server.WithChip(func(chip strict.Chip) {
		for dst, want := range map[uint64]bfrt.Tuple{0x17f: bfrt.Of(5), 0x180: bfrt.Of(3), 0x200: ""} {
			if call, _ := chip.Lookup("routes", bfrt.Of(dst)); call.Params != want {
				t.Errorf("%#x goes to %v, want %v", dst, call.Params, want)
			}
		}
	})
}

func TestRegisterIsStaleUntilSynced(t *testing.T) {
	server, _ := start(t)
	s := dial(t, server)
	count := func() {
		server.WithChip(func(c strict.Chip) { c.Change("seen", 1, 3, func(cell *[2]uint64) { cell[0]++ }) })
	}
	read := func(from bfrt.Source, want uint64) {
		t.Helper()
		entries, err := s.Read("seen", from, bfrt.Of(3))
		if must(t, err); !slices.Equal(entries[0].Fields.Uints("seen.f1"), []uint64{0, want}) {
			t.Errorf("read %v, want 0 in one pipe and %d in the other", entries, want)
		}
	}
	count()
	read(bfrt.Cached, 0)
	read(bfrt.Hardware, 1)
	count()
	must(t, s.Sync("seen"))
	read(bfrt.Cached, 2)
	_, err := s.Read("seen", bfrt.Cached, bfrt.Of(4))
	expect(t, "reading past the end", err, codes.InvalidArgument)
}

func TestCrashEndsTheSessionInMidBatch(t *testing.T) {
	server, _ := start(t)
	s, crashed := dial(t, server), server.CrashAfter(1)
	if _, err := s.Write([]bfrt.Update{route(bfrt.Insert, 0x100, 4, 1), route(bfrt.Insert, 0x200, 4, 2)}); err == nil || s.Err() == nil {
		t.Errorf("the write gave %v, and the session %v", err, s.Err())
	}
	<-crashed
	server.Resume()
	if entries, err := dial(t, server).Read("routes", bfrt.Cached); err != nil || len(entries) != 1 {
		t.Errorf("the table has %v: %v", entries, err)
	}
}
