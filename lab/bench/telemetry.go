package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
)

func init() {
	register(benchmark{
		name:  "telemetry",
		title: "Rerouting while gNMI is busy",
		method: `The router has 1,000,000 IPv4 routes from its second upstream, and 20 prefixes that prefer the
			first. The link to the first is taken down and brought back five times in each column. Downtime
			is the longest outage of those prefixes, each probed every 1 ms. The time to a subscriber runs
			from just before the link goes down until a client with an ON_CHANGE subscription has the
			event. The link fails while gNMI is otherwise idle, while 100 clients on connections of their
			own sample all interface counters each second, and while one client reads the whole AFT over
			and over. The clients share the machine's cores with the router. Memory is the largest growth
			of the proportional set size, sampled every 100 ms.`,
		limit: 5 * time.Minute,
		run:   benchTelemetry,
	})
}

// The columns and the rows.
const (
	telemetryIdle     = "gNMI idle"
	telemetrySampling = "100 subscribers"
	telemetryReading  = "Reading the AFT"

	telemetryDowntime = "Downtime"
	telemetryReroute  = "From detection to the data plane"
	telemetryEvent    = "From the failure to an ON_CHANGE subscriber"
	telemetryCPU      = "CPU, of one core"
	telemetryReadTime = "Time to read 1,000,000 routes"
	telemetryMemory   = "Memory added"
)

const (
	telemetryRoutes      = 1_000_000
	telemetrySubscribers = 100
	telemetryFailures    = 5
)

func benchTelemetry(s *session) {
	routes := table.Generate(telemetryRoutes, 0)[0]
	s.measure(telemetryIdle, func(t *trial) {
		b := topo.NewBorder(t.lab, topo.BorderSpec{
			Router: t.router, Tables: []table.Table{nil, routes}, Sites: table.Sites(20), Hold: true,
			Extra: router.Extra{Nosd: "nosd:arbiter: {config: {hold-down: 0, max-hold-down: 0}}"},
		})
		b.Load()
		settle(t, b)
		telemetryUnder(t, b, telemetryIdle, 0, nil)
		telemetryUnder(t, b, telemetrySampling, telemetrySubscribers, telemetrySample)
		var reads []time.Duration
		telemetryUnder(t, b, telemetryReading, 1, func(ctx context.Context, c *client.Client) error {
			for len(reads) == 0 || ctx.Err() == nil {
				began := time.Now()
				if err := telemetryRead(t.lab.Context(), c); err != nil {
					return err
				}
				reads = append(reads, time.Since(began))
			}
			return nil
		})
		s.record(telemetryReadTime, telemetryReading, duration(reads[0]))
	})

	const probeInterval = 0.001
	for _, column := range []string{telemetryIdle, telemetrySampling, telemetryReading} {
		s.target(column+": a reroute reaches an ON_CHANGE subscriber within 50 ms", s.median(telemetryEvent, column) <= 0.05)
		if column != telemetryIdle {
			s.target(column+": downtime is unchanged, to within two probes",
				s.median(telemetryDowntime, column) <= s.median(telemetryDowntime, telemetryIdle)+2*probeInterval)
		}
	}
	s.target("reading the AFT adds at most 100 MB", s.median(telemetryMemory, telemetryReading) <= 100e6)
}

