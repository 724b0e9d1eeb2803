package lp

import (
	"errors"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/nosd-router/nosd/internal/testenv"
)

func TestEncodingsReachTheSumOfTheLargest(t *testing.T) {
	solver, _ := Find("gonum")
	rapid.Check(t, func(t *rapid.T) {
		values := rapid.SliceOfN(rapid.IntRange(-5, 20), 1, 5).Draw(t, "values")
		k := rapid.IntRange(0, 4).Draw(t, "k")
		want := 0
		for _, v := range slices.Sorted(slices.Values(values))[max(0, len(values)-k):] {
			want += max(v, 0)
		}
		for name, encoding := range map[string]Encoding{"duality": Duality, "sorting network": SortingNetwork} {
			var p Problem
			var xs []Expr
			for _, v := range values {
				xs = append(xs, Sum(Const(float64(v)), p.Var(1)))
			}
			sum := p.SumOfLargest(encoding, k, xs)
			p.Minimize(1, sum)
			solution, err := solver.Solve(t.Context(), &p)
			if err != nil || math.Abs(solution.Value(sum)-float64(want)) > 1e-6 {
				t.Fatalf("%s: got %v, %v; want %d", name, solution, err, want)
			}
		}
	})
}

func TestSolversTellInfeasible(t *testing.T) {
	testenv.Program(t, "clp", "coinor-clp")
	for _, name := range []string{"clp", "gonum"} {
		var p Problem
		p.AtMost(Const(3), Sum(p.Var(1), p.Var(1)))
		solver, _ := Find(name)
		if _, err := solver.Solve(t.Context(), &p); !errors.Is(err, ErrInfeasible) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestFindFallsBackToGonum(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	if solver, err := Find(""); err != nil || solver.Name != "gonum" {
		t.Errorf("got %q, %v", solver.Name, err)
	}
	if _, err := Find("clp"); err == nil {
		t.Error("clp is found on an empty PATH")
	}
}

const highsSolution = "Model status\nOptimal\n\n# Primal solution values\nFeasible\nObjective -3\n# Columns 2\nx0 1.5\nx1 0\n" +
	"# Rows 1\nr0 3\n\n# Dual solution values\nFeasible\n# Columns 2\nx0 0\nx1 7\n"

func TestParseHiGHS(t *testing.T) {
	if got, err := parseHiGHS(highsSolution, 2); err != nil || !slices.Equal(got, Solution{1.5, 0}) {
		t.Errorf("got %v, %v", got, err)
	}
}

func FuzzParseHiGHS(f *testing.F) {
	f.Add(highsSolution)
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := parseHiGHS(text, 2); err == nil && len(got) != 2 {
			t.Errorf("got %v", got)
		}
	})
}
