// Package demo is `nosd demo`. A scenario is one file here, which registers
// itself; local.go is the pattern.
package demo

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/lab"
)

const (
	defaultScenario = "local"
	maxRoutes       = 2_000_000
)

// A scenario is one story for the demo to tell.
type scenario struct {
	name    string
	summary string // a line for the list of scenarios, and the report's title
	story   string // a paragraph on the network and on what will happen
	// routes is the default size of the tables that stage.tables generates. A
	// scenario that leaves it zero takes no --table.
	routes int
	play   func(*stage)
}

var scenarios = map[string]scenario{}

func register(s scenario) { scenarios[s.name] = s }

func names() []string { return slices.Sorted(maps.Keys(scenarios)) }

type options struct {
	table, report string
	routes        int
}

// Command returns `nosd demo`. The routers in it are child processes of the
// running program.
func Command() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:       "demo [SCENARIO]",
		Short:     "Break a small network and measure what its traffic loses",
		Long:      help(),
		Example:   "  sudo nosd demo\n  sudo nosd demo --table rib.20260101.0000.bz2 --report demo.html",
		Args:      cobra.MaximumNArgs(1),
		ValidArgs: names(),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := append(args, defaultScenario)[0]
			s, ok := scenarios[name]
			if !ok {
				return fmt.Errorf("there is no scenario %q; there are %s", name, strings.Join(names(), ", "))
			}
			if !cmd.Flags().Changed("routes") {
				o.routes = s.routes
			}
			if err := o.check(s); err != nil {
				return err
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			return play(ctx, s, o, cmd.OutOrStdout())
		},
	}
	cmd.Flags().StringVar(&o.table, "table", "", "announce the routes in `FILE`: MRT, the text of bgpdump -m, or a list of prefixes")
	cmd.Flags().IntVar(&o.routes, "routes", 0, "generate a table of `N` routes, instead of the scenario's usual number")
	cmd.Flags().StringVar(&o.report, "report", "", "write the timeline and a plot of delivered traffic to `FILE`, as HTML")
	cmd.MarkFlagsMutuallyExclusive("table", "routes")
	return cmd
}

func help() string {
	text := "Builds a network out of namespaces, runs nosd in it, causes a failure, and measures the\n" +
		"downtime with probes between real sockets. It needs root, sends nothing outside its own\n" +
		"namespaces, and leaves nothing behind.\n\nScenarios (the default is " + defaultScenario + "):\n"
	for _, name := range names() {
		text += fmt.Sprintf("\n  %-11s %s", name, scenarios[name].summary)
	}
	return text
}

// check finds the mistakes that would otherwise show only at the end.
func (o options) check(s scenario) error {
	switch {
	case s.routes == 0 && (o.table != "" || o.routes != 0):
		return fmt.Errorf("the scenario %s has no BGP table, so it takes neither --table nor --routes", s.name)
	case s.routes != 0 && (o.routes < 1 || o.routes > maxRoutes):
		return fmt.Errorf("--routes is %d, and must be from 1 to %s", o.routes, report.Count(maxRoutes))
	case o.report == "":
		return nil
	}
	if existing, err := os.Stat(o.report); err == nil {
		if table, err := os.Stat(o.table); existing.IsDir() || err == nil && os.SameFile(existing, table) {
			return fmt.Errorf("--report %s: that is a folder, or the table", o.report)
		}
	}
	if err := unix.Access(filepath.Dir(o.report), unix.W_OK); err != nil {
		return fmt.Errorf("--report %s: %w", o.report, err)
	}
	return nil
}

func play(ctx context.Context, s scenario, o options, out io.Writer) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	st := &stage{nosd: router.Nosd(self), options: o, out: out, section: &report.Section{
		Name: s.name, Title: s.summary, Method: s.story, Date: time.Now(),
		Command: strings.Join(append([]string{"nosd"}, os.Args[1:]...), " "),
	}}
	err = lab.Run(ctx, func(l *lab.Lab) {
		st.lab, l.Patience = l, 3*time.Minute
		st.printf("%s\n\n%s\n\n", s.summary, wrap(s.story))
		s.play(st)
	})
	if err != nil {
		return err
	}
	st.conclude()
	if o.report == "" {
		return nil
	}
	if err := writeReport(o.report, st.section); err != nil {
		return err
	}
	st.printf("\nWrote %s.\n", o.report)
	return nil
}

func writeReport(path string, s *report.Section) error {
	r := report.New("nosd demo " + s.Name)
	r.Sections = append(r.Sections, s)
	var page bytes.Buffer
	if err := r.WriteHTML(&page); err != nil {
		return err
	}
	return os.WriteFile(path, page.Bytes(), 0o644)
}

func wrap(text string) string {
	const width = 88
	var lines []string
	for word := range strings.FieldsSeq(text) {
		if last := len(lines) - 1; last >= 0 && len(lines[last])+len(word) < width {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return strings.Join(lines, "\n")
}
