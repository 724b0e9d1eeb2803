// Package alarm keeps the conditions that need an operator's attention.
package alarm

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"
)

// Severity is one of OpenConfig's alarm severities.
type Severity string

// The severities, from the least.
const (
	Warning  Severity = "WARNING"
	Minor    Severity = "MINOR"
	Major    Severity = "MAJOR"
	Critical Severity = "CRITICAL"
)

// Alarm is a condition that lasts until it is cleared.
type Alarm struct {
	// ID is unique, and begins with the name of whoever raises the alarm, as in
	// "fib/full/ipv4-routes".
	ID string
	// Resource is the port, table or plugin concerned.
	Resource string
	Severity Severity
	Text     string
	// Raised is set by Raise.
	Raised time.Time
}

// Set is the alarms that are raised. It is safe for concurrent use.
type Set struct {
	log *slog.Logger

	mu       sync.Mutex
	alarms   map[string]Alarm
	watchers []func()
}

// NewSet returns an empty set, which logs alarms as they come and go.
func NewSet(log *slog.Logger) *Set { return &Set{log: log, alarms: map[string]Alarm{}} }

// Raise raises an alarm, or updates the one that has its ID.
func (s *Set) Raise(a Alarm) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old, raised := s.alarms[a.ID]
	if a.Raised = old.Raised; a == old {
		return
	}
	if !raised {
		a.Raised = time.Now()
		s.log.Warn("alarm raised", "id", a.ID, "severity", a.Severity, "text", a.Text)
	}
	s.alarms[a.ID] = a
	s.notify()
}

// Clear clears an alarm, if it is raised.
func (s *Set) Clear(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, raised := s.alarms[id]; raised {
		delete(s.alarms, id)
		s.log.Info("alarm cleared", "id", id)
		s.notify()
	}
}

// List returns the alarms in the order of their IDs.
func (s *Set) List() []Alarm {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.alarms), func(a, b Alarm) int { return cmp.Compare(a.ID, b.ID) })
}

// Watch has changed called after each change. It must be quick, and must not
// call the set.
func (s *Set) Watch(changed func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watchers = append(s.watchers, changed)
}

func (s *Set) notify() {
	for _, changed := range s.watchers {
		changed()
	}
}
