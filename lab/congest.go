package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// Congest empties the port's own transmit ring, of 256 frames, only every so
// often. Unlike [Port.Limit], whose queue is part of the link, it makes the
// node itself drop what does not fit. Zero ends it.
func (p *Port) Congest(every time.Duration) {
	dir := filepath.Join("/sys/class/net", p.inner.Attrs().Name)
	set := func(name string, value int64) error {
		return os.WriteFile(filepath.Join(dir, name), fmt.Append(nil, value), 0)
	}
	p.Node.check("congest "+p.Name, p.Node.Lab.middle.atHome(func() error {
		// The wire then polls the ring on a timer, and not when a frame is queued.
		return errors.Join(set("gro_flush_timeout", int64(every)), set("napi_defer_hard_irqs", min(int64(every), 2)))
	}))
}
