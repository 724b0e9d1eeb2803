package router

import (
	"context"
	"maps"
	"slices"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/client"
)

// Manage runs f with a new gNMI connection to nosd, and ends the run if it fails.
func (r *Router) Manage(f func(context.Context, *client.Client) error) {
	l := r.Node.Lab
	ctx, cancel := context.WithTimeout(l.Context(), l.Patience)
	defer cancel()
	c, err := client.New(client.Options{StateDir: r.StateDir()})
	l.Check(err)
	defer c.Close()
	if err := f(ctx, c); err != nil {
		l.Fatalf("gNMI to %s: %w", r.Node.Name, err)
	}
}

// Read returns nosd's configuration and state at some paths, such as "/arbiter".
func (r *Router) Read(paths ...string) (d *model.Device) {
	r.Manage(func(ctx context.Context, c *client.Client) (err error) {
		d, err = c.Read(ctx, paths...)
		return err
	})
	return d
}

// Decisions returns the recent events of nosd's arbiter, oldest first.
func (r *Router) Decisions() (events []*model.Arbiter_Event) {
	if arbiter := r.Read("/arbiter/events").GetArbiter(); arbiter != nil {
		for _, id := range slices.Sorted(maps.Keys(arbiter.Event)) {
			events = append(events, arbiter.Event[id])
		}
	}
	return events
}
