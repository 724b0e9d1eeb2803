package planner

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nosd-router/nosd/features/ffc"
	"github.com/nosd-router/nosd/internal/testenv"
)

// BenchmarkPlan times the layout and the solve, with and without protection.
// The routers start on a protected plan for demands that differ by up to half,
// since kc constrains nothing without a previous plan.
func BenchmarkPlan(b *testing.B) {
	testenv.Program(b, "clp", "coinor-clp")
	for _, name := range []string{"Geant2012", "Uninett2010"} {
		b.Run(name, func(b *testing.B) {
			n, err := ffc.ReadNetwork(testenv.Shared(b, "data/te/"+name+".graph"), testenv.Shared(b, "data/te/"+name+".0000.demands"), 0)
			if err != nil {
				b.Fatal(err)
			}
			earlier, random := *n, rand.New(rand.NewPCG(1, 1))
			earlier.Demands = slices.Clone(n.Demands)
			for i := range earlier.Demands {
				earlier.Demands[i].Amount *= 0.5 + random.Float64()
			}
			previous := mustPlan(b, &earlier, at(0, 1, 0))
			run := func(name string, adjust func(*Options)) {
				b.Run(name, func(b *testing.B) {
					var plan *ffc.Plan
					for b.Loop() {
						plan = mustPlan(b, n, adjust)
					}
					mustHold(b, plan)
					b.ReportMetric(100*plan.Summary.Throughput/plan.Summary.Demand, "%carried")
				})
			}
			run("plain", at(0, 0, 0))
			for _, encoding := range []Encoding{Duality, SortingNetwork} {
				run("2,1,0/"+string(encoding), func(o *Options) { at(2, 1, 0)(o); o.Previous, o.Encoding = previous, encoding })
			}
		})
	}
}
