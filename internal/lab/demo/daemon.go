package demo

import (
	"fmt"
	"strings"
	"time"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/lab/report"
	"github.com/nosd-router/nosd/internal/lab/router"
)

// dataPlane says how a router forwards, and how many routes it holds.
func (s *stage) dataPlane(r *router.Router) {
	state := r.Read("/interfaces", "/data-plane")
	mode := state.GetInterface(r.Node.Ports[0].Name).GetSubinterface(0).GetForwarding().GetMode()
	routes := 0
	for name, table := range state.GetDataPlane().Table {
		if strings.Contains(name, "routes") {
			routes += int(table.GetUsed())
		}
	}
	memory := report.Value{Number: float64(r.Node.Usage().Memory), Unit: report.Bytes}
	s.say("%s prefixes in %s XDP; nosd uses %v", report.Count(routes), mode, memory)
}

// decisions puts on the timeline what a router's arbiter has decided since the
// first fault. They explain the downtime, which only the probes measure.
func (s *stage) decisions(r *router.Router) {
	const most = 8
	shown := 0
	for _, e := range r.Decisions() {
		detected, programmed := time.Unix(0, int64(e.GetDetected())), time.Unix(0, int64(e.GetProgrammed()))
		if e.Programmed == nil || programmed.Before(s.firstFault) {
			continue
		}
		if shown++; shown > most {
			s.note(programmed, "%s: and so on", r.Node.Name)
			return
		}
		if e.GetAction() != model.Nosd_ArbiterAction_RESTORE {
			s.note(detected, "%s: %s reports %s: %s", r.Node.Name, e.GetSource(), e.GetSubject(), e.GetReason())
		}
		if e.GetPrefixes() > 0 {
			s.note(programmed, "%s: %s from %s to %s, in %s", r.Node.Name, plural(e.GetPrefixes(), "prefix moves", "prefixes move"),
				strings.Join(e.From, ", "), strings.Join(e.To, ", "), plural(uint64(e.GetWrites()), "write", "writes"))
		}
	}
}

func plural(n uint64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(report.Count(int(n)), " ", many)
}
