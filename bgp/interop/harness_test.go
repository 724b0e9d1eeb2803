// Package interop_test runs nosd's BGP against FRR, BIRD and GoBGP's server.
package interop_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/bgp"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/lab"
)

const (
	// ours is nosd's prefix in these tests, and theirs the other router's.
	ours, theirs   = "10.1.0.0/24", "10.2.0.0/24"
	ours6, theirs6 = "fd01::/64", "fd02::/64"
)

// eachPeer runs a test against FRR and against BIRD.
func eachPeer(t *testing.T, test func(*testing.T, *lab.Lab, router.Kind)) {
	t.Parallel()
	for name, kind := range map[string]func(testing.TB) router.Kind{"FRR": labtest.FRR, "BIRD": labtest.BIRD} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, labtest.New(t), kind(t))
		})
	}
}

// say picks the words of FRR or of BIRD.
func say(r *router.Router, frr, bird string) string {
	if r.Kind.Name == "FRR" {
		return frr
	}
	return bird
}

func discard(prefixes ...string) (routes []router.Static) {
	for _, p := range lab.Prefixes(prefixes...) {
		routes = append(routes, router.Static{Prefix: p})
	}
	return routes
}

// shows waits until a command's output matches every pattern, but none of those
// that start with "!".
func shows(r *router.Router, command string, patterns ...string) {
	r.Node.Lab.Await(fmt.Sprintf("%q on %s (%s)", command, r.Node.Name, r.Kind.Name), func() error {
		out, err := r.Ctl(strings.Fields(command)...)
		for _, pattern := range patterns {
			expression, absent := strings.CutPrefix(pattern, "!")
			if regexp.MustCompile(expression).MatchString(out) == absent {
				return errors.Join(fmt.Errorf("want %s in:\n%s", pattern, out), err)
			}
		}
		return nil
	})
}

// hasRoute is shows for the paths of a prefix.
func hasRoute(r *router.Router, prefix string, patterns ...string) {
	command := "show bgp route " + prefix
	switch family := map[bool]string{false: "ipv4", true: "ipv6"}[strings.Contains(prefix, ":")]; r.Kind.Name {
	case "FRR":
		command = "show bgp " + family + " unicast " + prefix
	case "BIRD":
		command = "show route all " + prefix
	}
	shows(r, command, patterns...)
}

// lacksRoute waits until a router has no path for a prefix.
func lacksRoute(r *router.Router, prefix string) {
	hasRoute(r, prefix, "BGP has no route|Network not in table|Network not found")
}

func ctl(r *router.Router, args ...string) string {
	out, err := r.Ctl(args...)
	r.Node.Lab.Check(err)
	return out
}

// paths returns nosd's paths for a prefix.
func paths(r *router.Router, prefix string) (list []bgp.PathInfo) {
	r.Node.Lab.Check(json.Unmarshal([]byte(ctl(r, "--json", "show", "bgp", "route", prefix)), &list))
	return list
}

// reconfigure changes a running nosd.
func reconfigure(r *router.Router, change func(*router.Config)) {
	c := r.Config
	change(&c)
	r.Configure(c)
	text, err := os.ReadFile(r.ConfigFile)
	r.Node.Lab.Check(err)
	r.Manage(func(ctx context.Context, c *client.Client) error { return c.Replace(ctx, "/", text) })
}

// configureFRR enters lines of configuration.
func configureFRR(r *router.Router, lines ...string) {
	ctl(r, "configure terminal\n"+strings.Join(lines, "\n"))
}

// logs waits until a process has printed something.
func logs(l *lab.Lab, p *lab.Process, pattern string) {
	l.Await(fmt.Sprint(p, " to print ", pattern), func() error {
		if !regexp.MustCompile(pattern).MatchString(p.Output()) {
			return errors.New("it has not")
		}
		return nil
	})
}

// birdSession is a BGP protocol for BIRD, with options that the lab's own lacks.
func birdSession(name, options string) string {
	return fmt.Sprintf("protocol bgp %s { connect delay time 1; connect retry time 1; error wait time 1, 1; %s }\n", name, options)
}

// inBGP puts YAML in nosd's BGP container.
func inBGP(yaml string) string {
	return `network-instances: {network-instance: [{name: DEFAULT, protocols: {protocol: [{identifier: BGP, name: BGP, bgp: {` + yaml + `}}]}}]}`
}

// inIPv4 puts YAML in the IPv4 family of a neighbor of nosd.
func inIPv4(yaml string) string {
	return `afi-safis: {afi-safi: [{afi-safi-name: IPV4_UNICAST, ` + yaml + `}]}`
}

// policy is one policy of nosd, whose statements are YAML without names.
func policy(name string, statements ...string) string {
	for i, s := range statements {
		statements[i] = fmt.Sprintf("{name: s%d, config: {name: s%d}, %s}", i, i, s)
	}
	return fmt.Sprintf("\n---\nrouting-policy: {policy-definitions: {policy-definition: [{name: %s, config: {name: %s}, statements: {statement: [%s]}}]}}\n---\n",
		name, name, strings.Join(statements, ", "))
}

const rejected = "actions: {config: {policy-result: REJECT_ROUTE}}"
