package router

import (
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/nosd-router/nosd/lab"
)

const (
	frrDaemons = "/usr/lib/frr"
	frrGroup   = "frrvty"
)

// FRR returns FRRouting, forwarding through the kernel.
func FRR() Kind {
	return Kind{
		Name: "FRR", Program: frrDaemons + "/zebra", Package: "frr",
		configure: templated(frrConfig), launch: launchFRR, control: vtysh,
	}
}

const frrConfig = `{{with .Config -}}
{{range $s := .Static}}{{range .Via}}
{{if eq $s.Family "ipv4"}}ip{{else}}ipv6{{end}} route {{$s.Prefix}} {{.}}
{{- else}}
{{if eq $s.Family "ipv4"}}ip{{else}}ipv6{{end}} route {{$s.Prefix}} blackhole
{{- end}}{{end}}
route-map nothing deny 10
exit
{{range $i, $n := .Neighbors}}{{if .BFD}}
bfd
 profile neighbor{{$i}}
  receive-interval {{.BFD.Milliseconds}}
  transmit-interval {{.BFD.Milliseconds}}
 exit
exit
{{- end}}{{end}}
{{if .AS}}
router bgp {{.AS}}
 bgp router-id {{.ID}}
 no bgp ebgp-requires-policy
 no bgp default ipv4-unicast
 bgp graceful-restart preserve-fw-state
{{- range $i, $n := .Neighbors}}
 neighbor {{.Addr}} remote-as {{.AS}}
 neighbor {{.Addr}} timers connect 1
 neighbor {{.Addr}} graceful-restart{{if not .GracefulRestart}}-disable{{end}}
 {{- if .Passive}}
 neighbor {{.Addr}} passive
 {{- end}}{{if .BFD}}
 neighbor {{.Addr}} bfd profile neighbor{{$i}}
 {{- end}}{{range .Families}}
 address-family {{.}} unicast
  neighbor {{$n.Addr}} activate
  {{- if not $n.Export}}
  neighbor {{$n.Addr}} route-map nothing out
  {{- end}}{{if $.Config.Redistribute}}
  redistribute static
  {{- end}}
 exit-address-family
 {{- end}}
 {{.Extra.FRR}}
{{- end}}
exit
{{end}}
{{.Extra.FRR}}
{{end}}`

func launchFRR(r *Router) {
	if !r.restarted {
		r.Node.Forward()
		if scratch := "/var/tmp"; !strings.HasPrefix(r.Node.Dir, scratch) {
			r.Node.Hide(scratch) // where every daemon leaves its log buffers
		}
		r.Node.WriteFile("vtysh.conf", nil)
		for _, name := range frrHelpers(r.Config) {
			startFRRDaemon(r, name)
		}
	}
	if r.Config.AS != 0 {
		r.Process = startFRRDaemon(r, "bgpd")
	}
	_, err := r.Node.Exec("vtysh", vtyshArgs(r, "-f", r.ConfigFile)...)
	r.Node.Lab.Check(err)
}

// frrHelpers returns the daemons, besides bgpd, that a configuration needs.
func frrHelpers(c Config) []string {
	names := []string{"zebra"}
	if len(c.Static) > 0 || strings.Contains(c.Extra.FRR, " route ") {
		names = append(names, "staticd")
	}
	if strings.Contains(c.Extra.FRR, "bfd") || slices.ContainsFunc(c.Neighbors, func(n Neighbor) bool { return n.BFD > 0 }) {
		names = append(names, "bfdd")
	}
	if strings.Contains(c.Extra.FRR, "router ospf") {
		names = append(names, "ospfd")
	}
	return names
}

func startFRRDaemon(r *Router, name string) *lab.Process {
	l, dir := r.Node.Lab, r.Node.Dir
	cmd := exec.Command(filepath.Join(frrDaemons, name),
		"-u", "root", "-g", frrGroup, "-f", os.DevNull, "-P", "0", "--log", "stdout", "--log-level", "notifications",
		"-i", filepath.Join(dir, name+".pid"), "-z", filepath.Join(dir, "zserv.api"), "--vty_socket", dir)
	switch name {
	case "zebra":
		cmd.Args = append(cmd.Args, "-s", "90000000") // the netlink buffer of Debian's own set-up
	case "bfdd":
		cmd.Args = append(cmd.Args, "--bfdctl", filepath.Join(dir, "bfdd.sock"))
	}
	// A daemon that changed its own user or group would lose its parent-death
	// signal, so it starts with those that it wants.
	group, err := user.LookupGroup(frrGroup)
	l.Check(err)
	gid, err := strconv.ParseUint(group.Gid, 10, 32)
	l.Check(err)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Gid: uint32(gid)}}
	p := r.Node.StartCmd(cmd)
	l.Await(name+" to start", func() error {
		c, err := new(net.Dialer).DialContext(l.Context(), "unix", filepath.Join(dir, name+".vty"))
		if err != nil {
			return err
		}
		return c.Close()
	})
	return p
}

func vtysh(r *Router, args []string) (string, error) {
	return r.Node.Exec("vtysh", vtyshArgs(r, "-c", strings.Join(args, " "))...)
}

func vtyshArgs(r *Router, args ...string) []string {
	return append([]string{"--vty_socket", r.Node.Dir, "--config_dir", r.Node.Dir}, args...)
}
