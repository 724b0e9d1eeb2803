package xdp

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/internal/hostpath"
	"github.com/nosd-router/nosd/internal/slowpath"
)

var problems = map[bpfExceptionKind]slowpath.Problem{
	bpfExceptionKindEXCEPTION_TTL:      slowpath.TimeExceeded,
	bpfExceptionKindEXCEPTION_NO_ROUTE: slowpath.NoRoute,
	bpfExceptionKindEXCEPTION_TOO_BIG:  slowpath.TooBig,
}

// handleException answers or fragments a packet. The kernel could do neither,
// as it does not know the route.
func (k *kernel) handleException(record []byte) {
	e := decode[bpfException](record)
	packet := record[binary.Size(e):]
	var err error
	if problem, ok := problems[bpfExceptionKind(e.Kind)]; !ok {
		header := binary.BigEndian.AppendUint16(make([]byte, ethernetHeaderLen-2), unix.ETH_P_IP)
		for _, fragment := range slowpath.Fragment(packet, int(e.Mtu)) {
			err = errors.Join(err, k.d.inject(0, append(header, fragment...)))
		}
	} else if message := slowpath.Error(problem, packet, int(e.Mtu)); message != nil {
		sender := slowpath.Source(packet)
		err = k.icmp.Send(message, hostpath.AddressFacing(k.d.ports.Load().byID[asic.PortID(e.Port)], sender), sender)
	}
	if err != nil {
		k.d.log.Debug("the slow path lost a packet", "error", err)
	}
}