// telemetryUnder fails the link while some clients work, each until its context ends.
func telemetryUnder(t *trial, b *topo.Border, column string, clients int, work func(context.Context, *client.Client) error) {
	ctx, stop := context.WithCancel(t.lab.Context())
	defer stop()
	var group errgroup.Group
	connect := func(work func(context.Context, *client.Client) error) {
		c, err := client.New(client.Options{StateDir: b.Router.StateDir()})
		t.lab.Check(err)
		group.Go(func() error {
			defer c.Close()
			if err := work(ctx, c); status.Code(err) != codes.Canceled {
				return err
			}
			return nil
		})
	}
	before, began := b.Router.Node.Usage(), time.Now()
	for range clients {
		connect(work)
	}
	heard := make(chan telemetryNews, telemetryFailures)
	connect(func(ctx context.Context, c *client.Client) error { return telemetryListen(ctx, c, began, heard) })

	peak := before.Memory
	pass := func(d time.Duration) {
		for end := time.Now().Add(d); time.Now().Before(end); t.lab.Sleep(100 * time.Millisecond) {
			peak = max(peak, b.Router.Node.Usage().Memory)
		}
	}
	for range telemetryFailures {
		b.AwaitVia(0)
		// Not a whole number of seconds, so that failures fall at any point between samples.
		pass(1300 * time.Millisecond)
		telemetryFail(t, b, column, heard)
		pass(time.Second)
	}
	t.session.record(telemetryCPU, column, number(100*float64(b.Router.Node.Usage().CPU-before.CPU)/float64(time.Since(began)), "%"))
	t.session.record(telemetryMemory, column, memory(peak-before.Memory))
	stop()
	t.lab.Check(group.Wait())
}

func telemetryFail(t *trial, b *topo.Border, column string, heard <-chan telemetryNews) {
	probes := b.Probe(1000)
	probes.AwaitDelivery()
	fault := time.Now()
	b.Uplinks[0].Down()
	select {
	case news := <-heard:
		t.session.record(telemetryEvent, column, duration(news.at.Sub(fault)))
		t.session.record(telemetryReroute, column, duration(time.Duration(news.GetProgrammed()-news.GetDetected())))
	case <-time.After(time.Minute):
		t.lab.Check(errors.New("the subscriber never heard of the reroute"))
	}
	probes.Recovers(time.Minute)
	t.session.record(telemetryDowntime, column, report.Downtime(probes.Stop().Since(fault)))
	b.Uplinks[0].Up()
}

// telemetryNews is an event, and when a subscriber had it.
type telemetryNews struct {
	*model.Arbiter_Event
	at time.Time
}

// telemetryListen passes on each reroute for a link that is detected after a time.
func telemetryListen(ctx context.Context, c *client.Client, after time.Time, heard chan<- telemetryNews) error {
	last := uint64(after.UnixNano())
	return c.Watch(ctx, func(d *model.Device) error {
		for _, e := range d.GetOrCreateArbiter().Event {
			if e.Action == model.Nosd_ArbiterAction_REROUTE && e.GetSource() == "link" && e.GetDetected() > last {
				last = e.GetDetected()
				heard <- telemetryNews{e, time.Now()}
			}
		}
		return nil
	}, "/arbiter/events")
}

func telemetrySample(ctx context.Context, c *client.Client) error {
	path, err := client.Path("/interfaces/.../counters")
	if err != nil {
		return err
	}
	stream, err := c.GNMI.Subscribe(ctx)
	if err != nil {
		return err
	}
	sample := &gpb.Subscription{Path: path, Mode: gpb.SubscriptionMode_SAMPLE, SampleInterval: uint64(time.Second)}
	list := &gpb.SubscriptionList{Encoding: gpb.Encoding_PROTO, Subscription: []*gpb.Subscription{sample}}
	for err = stream.Send(&gpb.SubscribeRequest{Request: &gpb.SubscribeRequest_Subscribe{Subscribe: list}}); err == nil; {
		_, err = stream.Recv()
	}
	return err
}

func telemetryRead(ctx context.Context, c *client.Client) error {
	routes := 0
	err := c.Subscribe(ctx, gpb.SubscriptionList_ONCE, []string{"/network-instances/network-instance/afts"}, func(r *gpb.SubscribeResponse) error {
		for _, update := range r.GetUpdate().GetUpdate() {
			if elems := update.GetPath().GetElem(); elems[len(elems)-1].GetName() == "next-hop-group" {
				routes++
			}
		}
		return nil
	})
	if err == nil && routes < telemetryRoutes {
		err = fmt.Errorf("the AFT has only %d routes", routes)
	}
	return err
}
