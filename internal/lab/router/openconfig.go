package router

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/nosd-router/nosd/lab"
)

// tree is a container or a list entry of RFC 7951 JSON.
type tree = map[string]any

func configureNosd(r *Router) []byte {
	l, c := r.Node.Lab, r.Config
	instance := entry(tree{"name": "DEFAULT", "type": "openconfig-network-instance-types:DEFAULT_INSTANCE"}, "name")
	var protocols []any
	if len(c.Static) > 0 {
		protocols = append(protocols, staticTree(c.Static))
	}
	if c.AS != 0 {
		protocols = append(protocols, bgpTree(l, c))
	}
	setList(instance, "protocols", "protocol", protocols)
	if c.Redistribute {
		setList(instance, "table-connections", "table-connection", []any{redistribution("IPV4"), redistribution("IPV6")})
	}
	root := tree{}
	setList(root, "openconfig-interfaces:interfaces", "interface", each(r.Node.Ports, interfaceTree))
	setList(root, "openconfig-network-instance:network-instances", "network-instance", []any{instance})
	l.Check(mergeYAML(root, c.Extra.Nosd))
	text, err := json.MarshalIndent(root, "", "  ")
	l.Check(err)
	return text
}

// entry makes a list entry, whose keys OpenConfig repeats beside its config.
func entry(config tree, keys ...string) tree {
	e := tree{"config": config}
	for _, key := range keys {
		e[key] = config[key]
	}
	return e
}

func setList(parent tree, container, list string, entries []any) {
	if len(entries) > 0 {
		parent[container] = tree{list: entries}
	}
}

func each[T any](items []T, toTree func(T) tree) []any {
	entries := make([]any, len(items))
	for i, item := range items {
		entries[i] = toTree(item)
	}
	return entries
}

func interfaceTree(p *lab.Port) tree {
	addresses := map[string][]any{}
	for _, a := range p.Addrs {
		f := family(a.Addr())
		addresses[f] = append(addresses[f], entry(tree{"ip": a.Addr().String(), "prefix-length": a.Bits()}, "ip"))
	}
	sub := entry(tree{"index": 0}, "index")
	for f, list := range addresses {
		sub["openconfig-if-ip:"+f] = tree{"addresses": tree{"address": list}}
	}
	e := entry(tree{"name": p.Name, "type": "iana-if-type:ethernetCsmacd", "enabled": true}, "name")
	setList(e, "subinterfaces", "subinterface", []any{sub})
	return e
}

func protocol(name string) tree {
	return entry(tree{"identifier": "openconfig-policy-types:" + name, "name": name}, "identifier", "name")
}

func staticTree(routes []Static) tree {
	p := protocol("STATIC")
	setList(p, "static-routes", "static", each(routes, func(s Static) tree {
		var hops []any
		for i, via := range s.Via {
			hops = append(hops, entry(tree{"index": fmt.Sprint(i), "next-hop": via.String(), "recurse": s.Recursive}, "index"))
		}
		if hops == nil {
			hops = []any{entry(tree{"index": "0", "next-hop": "openconfig-local-routing:DROP"}, "index")}
		}
		e := entry(tree{"prefix": s.Prefix.String()}, "prefix")
		setList(e, "next-hops", "next-hop", hops)
		return e
	}))
	return p
}

func redistribution(addressFamily string) tree {
	return entry(tree{
		"src-protocol":          "openconfig-policy-types:STATIC",
		"dst-protocol":          "openconfig-policy-types:BGP",
		"address-family":        "openconfig-types:" + addressFamily,
		"default-import-policy": "ACCEPT_ROUTE",
	}, "src-protocol", "dst-protocol", "address-family")
}

func bgpTree(l *lab.Lab, c Config) tree {
	bgp := tree{"global": entry(tree{"as": c.AS, "router-id": c.ID.String()})}
	setList(bgp, "neighbors", "neighbor", each(c.Neighbors, func(n Neighbor) tree {
		e := neighborTree(n)
		l.Check(mergeYAML(e, n.Extra.Nosd))
		return e
	}))
	p := protocol("BGP")
	p["bgp"] = bgp
	return p
}

func neighborTree(n Neighbor) tree {
	export := "REJECT_ROUTE"
	if n.Export {
		export = "ACCEPT_ROUTE"
	}
	e := entry(tree{"neighbor-address": n.Addr.String(), "peer-as": n.AS}, "neighbor-address")
	setList(e, "afi-safis", "afi-safi", each(n.Families(), func(f string) tree {
		name := "openconfig-bgp-types:" + strings.ToUpper(f) + "_UNICAST"
		afi := entry(tree{"afi-safi-name": name, "enabled": true}, "afi-safi-name")
		afi["apply-policy"] = entry(tree{"default-import-policy": "ACCEPT_ROUTE", "default-export-policy": export})
		return afi
	}))
	e["transport"] = entry(tree{"passive-mode": n.Passive})
	e["graceful-restart"] = entry(tree{"enabled": n.GracefulRestart})
	if interval := n.BFD.Microseconds(); interval > 0 {
		e["enable-bfd"] = entry(tree{
			"enabled": true, "detection-multiplier": 3,
			"desired-minimum-tx-interval": interval, "required-minimum-receive": interval,
		})
	}
	return e
}

func mergeYAML(into tree, text string) error {
	for documents := yaml.NewDecoder(strings.NewReader(text)); ; {
		var extra tree
		if err := documents.Decode(&extra); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("extra configuration for nosd: %w", err)
		}
		merge(into, extra)
	}
}

// merge lays extra over base, and returns the result. Names match with or
// without their module.
func merge(base, extra any) any {
	switch b := base.(type) {
	case tree:
		if e, ok := extra.(tree); ok {
			for name, value := range e {
				for existing := range b {
					if bare(existing) == bare(name) {
						name = existing
					}
				}
				b[name] = merge(b[name], value)
			}
			return b
		}
	case []any:
		if e, ok := extra.([]any); ok {
			for _, item := range e {
				if i := slices.IndexFunc(b, func(old any) bool { return sameKeys(old, item) }); i >= 0 {
					b[i] = merge(b[i], item)
				} else {
					b = append(b, item)
				}
			}
			return b
		}
	}
	return extra
}

// sameKeys tells whether two list entries are one. In OpenConfig the keys are
// an entry's only leaves.
func sameKeys(a, b any) bool {
	x, isTree := a.(tree)
	y, alsoTree := b.(tree)
	for name, value := range x {
		if _, container := value.(tree); !container && bare(fmt.Sprint(value)) != bare(fmt.Sprint(y[name])) {
			return false
		}
	}
	return isTree && alsoTree
}

// bare strips the module from a name or an identity.
func bare(name string) string {
	if module, rest, ok := strings.Cut(name, ":"); ok && (module == "nosd" || strings.Contains(module, "-")) {
		return rest
	}
	return name
}
