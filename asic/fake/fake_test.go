package fake_test

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/asictest"
	"github.com/nosd-router/nosd/asic/fake"
)

func TestConformance(t *testing.T) {
	asictest.Run(t, func(*testing.T) asictest.Target {
		d := fake.New(fake.Options{Capacity: asic.Capacity{IPv6Routes: 1000}})
		return asictest.Target{Device: d, Resolve: d.Resolve}
	})
}

func TestFaults(t *testing.T) {
	var batch []asic.RouteUpdate
	for _, p := range []string{"10.1.0.0/16", "10.2.0.0/16", "10.3.0.0/16"} {
		batch = append(batch, asic.RouteUpdate{Key: netip.MustParsePrefix(p), Value: asic.Route{Tag: 1}})
	}
	for fault, applied := range map[error]int{asic.ErrFull: 2, fake.ErrLost: 1} {
		d := fake.New(fake.Options{})
		d.SetFault(func(_ fake.Table, key any) error {
			if key == batch[1].Key {
				return fault
			}
			return nil
		})
		err := d.WriteRoutes(batch)
		var partial *asic.BatchError
		tables, _ := d.Dump()
		if !errors.Is(err, fault) || errors.As(err, &partial) != (applied == 2) || len(tables.Routes) != applied {
			t.Errorf("%v: the write gave %v and left %v", fault, err, tables.Routes)
		}
		if d.Writes() != 3 || d.Writes(fake.Tags) != 0 {
			t.Errorf("%v: counted %d writes", fault, d.Writes())
		}
	}
}
