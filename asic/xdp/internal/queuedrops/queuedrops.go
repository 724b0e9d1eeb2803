// Package queuedrops counts the packets that an interface drops for want of
// room, where an XDP program cannot see it.
//
// There are two sources, and some drivers report a drop to both. The interface's
// statistics have what the device and the generic path drop. The tracepoint
// xdp_devmap_xmit has the redirected frames that a driver's ring refused, which
// most drivers leave out of their statistics.
package queuedrops

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strconv"
	"sync"
)

// Columns of /proc/net/dev, after the name. Receive errors are left out: they
// are frames that the link damaged.
const (
	receiveDropped = 3
	receiveFIFO    = 4
	sendErrors     = 10
	sendDropped    = 11
	sendFIFO       = 12
)

// Meter reads the drops of one network namespace. Its counts wrap. Its methods
// are safe for concurrent use.
type Meter struct {
	log *slog.Logger

	mu sync.Mutex
	// statistics takes no lock in the kernel, as netlink would.
	statistics *os.File
	text       bytes.Buffer
	// tracer is started by the first call of Sent, since tracing is not free.
	tracer *tracer
	tried  bool
}

// Open returns a meter for the namespace of the calling thread.
func Open(log *slog.Logger) (*Meter, error) {
	statistics, err := os.Open("/proc/thread-self/net/dev")
	if err != nil {
		return nil, err
	}
	return &Meter{log: log, statistics: statistics}, nil
}

// Close stops the meter.
func (m *Meter) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.tried = true
	if err := errors.Join(m.statistics.Close(), m.tracer.close()); err != nil {
		m.log.Warn("cannot stop counting queue drops", "error", err)
	}
}

// Received counts what an interface dropped before XDP could run.
func (m *Meter) Received(name string) (uint32, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.sum(name, receiveDropped, receiveFIFO)
}

// Sent counts what an interface was given and did not send, and the redirected
// frames that the interfaces with some indexes refused.
func (m *Meter) Sent(name string, ifindexes ...uint32) (uint32, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.tried {
		var err error
		m.tried = true
		if m.tracer, err = startTracer(); err != nil {
			m.log.Warn("cannot trace XDP's transmit drops; with some drivers, FANcY will take congestion for loss", "error", err)
		}
	}
	total, err := m.sum(name, sendErrors, sendDropped, sendFIFO)
	for _, ifindex := range ifindexes {
		refused, failed := m.tracer.refused(ifindex)
		total, err = total+refused, errors.Join(err, failed)
	}
	return total, err
}

func (m *Meter) sum(name string, columns ...int) (total uint32, err error) {
	m.text.Reset()
	if _, err = m.statistics.Seek(0, io.SeekStart); err == nil {
		_, err = m.text.ReadFrom(m.statistics)
	}
	if err != nil {
		return 0, err
	}
	for line := range bytes.Lines(m.text.Bytes()) {
		label, rest, _ := bytes.Cut(line, []byte(":"))
		if string(bytes.TrimSpace(label)) != name {
			continue
		}
		fields := bytes.Fields(rest)
		for _, column := range columns {
			if column >= len(fields) {
				return 0, fmt.Errorf("the statistics of %s have only %d columns", name, len(fields))
			}
			n, err := strconv.ParseUint(string(fields[column]), 10, 64)
			if err != nil {
				return 0, fmt.Errorf("the statistics of %s: %w", name, err)
			}
			total += uint32(n)
		}
		return total, nil
	}
	return 0, fmt.Errorf("there is no interface %s", name)
}
