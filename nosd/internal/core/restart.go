package core

import (
	"time"

	"github.com/nosd-router/nosd/asic"
)

// sweepGrace lets what BGP's End-of-RIB does not cover come back: neighbors that
// are being resolved, and the routes of features.
const sweepGrace = time.Second

// Started says that the whole first configuration is in place. Once BGP has
// converged too, what is left from the daemon before this one is swept.
func (c *Core) Started() {
	c.workers.Go(func() {
		select {
		case <-c.ctx.Done():
			return
		case <-c.converged:
		}
		for c.pause(sweepGrace) {
			err := c.sweep()
			if err == nil {
				return
			}
			c.Log.Error("cannot switch to the rebuilt data plane; retrying", "error", err)
		}
	})
}

// Converged tells whether BGP has had its neighbors' tables since the start.
func (c *Core) Converged() bool {
	select {
	case <-c.converged:
		return true
	default:
		return false
	}
}

func (c *Core) pause(d time.Duration) bool {
	select {
	case <-c.ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

func (c *Core) sweep() error {
	swept := c.FIB.Sweep()
	if rebuilder, ok := c.Device.(asic.Rebuilder); ok {
		if err := rebuilder.Switch(); err != nil {
			return err
		}
	}
	if c.Restarting {
		c.Log.Info("warm restart complete", "swept", swept)
	}
	return nil
}
