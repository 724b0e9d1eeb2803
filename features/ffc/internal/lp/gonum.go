package lp

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/mat"
	simplex "gonum.org/v1/gonum/optimize/convex/lp"
)

// gonumRows is the most constraints, bounds included, given to gonum. Its
// simplex factorises a dense basis at every step, so its time grows with the
// fourth power of this number.
const gonumRows = 400

const installAdvice = "install CLP (apt install coinor-clp) or HiGHS, so that clp or highs is on the PATH"

func solveGonum(ctx context.Context, p *Problem) (Solution, error) {
	rows := slices.Clone(p.rows)
	for j, upper := range p.upper {
		if upper != Unbounded {
			rows = append(rows, row{[]term{{j, 1}}, upper})
		}
	}
	if len(rows) > gonumRows {
		return nil, fmt.Errorf("this problem has %d constraints and the built-in solver takes %d: %s", len(rows), gonumRows, installAdvice)
	}
	type result struct {
		solution Solution
		err      error
	}
	// gonum cannot be interrupted, so it is left to finish on its own.
	done := make(chan result, 1)
	go func() {
		solution, err := denseSimplex(p.cost, rows)
		done <- result{solution, err}
	}()
	select {
	case r := <-done:
		return r.solution, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// denseSimplex puts the problem in standard form, with a slack for each row.
//
// gonum's search for a first basis and its handling of degenerate vertices are
// fragile, and these problems are highly degenerate. So each limit is loosened
// by a different tiny amount, and one costly artificial variable, which
// relaxes every row that 0 violates, supplies the first basis.
func denseSimplex(cost []float64, rows []row) (Solution, error) {
	const (
		jitter         = 1e-9
		artificialCost = 1e5
	)
	n, m := len(cost), len(rows)+1 // the last row mentions every variable: gonum refuses empty columns
	artificial := n + m
	a, b := mat.NewDense(m, artificial+1, nil), make([]float64, m)
	basis := make([]int, m)
	random := rand.New(rand.NewPCG(1, 1))
	for i, r := range rows {
		for _, t := range r.terms {
			a.Set(i, t.column, t.factor)
		}
		if b[i] = r.limit + jitter*(1+random.Float64()); b[i] < 0 {
			a.Set(i, artificial, -1)
		}
	}
	b[m-1] = 1e3
	for j := range n {
		a.Set(m-1, j, 1e-6)
	}
	a.Set(m-1, artificial, 1e-6)
	for i := range m {
		a.Set(i, n+i, 1)
		basis[i] = n + i
	}
	if least := slices.Min(b); least < 0 {
		basis[slices.Index(b, least)] = artificial
	}
	_, x, err := simplex.Simplex(slices.Concat(cost, make([]float64, m), []float64{artificialCost}), a, b, 1e-8, basis)
	switch {
	case errors.Is(err, simplex.ErrInfeasible), err == nil && x[artificial] > 1e-6:
		return nil, ErrInfeasible
	case err != nil:
		return nil, fmt.Errorf("the built-in solver failed (%w): %s", err, installAdvice)
	}
	return x[:n], nil
}
