package lab

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// Usage is what some processes take from the machine.
type Usage struct {
	CPU         time.Duration // of their living threads
	Memory      int64         // bytes resident, with each shared page divided among its users
	PeakMemory  int64         // the sum of the most that each has had resident
	Descriptors int
}

// Family returns the ids of the process and of all its descendants.
func (p *Process) Family() []int {
	family := []int{p.PID()}
	for i := 0; i < len(family); i++ {
		for _, children := range procFiles(family[i], "task/*/children") {
			for child := range strings.FieldsSeq(children) {
				family = append(family, int(number(child)))
			}
		}
	}
	return family
}

// Usage adds up the node's running processes and their descendants.
func (n *Node) Usage() Usage {
	var u Usage
	for _, p := range n.Lab.processes {
		if p.node != n || !p.Running() {
			continue
		}
		for _, pid := range p.Family() {
			u.add(pid)
		}
	}
	return u
}

func (u *Usage) add(pid int) {
	for _, schedstat := range procFiles(pid, "task/*/schedstat") {
		u.CPU += time.Duration(number(schedstat))
	}
	for _, rollup := range procFiles(pid, "smaps_rollup") {
		_, pss, _ := strings.Cut(rollup, "\nPss:")
		u.Memory += number(pss) << 10
	}
	for _, status := range procFiles(pid, "status") {
		_, peak, _ := strings.Cut(status, "\nVmHWM:")
		u.PeakMemory += number(peak) << 10
	}
	fds, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid)) // A process that has ended has none.
	u.Descriptors += len(fds)
}

// procFiles reads the files of a process that match a pattern and still exist.
func procFiles(pid int, pattern string) (contents []string) {
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/%s", pid, pattern))
	for _, path := range paths {
		if data, err := os.ReadFile(path); err == nil {
			contents = append(contents, string(data))
		}
	}
	return contents
}

// number returns the first word of s as a number, or 0.
func number(s string) int64 {
	for word := range strings.FieldsSeq(s) {
		n, _ := strconv.ParseInt(word, 10, 64)
		return n
	}
	return 0
}
