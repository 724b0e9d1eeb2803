package state

import (
	"cmp"
	"fmt"

	"github.com/nosd-router/nosd/bfd"
	"github.com/nosd-router/nosd/config/model"
)

var bfdStates = map[bfd.State]model.E_Bfd_BfdSessionState{
	bfd.AdminDown: model.Bfd_BfdSessionState_ADMIN_DOWN,
	bfd.Down:      model.Bfd_BfdSessionState_DOWN,
	bfd.Init:      model.Bfd_BfdSessionState_INIT,
	bfd.Up:        model.Bfd_BfdSessionState_UP,
}

var bfdDiagnostics = map[bfd.Diagnostic]model.E_Bfd_BfdDiagnosticCode{
	bfd.DiagNone:                        model.Bfd_BfdDiagnosticCode_NO_DIAGNOSTIC,
	bfd.DiagDetectionTimeExpired:        model.Bfd_BfdDiagnosticCode_DETECTION_TIMEOUT,
	bfd.DiagEchoFailed:                  model.Bfd_BfdDiagnosticCode_ECHO_FAILED,
	bfd.DiagNeighborDown:                model.Bfd_BfdDiagnosticCode_NEIGHBOR_DOWN,
	bfd.DiagForwardingReset:             model.Bfd_BfdDiagnosticCode_FORWARDING_RESET,
	bfd.DiagPathDown:                    model.Bfd_BfdDiagnosticCode_PATH_DOWN,
	bfd.DiagConcatenatedPathDown:        model.Bfd_BfdDiagnosticCode_CONCATENATED_PATH_DOWN,
	bfd.DiagAdminDown:                   model.Bfd_BfdDiagnosticCode_ADMIN_DOWN,
	bfd.DiagReverseConcatenatedPathDown: model.Bfd_BfdDiagnosticCode_REVERSE_CONCATENATED_PATH_DOWN,
}

func (e *Exporter) fillBFD(d *model.Device) {
	for _, s := range e.core.BFD.Sessions() {
		p := d.GetOrCreateBfd().GetOrCreateInterface(e.interfaceOf(s.Key)).GetOrCreatePeer(fmt.Sprint(s.Discriminator))
		p.RemoteAddress, p.RemoteDiscriminator = new(s.Peer.WithZone("").String()), new(fmt.Sprint(s.RemoteDiscriminator))
		if s.Local.IsValid() {
			p.LocalAddress = new(s.Local.String())
		}
		p.SessionState, p.RemoteSessionState = bfdStates[s.State], bfdStates[s.RemoteState]
		p.LocalDiagnosticCode, p.RemoteDiagnosticCode = bfdDiagnostics[s.Diagnostic], bfdDiagnostics[s.RemoteDiagnostic]
		p.LastFailureTime, p.FailureTransitions, p.UpTransitions = model.Time(s.LastFailure), &s.Failures, &s.UpTransitions
		p.RemoteMinimumReceiveInterval = new(uint32(s.RemoteRxInterval.Microseconds()))
		p.RemoteControlPlaneIndependent = &s.RemoteControlPlaneIndependent
		p.TxInterval, p.DetectionTime = new(uint32(s.TxInterval.Microseconds())), new(uint64(s.DetectionTime.Microseconds()))
		p.Async = &model.Bfd_Interface_Peer_Async{TransmittedPackets: &s.Sent, ReceivedPackets: &s.Received}
	}
}

// interfaceOf names the entry of /bfd/interfaces under which a session is listed.
func (e *Exporter) interfaceOf(key bfd.Key) string {
	if key.Multihop {
		return "multihop"
	}
	port, _ := e.core.Ports.Snapshot().Facing(key.Peer)
	return cmp.Or(key.Interface, port.Name, "none")
}
