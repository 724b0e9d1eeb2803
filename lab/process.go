package lab

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
)

// A Process is a program running in a node. It dies with the lab.
type Process struct {
	node      *Node
	cmd       *exec.Cmd
	log       string
	signalled atomic.Bool
	done      chan struct{}
	err       error // set before done closes
}

// Start runs a program in the node.
func (n *Node) Start(program string, args ...string) *Process {
	n.Lab.owner.Helper()
	return n.StartCmd(exec.Command(program, args...))
}

// StartCmd is Start for a prepared command. Output that the command does not
// send elsewhere goes to [Process.Output].
func (n *Node) StartCmd(cmd *exec.Cmd) *Process {
	l := n.Lab
	l.owner.Helper()
	log, err := os.CreateTemp(n.Dir, filepath.Base(cmd.Path)+"-*.log")
	l.Check(err)
	l.Defer(log.Close)
	if cmd.Stdout == nil {
		cmd.Stdout = log
	}
	if cmd.Stderr == nil {
		cmd.Stderr = log
	}
	n.check("start", n.start(cmd))
	p := &Process{node: n, cmd: cmd, log: log.Name(), done: make(chan struct{})}
	go func() {
		p.err = cmd.Wait()
		close(p.done)
	}()
	l.processes = append(l.processes, p)
	l.owner.Cleanup(p.killGroup)
	return p
}

// Exec runs a program in the node to its end and returns all that it printed.
// Any goroutine may call it.
func (n *Node) Exec(program string, args ...string) (string, error) {
	var out bytes.Buffer
	cmd := exec.CommandContext(n.Lab.Context(), program, args...)
	cmd.Stdout, cmd.Stderr = &out, &out
	err := n.start(cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		err = fmt.Errorf("%s: %s: %w: %s", n.Name, filepath.Base(program), err, bytes.TrimSpace(out.Bytes()))
	}
	return out.String(), err
}

func (n *Node) start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	cmd.SysProcAttr.Setpgid = true // Ctrl-C is for the lab, which then ends its processes.
	return n.atHome(cmd.Start)
}

func (p *Process) String() string { return filepath.Base(p.cmd.Path) + " on " + p.node.Name }

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal to the process, and not to its children.
func (p *Process) Signal(sig syscall.Signal) {
	p.signalled.Store(true)
	_ = p.cmd.Process.Signal(sig) // It may have ended already.
}

// Kill sends SIGKILL and waits for the process to end.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}

// Stop sends SIGTERM and returns how the process ended.
func (p *Process) Stop() error {
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Wait returns how the process ended, once it has.
func (p *Process) Wait() error {
	p.node.Lab.owner.Helper()
	p.signalled.Store(true)
	p.node.Lab.Await(p.String()+" to end", func() error {
		if p.Running() {
			return fmt.Errorf("process %d still runs", p.PID())
		}
		return nil
	})
	return p.err
}

// Running reports whether the process has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Output returns what the process has printed so far.
func (p *Process) Output() string {
	out, err := os.ReadFile(p.log)
	if err != nil {
		return err.Error()
	}
	return string(out)
}

func (p *Process) crashed() bool { return !p.Running() && p.err != nil && !p.signalled.Load() }

func (p *Process) killGroup() {
	if p.Running() {
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL) // It may end by itself just now.
	}
	<-p.done
}

// tail returns the end of the output, or the start of a panic.
func (p *Process) tail() string {
	const most = 25
	lines := strings.Split(strings.TrimSpace(p.Output()), "\n")
	for i, line := range lines {
		if strings.HasPrefix(line, "panic:") || strings.HasPrefix(line, "fatal error:") {
			return strings.Join(lines[i:min(i+most, len(lines))], "\n")
		}
	}
	return strings.Join(lines[max(0, len(lines)-most):], "\n")
}
