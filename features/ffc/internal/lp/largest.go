package lp

import (
	"cmp"
	"slices"
)

// An Encoding bounds the sum of the k largest of xs, counting a negative one
// as 0, with 0 < k < len(xs). The expression that it returns is never below
// that sum and the solver can make it equal, so it may only be bounded from
// above.
type Encoding func(p *Problem, k int, xs []Expr) Expr

// SumOfLargest is encode for any k. Of constants it returns a constant.
func (p *Problem) SumOfLargest(encode Encoding, k int, xs []Expr) Expr {
	switch {
	case k <= 0:
		return Expr{}
	case k >= len(xs):
	case slices.ContainsFunc(xs, Expr.varies):
		return encode(p, k, xs)
	default:
		xs = slices.SortedFunc(slices.Values(xs), func(a, b Expr) int { return cmp.Compare(b.constant, a.constant) })[:k]
	}
	var sum Expr
	for _, x := range xs {
		sum.Add(1, p.Max(x))
	}
	return sum
}

// Max returns an expression that is at least 0 and at least each of xs. Of
// constants it returns a constant.
func (p *Problem) Max(xs ...Expr) Expr {
	var floor Expr
	var open []Expr
	for _, x := range xs {
		if x.varies() {
			open = append(open, x)
		} else {
			floor.constant = max(floor.constant, x.constant)
		}
	}
	if len(open) == 0 {
		return floor
	}
	if len(open) == 1 && open[0].Minus(floor).neverNegative() {
		return open[0]
	}
	top := Sum(floor, p.Var(Unbounded))
	for _, x := range open {
		p.AtMost(x, top)
	}
	return top
}

func (e Expr) varies() bool { return len(e.terms) > 0 }

func (e Expr) neverNegative() bool {
	for _, t := range e.terms {
		if t.factor < 0 {
			return false
		}
	}
	return e.constant >= 0
}

// Duality encodes the sum as the least value, over thresholds z, of k·z plus
// each input's excess over z. That is the dual of choosing the best k inputs,
// and takes one constraint an input whatever k is.
func Duality(p *Problem, k int, xs []Expr) Expr {
	if k == 1 {
		return p.Max(xs...)
	}
	threshold := p.Var(Unbounded)
	sum := threshold.Times(float64(k))
	for _, x := range xs {
		sum.Add(1, p.Max(x.Minus(threshold)))
	}
	return sum
}

// SortingNetwork encodes the sum as k passes of bubble sort, each of which
// carries the largest remaining input out (Algorithms 1 and 2 of the FFC
// paper).
func SortingNetwork(p *Problem, k int, xs []Expr) Expr {
	wires := make([]Expr, len(xs))
	for i, x := range xs {
		wires[i] = p.Max(x)
	}
	var sum Expr
	for range k {
		for i := 1; i < len(wires); i++ {
			wires[0], wires[i] = p.compareSwap(wires[0], wires[i])
		}
		sum.Add(1, wires[0])
		wires = wires[1:]
	}
	return sum
}

// compareSwap is the paper's 2·max = x + y + |x - y| and 2·min = x + y - |x - y|
// with the absolute value eliminated.
func (p *Problem) compareSwap(x, y Expr) (high, low Expr) {
	high, low = p.Max(x, y), p.Var(Unbounded)
	p.AtMost(Sum(x, y), Sum(high, low))
	return high, low
}
