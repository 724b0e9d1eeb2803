package metrics

import (
	"cmp"
	"slices"
	"strings"

	"github.com/nosd-router/nosd/internal/tree"
)

const (
	port       = "/interfaces/interface/state/"
	forwarding = "/interfaces/interface/subinterfaces/subinterface/forwarding/"
	neighbor   = "/network-instances/network-instance/protocols/protocol/bgp/neighbors/neighbor/"
	prefixes   = neighbor + "afi-safis/afi-safi/state/prefixes/"
	bfdPeer    = "/bfd/interfaces/interface/peers/peer/state/"
	table      = "/data-plane/tables/table/state/"
)

// core returns the metrics that every router has.
func core() []*metric {
	return []*metric{
		define("info", "The version of the daemon.", "/system/state/software-version", present, "software-version"),
		define("last_commit_timestamp_seconds", "When the configuration last changed.", "/system/state/last-configuration-timestamp", seconds),
		define("alarm", "An alarm that is raised.", "/system/alarms/alarm/state/id", present, "severity", "resource"),

		define("interface_admin_up", "Whether the interface is enabled.", port+"admin-status", is("UP")),
		define("interface_up", "Whether the interface has a carrier.", port+"oper-status", is("UP")),
		define("interface_in_packets_total", "Packets received.", port+"counters/in-pkts", number),
		define("interface_in_bytes_total", "Bytes received.", port+"counters/in-octets", number),
		define("interface_in_errors_total", "Packets received with errors.", port+"counters/in-errors", number),
		define("interface_out_packets_total", "Packets sent.", port+"counters/out-pkts", number),
		define("interface_out_bytes_total", "Bytes sent.", port+"counters/out-octets", number),
		define("interface_drops_total", "Packets that the data plane dropped.", forwarding+"drops/drop/state/pkts", number),
		define("interface_punted_packets_total", "Packets handed to the kernel.", forwarding+"state/punted-pkts", number),

		define("bgp_neighbor_enabled", "Whether the neighbor is enabled.", neighbor+"state/enabled", number),
		define("bgp_neighbor_up", "Whether the session is established.", neighbor+"state/session-state", is("ESTABLISHED")),
		define("bgp_neighbor_established_total", "How often the session came up.", neighbor+"state/established-transitions", number),
		define("bgp_prefixes_received", "Prefixes received, before policy.", prefixes+"received-pre-policy", number),
		define("bgp_prefixes_accepted", "Prefixes that policy accepted.", prefixes+"received", number),
		define("bgp_prefixes_sent", "Prefixes advertised.", prefixes+"sent", number),

		define("bfd_session_up", "Whether the session is up.", bfdPeer+"session-state", is("UP"), "remote-address"),
		define("bfd_session_failures_total", "How often the session went down.", bfdPeer+"failure-transitions", number, "remote-address"),

		define("table_used", "Entries in use in a table of the data plane.", table+"used", number),
		define("table_capacity", "The size of a table of the data plane.", table+"capacity", number),
		define("table_waiting", "Routes that the data plane should have and lacks.", table+"waiting", number),

		define("reroute_active", "Whether traffic avoids a subject that has evidence against it.", "/arbiter/reroutes/reroute/state/active", number, "source"),
		define("reroute_unprotected_prefixes", "Prefixes that stayed, for want of a good backup.", "/arbiter/reroutes/reroute/state/unprotected-prefixes", number),
		define("arbiter_events_total", "Decisions of the arbiter.", "/arbiter/totals/total/state/events", number),
	}
}

// counters makes a metric of each counter under a top-level container, so that
// a feature has metrics as soon as it has state. It leaves out those in lists
// of prefixes, which would be too many series.
func counters(top string) (metrics []*metric) {
	tree.Root().Child(top).Each(func(s *tree.Schema) {
		if !s.IsCounter() || s.Kind != tree.Leaf {
			return
		}
		var words, names []string
		for _, step := range s.Path() {
			n := step.Schema
			if n.Kind == tree.List && n.Child("prefix") != nil {
				return
			}
			wrapsList := len(n.Children) == 1 && n.Children[0].Kind == tree.List
			if names = append(names, n.Name); !wrapsList && !slices.Contains([]string{"features", "state", "counters"}, n.Name) {
				words = append(words, snake(n.Name))
			}
		}
		path := "/" + strings.Join(names, "/")
		help := cmp.Or(strings.Join(strings.Fields(s.Entry.Description), " "), "The counter "+path+".")
		metrics = append(metrics, define(strings.Join(words, "_")+"_total", help, path, number))
	})
	return metrics
}
