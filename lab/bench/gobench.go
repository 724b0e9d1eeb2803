package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/nosd-router/nosd/internal/lab/report"
)

// A goResult is one line from `go test -bench`.
type goResult struct {
	name    string             // without "Benchmark", as in "Lookup/ipv4"
	metrics map[string]float64 // by unit, as in "ns/op"
}

// perOp returns the time of one operation.
func (r goResult) perOp() report.Value { return number(r.metrics["ns/op"]/1e9, report.Seconds) }

// goBench runs a package's own Go benchmarks that match a pattern, which is the
// way to figures that need its internals. It returns each repeat's results; the
// flags go to `go test` and may set another -count.
func (s *session) goBench(pkg, pattern string, flags ...string) []goResult {
	shared, err := filepath.Abs(s.options.shared)
	if err != nil {
		s.fail(err)
	}
	args := []string{"test", pkg, "-v", "-run=^$", "-timeout=0", "-bench=" + pattern, fmt.Sprint("-count=", s.options.repeats)}
	cmd := exec.CommandContext(s.ctx, "go", append(args, flags...)...)
	cmd.Env = append(os.Environ(), "NOSD_SHARED="+shared)
	// The go command leaves its test running when it is killed, so both share a group.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	awaitQuiet()
	out, err := cmd.CombinedOutput()
	results := parseGoBench(string(out))
	switch skipped := strings.Contains(string(out), "--- SKIP"); {
	case err != nil:
		s.fail(fmt.Errorf("go test %s: %w\n%s", pkg, err, out))
	case skipped:
		s.note("Some were skipped; `go test %s -v -run '^$' -bench '%s'` says why.", pkg, pattern)
	case len(results) == 0:
		s.fail(fmt.Errorf("go test %s: no benchmark matches %s", pkg, pattern))
	}
	return results
}

func parseGoBench(out string) (results []goResult) {
	for line := range strings.Lines(out) {
		// The name, the number of iterations, and pairs of a value and a unit.
		fields := strings.Fields(line)
		if len(fields) < 4 || !strings.HasPrefix(fields[0], "Benchmark") {
			continue
		}
		r := goResult{name: strings.TrimPrefix(fields[0], "Benchmark"), metrics: map[string]float64{}}
		if i := strings.LastIndex(r.name, "-"); i >= 0 && strings.Trim(r.name[i+1:], "0123456789") == "" {
			r.name = r.name[:i] // GOMAXPROCS
		}
		for i := 2; i+1 < len(fields); i += 2 {
			if value, err := strconv.ParseFloat(fields[i], 64); err == nil {
				r.metrics[fields[i+1]] = value
			}
		}
		if len(r.metrics) > 0 {
			results = append(results, r)
		}
	}
	return results
}
