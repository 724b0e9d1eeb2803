package router

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// Nosd returns nosd, run from the given program.
func Nosd(program string) Kind {
	return Kind{Name: "nosd", Program: program, Package: "nosd", configure: configureNosd, launch: launchNosd, control: nosctl}
}

// StateDir returns nosd's state folder.
func (r *Router) StateDir() string { return filepath.Join(r.Node.Dir, "state") }

// launchNosd learns that the daemon is ready as systemd does.
func launchNosd(r *Router) {
	l := r.Node.Lab
	socket := filepath.Join(r.Node.Dir, "notify")
	notices, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: socket})
	l.Check(err)
	defer func() { _, _ = notices.Close(), os.Remove(socket) }()

	args := append([]string{"run", "--config", r.ConfigFile, "--state-dir", r.StateDir()}, r.Args...)
	cmd := exec.Command(r.Kind.Program, args...)
	cmd.Env = slices.Concat(os.Environ(), r.Env, []string{"NOTIFY_SOCKET=" + socket})
	r.Process = r.Node.StartCmd(cmd)
	l.Await("nosd to start on "+r.Node.Name, func() error {
		l.Check(notices.SetReadDeadline(time.Now().Add(10 * time.Millisecond)))
		notice := make([]byte, 4096)
		if n, _ := notices.Read(notice); !strings.Contains(string(notice[:n]), "READY=1") {
			return errors.New("it has not said that it is ready")
		}
		return nil
	})
}

func nosctl(r *Router, args []string) (string, error) {
	program := filepath.Join(filepath.Dir(r.Kind.Program), "nosctl")
	return r.Node.Exec(program, append([]string{"--state-dir", r.StateDir()}, args...)...)
}
