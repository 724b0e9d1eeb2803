// Package logqueue keeps a log whose reader has stalled from stalling its writer.
// A router must go on rerouting while its journal's disk is full.
package logqueue

import (
	"bytes"
	"io"
	"sync/atomic"
	"time"
)

// Depth is the number of lines that may wait.
const Depth = 8192

// Writer passes each Write on from a goroutine of its own.
type Writer struct {
	lines   chan []byte
	flushed chan struct{}
	dropped atomic.Int64
}

// New starts a writer to out. Once out takes lines again after some were dropped,
// it calls lost with their number; lost may write.
func New(out io.Writer, lost func(lines int64)) *Writer {
	w := &Writer{lines: make(chan []byte, Depth), flushed: make(chan struct{}, 1)}
	go func() {
		for line := range w.lines {
			if line == nil {
				w.flushed <- struct{}{}
				continue
			}
			_, _ = out.Write(line) // there is nowhere left to report a failure
			if len(w.lines) == 0 {
				if n := w.dropped.Swap(0); n > 0 {
					lost(n)
				}
			}
		}
	}()
	return w
}

// Write queues a line, or drops it if the queue is full. It never blocks.
func (w *Writer) Write(line []byte) (int, error) {
	if len(line) == 0 {
		return 0, nil
	}
	select {
	case w.lines <- bytes.Clone(line):
	default:
		w.dropped.Add(1)
	}
	return len(line), nil
}

// Flush waits until what is queued has been written, or for the time given.
func (w *Writer) Flush(patience time.Duration) {
	deadline := time.After(patience)
	select {
	case w.lines <- nil:
	case <-deadline:
		return
	}
	select {
	case <-w.flushed:
	case <-deadline:
	}
}
