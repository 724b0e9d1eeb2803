package arbiter

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
)

// RecentEvents is the number of events that the arbiter remembers.
const RecentEvents = 256

// Total is what events are counted by.
type Total struct {
	Source string
	Action Action
}

// journal keeps the recent events. It has its own lock, so that readers never
// delay a decision.
type journal struct {
	log *slog.Logger

	mu       sync.Mutex
	events   []Event
	last     uint64
	totals   map[Total]uint64
	watchers []func()
}

// add numbers, keeps and logs an event.
func (j *journal) add(e Event) Event {
	j.mu.Lock()
	j.last++
	e.ID = j.last
	j.events = append(j.events[max(0, len(j.events)+1-RecentEvents):], e)
	if j.totals == nil {
		j.totals = map[Total]uint64{}
	}
	j.totals[Total{e.Source, e.Action}]++
	j.mu.Unlock()
	j.notify()

	level := slog.LevelWarn
	if e.Action == Restored {
		level = slog.LevelInfo
	}
	attrs := []any{"source", e.Source, "subject", e.Subject.String(), "reason", e.Reason}
	if !e.Programmed.IsZero() {
		attrs = append(attrs, "prefixes", e.Prefixes, "unprotected", e.Unprotected, "from", e.From, "to", e.To,
			"writes", e.Writes, "took", e.Programmed.Sub(e.Detected))
	}
	j.log.Log(context.Background(), level, string(e.Action), attrs...)
	return e
}

// amend tells what an event moved, if it is still remembered.
func (j *journal) amend(id uint64, traffic Traffic) {
	j.mu.Lock()
	if age := j.last - id; age < uint64(len(j.events)) {
		j.events[len(j.events)-1-int(age)].Traffic = traffic
	}
	j.mu.Unlock()
	j.notify()
}

func (j *journal) watch(changed func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.watchers = append(j.watchers, changed)
}

func (j *journal) notify() {
	j.mu.Lock()
	watchers := j.watchers
	j.mu.Unlock()
	for _, changed := range watchers {
		changed()
	}
}

func (j *journal) recent() []Event {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clone(j.events)
}

func (j *journal) counts() map[Total]uint64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	return maps.Clone(j.totals)
}
