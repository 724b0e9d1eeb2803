package router

import (
	"path/filepath"
)

// BIRD returns BIRD 2, forwarding through the kernel.
func BIRD() Kind {
	return Kind{
		Name: "BIRD", Program: "/usr/sbin/bird", Package: "bird2",
		configure: templated(birdConfig), launch: launchBIRD, control: birdc,
	}
}

const birdConfig = `{{with .Config -}}
log stderr all;
router id {{.ID}};
protocol device {}
protocol direct { ipv4; ipv6; }
protocol bfd {}
{{range $family := families}}
protocol kernel {
	persist;
	graceful restart on;
	{{$family}} { export where source != RTS_DEVICE; };
}
protocol static {
	{{$family}};
	{{- range $.Config.Static}}{{if eq .Family $family}}
	route {{.Prefix}}{{range .Via}} via {{.}}{{else}} blackhole{{end}};
	{{- end}}{{end}}
}
{{end}}
{{.Extra.BIRD}}
{{range $i, $n := .Neighbors}}
protocol bgp neighbor{{$i}} {
	local as {{$.Config.AS}};
	neighbor {{.Addr}} as {{.AS}};
	connect delay time 1;
	connect retry time 1;
	error wait time 1, 1;
	graceful restart {{if .GracefulRestart}}on{{else}}off{{end}};
	{{- if .Passive}}
	passive;
	{{- end}}{{if .BFD}}
	bfd { interval {{.BFD.Milliseconds}} ms; multiplier 3; };
	{{- end}}{{range .Families}}
	{{.}} {
		import all;
		export {{if not $n.Export}}none{{else}}where source = RTS_BGP{{if $.Config.Redistribute}} || source = RTS_STATIC{{end}}{{end}};
	};
	{{- end}}
	{{.Extra.BIRD}}
}
{{end}}{{end}}`

func launchBIRD(r *Router) {
	r.Node.Forward()
	args := []string{"-f", "-c", r.ConfigFile, "-s", birdSocket(r)}
	if r.restarted {
		args = append(args, "-R")
	}
	r.Process = r.Node.Start(r.Kind.Program, args...)
	r.Node.Lab.Await("BIRD to start", func() error {
		_, err := r.Ctl("show", "status")
		return err
	})
}

func birdc(r *Router, args []string) (string, error) {
	return r.Node.Exec("/usr/sbin/birdc", append([]string{"-s", birdSocket(r)}, args...)...)
}

func birdSocket(r *Router) string { return filepath.Join(r.Node.Dir, "bird.ctl") }
