package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// spareThreads keeps a BFD timer or a detector's report from queueing behind
// table work. Go's scheduler has no priorities, and lets a busy goroutine run for
// 10 ms; the kernel's runs a thread that has just woken first.
func spareThreads() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2)
	}
}

// saveMemory trades a little time for memory, unless GOGC says otherwise. The
// heap is mostly tables without pointers, which cost nothing to mark.
func saveMemory() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(25)
		go releaseWhenCalm()
	}
}

// releaseWhenCalm hands back the garbage of a busy spell, such as the load of a
// table, once that is over. Left alone, the runtime takes minutes.
func releaseWhenCalm() {
	const calm, worthwhile = 1 << 20, 4 << 20
	heap := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
	var last, released uint64
	for range time.Tick(time.Second) {
		metrics.Read(heap)
		allocated, live := heap[0].Value.Uint64(), heap[1].Value.Uint64()
		if allocated-last < calm && allocated-released > max(worthwhile, live/8) {
			debug.FreeOSMemory()
			released = allocated
		}
		last = allocated
	}
}
