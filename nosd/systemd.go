package nosd

import (
	"net"
	"os"
	"strconv"
	"time"
)

// supervise tells systemd, if that started the daemon, that it is ready, and feeds
// its watchdog until the function that it returns is called.
func (d *daemon) supervise() (stop func()) {
	d.notify("READY=1")
	done := make(chan struct{})
	if micros, _ := strconv.Atoi(os.Getenv("WATCHDOG_USEC")); micros > 0 {
		go d.feedWatchdog(time.Duration(micros)*time.Microsecond/3, done)
	}
	return func() {
		close(done)
		d.notify("STOPPING=1")
	}
}

func (d *daemon) feedWatchdog(interval time.Duration, done <-chan struct{}) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-done:
			return
		case <-ticker.C:
			// Each takes its part's lock, so one that hangs starves the watchdog.
			d.FIB.Usage()
			d.Arbiter.Reroutes()
			d.BGP.Neighbors()
			d.notify("WATCHDOG=1")
		}
	}
}

// notify speaks sd_notify(3).
func (d *daemon) notify(state string) {
	socket := os.Getenv("NOTIFY_SOCKET")
	if socket == "" {
		return
	}
	conn, err := net.Dial("unixgram", socket)
	if err == nil {
		_, err = conn.Write([]byte(state))
		_ = conn.Close() // the datagram has gone or failed by now
	}
	if err != nil {
		d.log.Debug("cannot notify the service manager", "error", err)
	}
}
