package bfd

import (
	"net/netip"
	"time"
)

// transport opens the endpoints through which a server reaches its peers. No
// method of it or of its endpoints blocks.
type transport interface {
	// listen opens a port, and calls wake from any goroutine after a datagram
	// has arrived there.
	listen(p port, wake func()) (listener, error)
	// dial opens the sending side of the session with the canonical key k.
	dial(k Key) (sender, error)
}

// port is one of the four well-known endpoints.
type port struct{ ipv6, multihop bool }

func (k Key) port() port { return port{ipv6: k.Peer.Is6(), multihop: k.Multihop} }

func (p port) number() int {
	if p.multihop {
		return multihopPort
	}
	return singleHopPort
}

type listener interface {
	// receive fills d with the next datagram, if one is waiting. The payload is
	// valid until the next call.
	receive(d *datagram) bool
	close()
}

type sender interface {
	send(payload []byte) error
	// ifindex is the index of the session's interface, or 0 while there is none.
	ifindex() int
	close()
}

type datagram struct {
	payload             []byte
	source, destination netip.Addr
	ifindex             int
	ttl                 uint8
	arrived             time.Time
}
