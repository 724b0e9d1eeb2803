package logqueue

import (
	"io"
	"testing"
	"time"
)

func TestAStalledReaderCostsLinesAndNoTime(t *testing.T) {
	reader, out := io.Pipe()
	lost := make(chan int64, 1)
	w := New(out, func(n int64) { lost <- n })
	const written = Depth + 100
	for range written {
		if _, err := w.Write([]byte("x")); err != nil {
			t.Fatal(err)
		}
	}
	read := make(chan int64)
	go func() {
		n, _ := io.Copy(io.Discard, reader)
		read <- n
	}()
	dropped := <-lost
	w.Flush(time.Minute)
	if err := out.Close(); err != nil {
		t.Fatal(err)
	}
	if n := <-read; n < Depth || n+dropped != written {
		t.Errorf("of %d lines, %d arrived and %d were reported lost", written, n, dropped)
	}
}
