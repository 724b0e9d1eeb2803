package interop_test

import (
	"net"
	"sync"
	"testing"

	"github.com/osrg/gobgp/v3/pkg/packet/rtr"

	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/lab/router"
	"github.com/nosd-router/nosd/internal/lab/table"
	"github.com/nosd-router/nosd/internal/lab/topo"
	"github.com/nosd-router/nosd/internal/lab/upstream"
	"github.com/nosd-router/nosd/lab"
)

// A cache serves records over version 0 of RTR, and all of them every time.
type cache struct {
	mu      sync.Mutex
	records []rtr.RTRMessage
	serial  uint32
	clients []net.Conn
}

func (c *cache) serve(l net.Listener) {
	for {
		conn, err := l.Accept()
		if err != nil {
			return
		}
		go c.answer(conn)
	}
}

func (c *cache) answer(conn net.Conn) {
	defer func() { _ = conn.Close() }()
	for query := make([]byte, 256); ; {
		if _, err := conn.Read(query); err != nil {
			return
		}
		c.mu.Lock()
		if query[1] == rtr.RTR_SERIAL_QUERY {
			send(conn, rtr.NewRTRCacheReset())
		} else {
			send(conn, rtr.NewRTRCacheResponse(1))
			send(conn, c.records...)
			send(conn, rtr.NewRTREndOfData(1, c.serial))
			c.clients = append(c.clients, conn)
		}
		c.mu.Unlock()
	}
}

func send(conn net.Conn, messages ...rtr.RTRMessage) {
	for _, m := range messages {
		b, _ := m.Serialize()
		_, _ = conn.Write(b) // a client that has gone will connect again
	}
}

// allow replaces the records with one for 10.2.0.0/16, up to /24.
func (c *cache) allow(as uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.records, c.serial = []rtr.RTRMessage{rtr.NewRTRIPPrefix(net.IP{10, 2, 0, 0}, 16, 24, as, rtr.ANNOUNCEMENT)}, c.serial+1
	for _, conn := range c.clients {
		send(conn, rtr.NewRTRSerialNotify(1, c.serial))
	}
}

// With one cache and one upstream's routes, nosd must drop what BIRD drops.
func TestOriginValidationBesideBIRD(t *testing.T) {
	const valid, tooLong, otherOrigin, unknown = "10.2.0.0/24", "10.2.1.0/25", "10.2.2.0/24", "10.3.0.0/24"
	t.Parallel()
	l, c := labtest.New(t), new(cache)
	c.allow(64500)
	routes := append(table.Each(lab.Prefixes(valid, tooLong, unknown), 64500), table.Each(lab.Prefixes(otherOrigin), 64501)...)
	var routers []*router.Router
	for _, kind := range []router.Kind{labtest.Nosd(t), labtest.BIRD(t)} {
		link := topo.Connect(l.Host(kind.Name), l.Host(kind.Name+"-upstream"), 1)
		go c.serve(link.B.Node.Listen("tcp", "192.168.1.2:323"))
		upstream.Start(link.B, upstream.Config{AS: 65001, Table: routes})
		routers = append(routers, kind.Start(link.A.Node, router.Config{AS: 65000, Extra: router.Extra{
			Nosd: inBGP(`global: {rpki-caches: {rpki-cache: [{address: 192.168.1.2, config: {address: 192.168.1.2}}]}},
				neighbors: {neighbor: [{neighbor-address: 192.168.1.2, config: {neighbor-address: 192.168.1.2, peer-as: 65001},
					apply-policy: {config: {import-policy: [rov], default-import-policy: ACCEPT_ROUTE}}}]}`) +
				policy("rov", "conditions: {bgp-conditions: {match-origin-validity: {config: {validity: INVALID}}}}, "+rejected),
			BIRD: "roa4 table roas;\nprotocol rpki { roa4 { table roas; }; remote 192.168.1.2; retry keep 1; }\n" + birdSession("up",
				"local as 65000; neighbor 192.168.1.2 as 65001; ipv4 { import table on; import where roa_check(roas) != ROA_INVALID; export none; };"),
		}}))
	}
	nosd, bird := routers[0], routers[1]
	accepts := func(want map[string]string) {
		for prefix, status := range want {
			hasRoute(nosd, prefix, status)
			if status == "rejected,rpki-invalid" {
				lacksRoute(bird, prefix)
			} else {
				hasRoute(bird, prefix, "65001")
			}
		}
	}
	accepts(map[string]string{valid: "best,rpki-valid", tooLong: "rejected,rpki-invalid", otherOrigin: "rejected,rpki-invalid", unknown: "best,rpki-not-found"})
	c.allow(64501)
	accepts(map[string]string{valid: "rejected,rpki-invalid", otherOrigin: "best,rpki-valid"})
	shows(nosd, "show bgp rpki", `192.168.1.2 +323 +true +1 +2`)
	shows(nosd, session, "Sessions so far +1\n")
}
