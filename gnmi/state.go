package gnmi

import (
	"fmt"
	"slices"
	"sync"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/tree"
)

// state puts together the configuration and what the sources supply.
type state struct {
	commits *committer
	sources []*source
	tables  []*table
	// tableTurn is held while a streamed list is worked on, so that any number
	// of readers of a full table leave a core for routing.
	tableTurn sync.Mutex
}

// source is a [Source] that has Fill, with its last snapshot, which clients share.
type source struct {
	Source
	covers []*tree.Schema

	mu   sync.Mutex
	last snapshot
}

type snapshot struct {
	root  *tree.Node
	taken time.Time
	// version and running are what the source's signal and the configuration were.
	version uint64
	running *running
}

func newState(commits *committer, sources []Source) (*state, error) {
	st := &state{commits: commits}
	for _, s := range sources {
		var covers []*tree.Schema
		for _, text := range s.Paths {
			paths, err := tree.Parse(text)
			if err != nil {
				return nil, fmt.Errorf("a source of state: %w", err)
			}
			for _, path := range paths {
				covers = append(covers, path.Schema())
			}
		}
		if s.Stream != nil {
			st.tables = append(st.tables, &table{Source: s, list: covers[0].Path()})
			continue
		}
		if s.Changed == nil {
			s.Changed = new(Signal)
		}
		st.sources = append(st.sources, &source{Source: s, covers: covers})
	}
	return st, nil
}

// snapshot returns the source's state, as of notBefore or later, and with every
// change that it has announced.
func (s *source) snapshot(r *running, notBefore time.Time) snapshot {
	s.mu.Lock()
	defer s.mu.Unlock()
	version := s.Changed.version.Load()
	if s.last.running != r || s.last.version != version || s.last.taken.Before(notBefore) {
		taken, device := time.Now(), &model.Device{}
		s.Fill(device)
		s.last = snapshot{tree.FromState(device), taken, version, r}
	}
	return s.last
}

// query is some paths, and where the data at them comes from.
type query struct {
	paths    []tree.Path
	dataType gpb.GetRequest_DataType
	sources  []*source
	// lookups name single entries of streamed lists, and scans take them all.
	lookups, scans []tableQuery
}

func (st *state) query(paths []tree.Path, dataType gpb.GetRequest_DataType) *query {
	q := &query{paths: paths, dataType: dataType}
	if dataType == gpb.GetRequest_CONFIG {
		return q
	}
	for _, s := range st.sources {
		if slices.ContainsFunc(paths, func(p tree.Path) bool { return slices.ContainsFunc(s.covers, p.Overlaps) }) {
			q.sources = append(q.sources, s)
		}
	}
	for _, t := range st.tables {
		for _, path := range paths {
			if narrow, ok := path.Narrow(t.list); ok && (tableQuery{t, narrow}).prefix() == "" {
				q.scans = append(q.scans, tableQuery{t, narrow})
			} else if ok {
				q.lookups = append(q.lookups, tableQuery{t, narrow})
			}
		}
	}
	return q
}

// read returns a tree that has all that q asks for but its scans, and when the
// newest of it was collected. The tree is shared, and may hold more.
func (st *state) read(q *query, maxAge time.Duration) (*tree.Node, time.Time) {
	now, r := time.Now(), st.commits.running.Load()
	root := map[gpb.GetRequest_DataType]*tree.Node{
		gpb.GetRequest_ALL: r.both, gpb.GetRequest_CONFIG: r.config, gpb.GetRequest_STATE: r.applied, gpb.GetRequest_OPERATIONAL: tree.New(),
	}[q.dataType]
	var collected time.Time
	for _, s := range q.sources {
		snap := s.snapshot(r, now.Add(-maxAge))
		if root = tree.Overlay(root, snap.root); snap.taken.After(collected) {
			collected = snap.taken
		}
	}
	for _, lookup := range q.lookups {
		root = tree.Overlay(root, lookup.entry(lookup.prefix()))
	}
	for _, path := range q.paths {
		if q.dataType == gpb.GetRequest_ALL || path.Schema().ReadOnly == (q.dataType != gpb.GetRequest_CONFIG) {
			root = root.WithDefault(path)
		}
	}
	if collected.IsZero() || len(q.lookups) > 0 {
		collected = now
	}
	return root, collected
}

// metricsAge lets several scrapers share the work of one.
const metricsAge = 100 * time.Millisecond

func (s *Server) readForMetrics(paths []tree.Path) *tree.Node {
	root, _ := s.state.read(s.state.query(paths, gpb.GetRequest_STATE), metricsAge)
	return root
}
