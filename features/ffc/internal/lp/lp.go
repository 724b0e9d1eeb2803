// Package lp builds linear programs and hands them to a solver: CLP or HiGHS
// as a process, or gonum's simplex for small problems.
package lp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os/exec"
	"slices"
)

// ErrInfeasible reports that no point satisfies the constraints.
var ErrInfeasible = errors.New("the constraints cannot all be met")

// Unbounded is the upper bound of a variable that has none.
var Unbounded = math.Inf(1)

type term struct {
	column int
	factor float64
}

// Expr is a linear expression over the variables of one Problem. The zero
// value is the constant 0.
type Expr struct {
	terms    []term
	constant float64
}

// Const returns the expression that is always c.
func Const(c float64) Expr { return Expr{constant: c} }

// Add adds factor times x to e. Copies of e made earlier must not be added to.
func (e *Expr) Add(factor float64, x Expr) {
	for _, t := range x.terms {
		e.terms = append(e.terms, term{t.column, factor * t.factor})
	}
	e.constant += factor * x.constant
}

// Sum returns the sum of xs.
func Sum(xs ...Expr) Expr {
	var sum Expr
	for _, x := range xs {
		sum.Add(1, x)
	}
	return sum
}

// Minus returns e - x.
func (e Expr) Minus(x Expr) Expr {
	difference := Sum(e)
	difference.Add(-1, x)
	return difference
}

// Times returns factor times e.
func (e Expr) Times(factor float64) Expr {
	var product Expr
	product.Add(factor, e)
	return product
}

// Constant returns the value of e when every variable is 0.
func (e Expr) Constant() float64 { return e.constant }

// merged returns e's terms with one for each variable, as solvers require.
func (e Expr) merged() []term {
	terms := slices.Clone(e.terms)
	slices.SortFunc(terms, func(a, b term) int { return cmp.Compare(a.column, b.column) })
	out := terms[:0]
	for _, t := range terms {
		if n := len(out); n > 0 && out[n-1].column == t.column {
			out[n-1].factor += t.factor
		} else {
			out = append(out, t)
		}
	}
	return slices.DeleteFunc(out, func(t term) bool { return t.factor == 0 })
}

// row is the constraint sum(terms) <= limit.
type row struct {
	terms []term
	limit float64
}

// Problem is a minimisation over variables that are not negative. The zero
// value is an empty problem.
type Problem struct {
	upper, cost []float64
	rows        []row
}

// Var adds a variable that ranges from 0 to upper.
func (p *Problem) Var(upper float64) Expr {
	p.upper, p.cost = append(p.upper, upper), append(p.cost, 0)
	return Expr{terms: []term{{len(p.upper) - 1, 1}}}
}

// AtMost adds the constraint x <= y. A constraint without variables is
// dropped, since no choice can affect it.
func (p *Problem) AtMost(x, y Expr) {
	difference := x.Minus(y)
	if terms := difference.merged(); len(terms) > 0 {
		p.rows = append(p.rows, row{terms, -difference.constant})
	}
}

// Minimize adds weight times x to the objective.
func (p *Problem) Minimize(weight float64, x Expr) {
	for _, t := range x.terms {
		p.cost[t.column] += weight * t.factor
	}
}

// Size returns the number of constraints and of variables.
func (p *Problem) Size() (rows, columns int) { return len(p.rows), len(p.upper) }

// Solution holds a value for each variable of a Problem.
type Solution []float64

// Value evaluates e.
func (s Solution) Value(e Expr) float64 {
	v := e.constant
	for _, t := range e.terms {
		v += t.factor * s[t.column]
	}
	return v
}

// Solver finds optimal solutions.
type Solver struct {
	Name  string
	solve func(context.Context, *Problem) (Solution, error)
}

// Find returns the solver called name. For "", it returns the first of clp and
// highs that is on the PATH, or else gonum.
func Find(name string) (Solver, error) {
	for _, s := range []Solver{{"clp", solveCLP}, {"highs", solveHiGHS}} {
		if name != "" && name != s.Name {
			continue
		}
		if _, err := exec.LookPath(s.Name); err == nil {
			return s, nil
		} else if name != "" {
			return Solver{}, fmt.Errorf("solver %s is not on the PATH", name)
		}
	}
	if name != "" && name != "gonum" {
		return Solver{}, fmt.Errorf("unknown solver %q: want clp, highs or gonum", name)
	}
	return Solver{"gonum", solveGonum}, nil
}

// Solve returns an optimal solution of p, or the cause of ctx's end.
func (s Solver) Solve(ctx context.Context, p *Problem) (Solution, error) {
	if len(p.upper) == 0 {
		return nil, nil
	}
	solution, err := s.solve(ctx, p)
	if err != nil && ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return solution, err
}
