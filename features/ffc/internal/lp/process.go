package lp

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// The files through which a solver's process is spoken to.
const (
	modelFile    = "model.mps"
	solutionFile = "solution"
)

// mps renders p in the free MPS format. Every column is given a cost, even of
// 0, so that the solver knows all of them in our order.
func (p *Problem) mps() []byte {
	type entry struct {
		row    int
		factor float64
	}
	columns := make([][]entry, len(p.upper))
	out := []byte("NAME ffc FREE\nROWS\n N cost\n")
	for i, r := range p.rows {
		out = fmt.Appendf(out, " L r%d\n", i)
		for _, t := range r.terms {
			columns[t.column] = append(columns[t.column], entry{i, t.factor})
		}
	}
	out = append(out, "COLUMNS\n"...)
	for j, entries := range columns {
		out = fmt.Appendf(out, " x%d cost %g\n", j, p.cost[j])
		for _, e := range entries {
			out = fmt.Appendf(out, " x%d r%d %g\n", j, e.row, e.factor)
		}
	}
	out = append(out, "RHS\n"...)
	for i, r := range p.rows {
		if r.limit != 0 {
			out = fmt.Appendf(out, " rhs r%d %g\n", i, r.limit)
		}
	}
	out = append(out, "BOUNDS\n"...)
	for j, upper := range p.upper {
		if upper != Unbounded {
			out = fmt.Appendf(out, " UP bound x%d %g\n", j, upper)
		}
	}
	return append(out, "ENDATA\n"...)
}

// run starts a solver in a scratch folder that holds p as modelFile, and
// returns what it printed and what it left in solutionFile.
func run(ctx context.Context, p *Problem, name string, args ...string) (log string, solution []byte, err error) {
	dir, err := os.MkdirTemp("", "nosd-lp-")
	if err != nil {
		return "", nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if err := os.WriteFile(filepath.Join(dir, modelFile), p.mps(), 0o600); err != nil {
		return "", nil, err
	}
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.WaitDelay = dir, time.Second
	out, err := cmd.CombinedOutput()
	if err == nil {
		solution, err = os.ReadFile(filepath.Join(dir, solutionFile))
	}
	if err != nil {
		return "", nil, fmt.Errorf("%s failed: %w; its last words: %q", name, err, lastLine(string(out)))
	}
	return string(out), solution, nil
}

func lastLine(s string) string {
	s = strings.TrimSpace(s)
	return s[strings.LastIndexByte(s, '\n')+1:]
}

// solveCLP asks for the binary solution, because the printed one has only
// eight digits.
func solveCLP(ctx context.Context, p *Problem) (Solution, error) {
	log, saved, err := run(ctx, p, "clp", modelFile, "-dualSimplex", "-saveSolution", solutionFile)
	switch {
	case err != nil:
		return nil, err
	case strings.Contains(log, "\nOptimal objective"):
		return parseCLP(saved, p)
	case strings.Contains(log, "\nPrimalInfeasible"):
		return nil, ErrInfeasible
	}
	return nil, fmt.Errorf("clp found no optimum: %q", lastLine(log))
}

// parseCLP reads two 32-bit sizes and then doubles: the objective, the rows'
// values and duals, the columns' values and duals.
func parseCLP(saved []byte, p *Problem) (Solution, error) {
	rows, columns := p.Size()
	start := 16 + 16*rows
	if len(saved) != start+16*columns {
		return nil, fmt.Errorf("clp's solution has %d bytes, want %d", len(saved), start+16*columns)
	}
	solution := make(Solution, columns)
	return solution, binary.Read(bytes.NewReader(saved[start:]), binary.NativeEndian, []float64(solution))
}

func solveHiGHS(ctx context.Context, p *Problem) (Solution, error) {
	_, saved, err := run(ctx, p, "highs", "--solution_file", solutionFile, modelFile)
	if err != nil {
		return nil, err
	}
	return parseHiGHS(string(saved), len(p.upper))
}

// parseHiGHS reads the status, and the first list of columns: the primal values.
func parseHiGHS(saved string, columns int) (Solution, error) {
	_, rest, _ := strings.Cut(saved, "Model status\n")
	switch status, _, _ := strings.Cut(rest, "\n"); status {
	case "Optimal":
	case "Infeasible":
		return nil, ErrInfeasible
	default:
		return nil, fmt.Errorf("highs found no optimum: status %q", status)
	}
	_, rest, _ = strings.Cut(rest, fmt.Sprintf("# Columns %d\n", columns))
	solution := make(Solution, columns)
	for j := range solution {
		var line string
		line, rest, _ = strings.Cut(rest, "\n")
		text, named := strings.CutPrefix(line, fmt.Sprintf("x%d ", j))
		value, err := strconv.ParseFloat(text, 64)
		if !named || err != nil {
			return nil, fmt.Errorf("highs's solution has %q in place of column %d", line, j)
		}
		solution[j] = value
	}
	return solution, nil
}
