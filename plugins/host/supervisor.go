package host

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/nosd-router/nosd/plugins"
	"github.com/nosd-router/nosd/plugins/pluginv1"
)

const (
	pingInterval = time.Second
	// hangTimeout is how long a plugin may take to start or to answer. Traffic
	// does not wait for it, since leases run out on their own.
	hangTimeout = 10 * time.Second
	// The pause before a restart doubles from minBackoff up to maxBackoff, and
	// starts over once a process has lasted for maxBackoff.
	minBackoff = 100 * time.Millisecond
	maxBackoff = 30 * time.Second
)

// supervisor keeps one plugin running.
type supervisor struct {
	host   *Host
	spec   Spec
	log    *slog.Logger
	cancel context.CancelFunc
	done   chan struct{}

	reconfigured signal
	mu           sync.Mutex
	config       []byte
	status       Status
}

func supervise(h *Host, spec Spec) *supervisor {
	ctx, cancel := context.WithCancel(context.Background())
	s := &supervisor{
		host: h, spec: spec, log: h.options.Log.With("plugin", spec.Name), cancel: cancel, done: make(chan struct{}),
		config: spec.Config, status: Status{Name: spec.Name},
	}
	go s.run(ctx)
	return s
}

func (s *supervisor) configure(config []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !bytes.Equal(s.config, config) {
		s.config = config
		s.reconfigured.raise()
	}
}

func (s *supervisor) snapshot() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.status
}

func (s *supervisor) update(change func(*Status)) {
	s.mu.Lock()
	change(&s.status)
	s.mu.Unlock()
	s.host.options.Changed()
}

// setAlarm raises the alarm that says why the plugin is down, or clears it.
func (s *supervisor) setAlarm(err error) {
	var alarms []*pluginv1.Alarm
	if err != nil {
		alarms = append(alarms, &pluginv1.Alarm{
			Id: "down", Resource: s.spec.Name, Severity: string(plugins.Major), Text: fmt.Sprintf("plugin %s is down: %v", s.spec.Name, err),
		})
	}
	s.host.options.Core.SetAlarms("plugin/"+s.spec.Name, alarms)
}

func (s *supervisor) run(ctx context.Context) {
	// The kernel kills a child when the thread that started it ends, not the
	// process. This one lasts as long as the plugin is wanted.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer close(s.done)
	defer s.setAlarm(nil)
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		began := time.Now()
		err := s.runOnce(ctx)
		if ctx.Err() != nil {
			s.log.Info("plugin stopped")
			return
		}
		if time.Since(began) > maxBackoff {
			backoff = minBackoff
		}
		s.log.Error("plugin failed", "error", err, "restart-in", backoff)
		s.setAlarm(err)
		s.update(func(st *Status) { st.Restarts, st.LastError = st.Restarts+1, err.Error() })
		select {
		case <-ctx.Done():
			return
		case <-s.reconfigured.next(): // It may have been the configuration.
			backoff = minBackoff
		case <-time.After(backoff):
		}
	}
}

// runOnce runs one process, and returns why it ended.
func (s *supervisor) runOnce(ctx context.Context) (err error) {
	dir, err := socketDir(s.host.options.Dir, s.spec.Name)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.remove()) }()
	stopServing, err := s.serve(dir.hostSocket())
	if err != nil {
		return err
	}
	defer stopServing()
	p, err := launch(ctx, s.spec, dir, s.log, s.host.options.patience)
	if err != nil {
		return err
	}
	s.log.Info("plugin started", "pid", p.pid())
	s.update(func(st *Status) { st.PID, st.Started = p.pid(), time.Now() })

	ctx, end := context.WithCancelCause(ctx)
	var calls sync.WaitGroup
	calls.Go(func() {
		_, err := p.Run(ctx, &pluginv1.RunRequest{Name: s.spec.Name, HostSocket: dir.hostSocket()})
		end(err)
	})
	calls.Go(func() { end(s.attend(ctx, p)) })
	calls.Wait()
	return s.explain(context.Cause(ctx), p.stop())
}

// attend keeps a process configured, and sees that it answers.
func (s *supervisor) attend(ctx context.Context, p *process) error {
	ticker := time.NewTicker(pingInterval)
	defer ticker.Stop()
	for {
		reconfigured := s.reconfigured.next()
		s.mu.Lock()
		config := &pluginv1.Configuration{Json: s.config}
		s.mu.Unlock()
		err := s.call(ctx, func(ctx context.Context) (*emptypb.Empty, error) { return p.Configure(ctx, config) })
		for stale := false; err == nil && !stale; {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-reconfigured:
				stale = true
			case <-ticker.C:
				if err = s.call(ctx, func(ctx context.Context) (*emptypb.Empty, error) { return p.Ping(ctx, &emptypb.Empty{}) }); err == nil {
					s.setAlarm(nil)
				}
			}
		}
		if err != nil {
			return err
		}
	}
}

var errHung = errors.New("no answer")

func (s *supervisor) call(ctx context.Context, method func(context.Context) (*emptypb.Empty, error)) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	patience := s.host.options.patience
	defer time.AfterFunc(patience, func() { cancel(fmt.Errorf("%w for %v", errHung, patience)) }).Stop()
	_, err := method(ctx)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// explain puts the end of a process in an operator's words.
func (s *supervisor) explain(cause error, exit string) error {
	switch {
	case errors.Is(cause, errHung):
		return cause
	case errors.Is(cause, context.Canceled):
		return errors.New("it returned without being asked to")
	case status.Code(cause) == codes.Unavailable:
		return fmt.Errorf("its process ended: %s", exit)
	}
	return errors.New(clip(status.Convert(cause).Message()))
}
