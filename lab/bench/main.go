// Bench measures nosd, with FRR and BIRD in its place where they can take it.
// `make bench` runs it. A benchmark is one file here, which registers itself;
// fulltable.go is the pattern.
//
// Each benchmark runs in a process of its own and saves its figures as they
// come, so one that hangs or crashes costs no other. The report covers all that
// is saved in the output folder, so one benchmark can be run again alone.
package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nosd-router/nosd/internal/atomicfile"
	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/lab"
)

// A benchmark is one section of the report.
type benchmark struct {
	name   string
	title  string
	method string        // a paragraph: the set-up, and what is measured how
	limit  time.Duration // for one repeat; by default five minutes
	run    func(*session)
}

var benchmarks []benchmark

func register(b benchmark) { benchmarks = append(benchmarks, b) }

type options struct {
	repeats                    int
	out, nosd, routers, shared string
}

// childEnv names the benchmark that a child process runs.
const childEnv = "NOSD_BENCHMARK"

func main() {
	var o options
	flag.IntVar(&o.repeats, "repeats", 3, "how often to measure each figure")
	flag.StringVar(&o.out, "out", "bench-out", "the `folder` for figures and reports")
	flag.StringVar(&o.nosd, "nosd", "bin/nosd", "the `program` to measure, with nosctl beside it")
	flag.StringVar(&o.routers, "routers", "nosd,BIRD,FRR", "the routers to compare")
	flag.StringVar(&o.shared, "shared", cmp.Or(os.Getenv("NOSD_SHARED"), "../shared"), "the `folder` with public test data")
	list := flag.Bool("list", false, "list the benchmarks")
	flag.Parse()
	slices.SortStableFunc(benchmarks, func(a, b benchmark) int { return cmp.Compare(rank(a), rank(b)) })
	if *list {
		for _, b := range benchmarks {
			fmt.Printf("%-18s %s\n", b.name, b.title)
		}
		return
	}
	if err := run(o, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// rank puts the headline first.
func rank(b benchmark) int {
	if b.name == fullTable {
		return 0
	}
	return 1
}

func run(o options, names []string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if name := os.Getenv(childEnv); name != "" {
		names = []string{name}
	}
	chosen, err := choose(names)
	switch {
	case err != nil:
		return err
	case o.repeats < 1:
		return errors.New("-repeats must be at least 1")
	case os.Geteuid() != 0:
		return lab.ErrNotRoot
	case os.Getenv(childEnv) != "":
		return runSession(ctx, chosen[0], o)
	}
	if err := os.MkdirAll(filepath.Join(o.out, "sections"), 0o755); err != nil {
		return err
	}
	var failed []string
	for _, b := range chosen {
		if ctx.Err() != nil {
			break
		}
		if ok, err := supervise(ctx, b, o); err != nil {
			return err
		} else if !ok {
			failed = append(failed, b.name)
		}
	}
	if err := writeReports(o); err != nil || len(failed) == 0 {
		return err
	}
	return fmt.Errorf("did not run to the end: %s", strings.Join(failed, ", "))
}

func choose(names []string) ([]benchmark, error) {
	if len(names) == 0 {
		return benchmarks, nil
	}
	var chosen []benchmark
	for _, name := range names {
		i := slices.IndexFunc(benchmarks, func(b benchmark) bool { return b.name == name })
		if i < 0 {
			return nil, fmt.Errorf("there is no benchmark %q; -list names them", name)
		}
		chosen = append(chosen, benchmarks[i])
	}
	return chosen, nil
}

// supervise runs a benchmark in a child process, and prints its section.
func supervise(ctx context.Context, b benchmark, o options) (ok bool, err error) {
	start := time.Now()
	fmt.Printf("=== %s\n", b.name)
	if err := save(o, newSection(b, o)); err != nil {
		return false, err
	}
	limit := cmp.Or(b.limit, 5*time.Minute) * time.Duration(o.repeats)
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("out of time after %v", limit))
	defer cancel()
	child := exec.CommandContext(ctx, "/proc/self/exe", os.Args[1:]...)
	child.Env = append(os.Environ(), childEnv+"="+b.name)
	child.Stdout, child.Stderr = os.Stdout, os.Stderr
	child.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	child.Cancel = func() error { return child.Process.Signal(syscall.SIGTERM) }
	child.WaitDelay = 10 * time.Second
	ended := child.Run()

	s, err := load(o, b)
	if err != nil {
		return false, err
	}
	if ended != nil {
		s.Failures = append(s.Failures, cmp.Or(context.Cause(ctx), ended).Error())
	}
	fmt.Printf("\n%s\n(%v)\n\n", s.Markdown(), time.Since(start).Round(time.Second))
	return len(s.Failures) == 0, save(o, s)
}

func newSection(b benchmark, o options) *report.Section {
	return &report.Section{
		Name: b.name, Title: b.title, Method: b.method, Date: time.Now(),
		Command: fmt.Sprintf("make bench BENCH=%s REPEATS=%d", b.name, o.repeats),
	}
}

func sectionFile(o options, name string) string {
	return filepath.Join(o.out, "sections", fmt.Sprintf("%s.v%d.json", name, report.Version))
}

func save(o options, s *report.Section) error { return writeJSON(sectionFile(o, s.Name), s) }

func load(o options, b benchmark) (*report.Section, error) {
	data, err := os.ReadFile(sectionFile(o, b.name))
	if err != nil {
		return nil, err
	}
	s := new(report.Section)
	if err := json.Unmarshal(data, s); err != nil {
		return nil, fmt.Errorf("%s: %w", sectionFile(o, b.name), err)
	}
	return s, nil
}

func writeJSON(path string, v any) error {
	data, err := json.Marshal(v)
	if err != nil {
		return err
	}
	return atomicfile.Write(path, data, 0o644)
}

func writeReports(o options) error {
	r := report.New("nosd benchmarks")
	files := map[string]string{}
	for _, b := range benchmarks {
		s, err := load(o, b)
		if errors.Is(err, os.ErrNotExist) {
			continue
		} else if err != nil {
			return err
		}
		r.Sections = append(r.Sections, s)
		for i, p := range s.Plots {
			files[fmt.Sprintf("%s-%d.svg", s.Name, i+1)] = p.SVG()
		}
	}
	var page strings.Builder
	err := errors.Join(r.WriteHTML(&page), writeJSON(filepath.Join(o.out, "report.json"), r))
	files["report.html"], files["report.md"] = page.String(), r.Markdown()
	for name, content := range files {
		err = errors.Join(err, os.WriteFile(filepath.Join(o.out, name), []byte(content), 0o644))
	}
	if err == nil {
		fmt.Printf("Wrote %s, report.md, report.json and the plots as SVG.\n", filepath.Join(o.out, "report.html"))
	}
	return err
}
