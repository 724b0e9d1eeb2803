package wire

import (
	"math"
	"net/netip"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// asTrans stands for a four-byte AS number in a two-byte field (RFC 6793).
const asTrans = 23456

// MaxRestartTime is the most that the graceful restart capability can say.
const MaxRestartTime = 4095 * time.Second

// Open is an OPEN message with the capabilities that we know.
type Open struct {
	AS       uint32
	HoldTime time.Duration
	ID       netip.Addr

	// Multiprotocol is false if the OPEN lists no family, and so means IPv4.
	Multiprotocol bool
	FourByteAS    bool
	RouteRefresh  bool
	Families      [Families]OpenFamily

	GracefulRestart bool
	// Restarted is the Restart State bit.
	Restarted   bool
	RestartTime time.Duration
}

// OpenFamily is what an OPEN says about one family.
type OpenFamily struct {
	Enabled bool
	// ReceivePaths and SendPaths are the ADD-PATH modes.
	ReceivePaths, SendPaths bool
	// Restartable asks that routes be kept during a graceful restart, and
	// Forwarding says that they stayed usable through the last one.
	Restartable, Forwarding bool
}

// Marshal returns the whole message.
func (o *Open) Marshal() ([]byte, error) {
	var options []gobgp.OptionParameterInterface
	if capabilities := o.capabilities(); len(capabilities) > 0 {
		options = append(options, gobgp.NewOptionParameterCapability(capabilities))
	}
	return gobgp.NewBGPOpenMessage(twoByteAS(o.AS), uint16(o.HoldTime/time.Second), o.ID.String(), options).Serialize()
}

func twoByteAS(as uint32) uint16 {
	if as > math.MaxUint16 {
		return asTrans
	}
	return uint16(as)
}

func (o *Open) capabilities() (all []gobgp.ParameterCapabilityInterface) {
	var restart []*gobgp.CapGracefulRestartTuple
	var addPath []*gobgp.CapAddPathTuple
	for f, family := range o.Families {
		if !family.Enabled {
			continue
		}
		rf := gobgp.AfiSafiToRouteFamily(Family(f).afi(), safiUnicast)
		all = append(all, gobgp.NewCapMultiProtocol(rf))
		if family.Restartable {
			restart = append(restart, gobgp.NewCapGracefulRestartTuple(rf, family.Forwarding))
		}
		if mode := family.addPathMode(); mode != gobgp.BGP_ADD_PATH_NONE {
			addPath = append(addPath, gobgp.NewCapAddPathTuple(rf, mode))
		}
	}
	if o.RouteRefresh {
		all = append(all, gobgp.NewCapRouteRefresh())
	}
	if o.GracefulRestart {
		all = append(all, gobgp.NewCapGracefulRestart(o.Restarted, false, uint16(o.RestartTime/time.Second), restart))
	}
	if o.FourByteAS {
		all = append(all, gobgp.NewCapFourOctetASNumber(o.AS))
	}
	if len(addPath) > 0 {
		all = append(all, gobgp.NewCapAddPath(addPath))
	}
	return all
}

func (f OpenFamily) addPathMode() (mode gobgp.BGPAddPathMode) {
	if f.ReceivePaths {
		mode |= gobgp.BGP_ADD_PATH_RECEIVE
	}
	if f.SendPaths {
		mode |= gobgp.BGP_ADD_PATH_SEND
	}
	return mode
}

// ParseOpen reads and checks the body of an OPEN (RFC 4271, section 6.2). An
// error is a *Notification.
func ParseOpen(body []byte) (o *Open, err error) {
	defer func() {
		// GoBGP v3 gets no more fixes, and it trusts some lengths.
		if cause := recover(); cause != nil {
			o, err = nil, MalformedOpen.Because("%v", cause)
		}
	}()
	if body[0] != 4 {
		return nil, UnsupportedVersion.With([]byte{0, 4})
	}
	var m gobgp.BGPOpen
	if err := m.DecodeFromBytes(body); err != nil {
		return nil, MalformedOpen.Because("%v", err)
	}
	o = &Open{AS: uint32(m.MyAS), HoldTime: time.Duration(m.HoldTime) * time.Second, ID: netip.AddrFrom4([4]byte(m.ID))}
	switch {
	case m.HoldTime == 1 || m.HoldTime == 2:
		return nil, UnacceptableHoldTime.Because("%v", o.HoldTime)
	case o.ID.IsUnspecified():
		return nil, BadIdentifier.Because("%v", o.ID)
	}
	// GoBGP has checked the lengths of the parameters.
	for options := body[10:][:m.OptParamLen]; len(options) > 0; options = options[2+int(options[1]):] {
		if options[0] != gobgp.BGP_OPT_CAPABILITY {
			return nil, UnsupportedParameter.With(nil)
		}
		if err := o.readCapabilities(options[2:][:options[1]]); err != nil {
			return nil, err
		}
	}
	if !o.Multiprotocol {
		o.Families[IPv4].Enabled = true
	}
	return o, nil
}

// readCapabilities decodes one capability at a time. Given the list, GoBGP stops
// without a word at the first that it dislikes, even one that we have no use for.
func (o *Open) readCapabilities(list []byte) error {
	for len(list) > 0 {
		if len(list) < 2 || len(list) < 2+int(list[1]) {
			return MalformedOpen.Because("capability %d is cut short", list[0])
		}
		size := 2 + int(list[1])
		if c, err := gobgp.DecodeCapability(list[:size:size]); err == nil {
			o.learn(c)
		}
		list = list[size:]
	}
	return nil
}

func (o *Open) learn(c gobgp.ParameterCapabilityInterface) {
	const restartedBit, forwardingBit = 0x08, 0x80
	switch c := c.(type) {
	case *gobgp.CapMultiProtocol:
		o.Multiprotocol = true
		o.family(gobgp.RouteFamilyToAfiSafi(c.CapValue)).Enabled = true
	case *gobgp.CapRouteRefresh:
		o.RouteRefresh = true
	case *gobgp.CapFourOctetASNumber:
		o.FourByteAS, o.AS = true, c.CapValue
	case *gobgp.CapGracefulRestart:
		o.GracefulRestart, o.Restarted = true, c.Flags&restartedBit != 0
		o.RestartTime = time.Duration(c.Time) * time.Second
		for _, t := range c.Tuples {
			f := o.family(t.AFI, t.SAFI)
			f.Restartable, f.Forwarding = true, t.Flags&forwardingBit != 0
		}
	case *gobgp.CapAddPath:
		for _, t := range c.Tuples {
			f := o.family(gobgp.RouteFamilyToAfiSafi(t.RouteFamily))
			f.ReceivePaths = t.Mode == gobgp.BGP_ADD_PATH_RECEIVE || t.Mode == gobgp.BGP_ADD_PATH_BOTH
			f.SendPaths = t.Mode == gobgp.BGP_ADD_PATH_SEND || t.Mode == gobgp.BGP_ADD_PATH_BOTH
		}
	}
}

// family returns a throwaway value for a family that we do not know.
func (o *Open) family(afi uint16, safi uint8) *OpenFamily {
	if f, ok := familyFrom(afi, safi); ok {
		return &o.Families[f]
	}
	return new(OpenFamily)
}

// A Dialect is how UPDATEs are written in one direction of a session. The zero
// Dialect has four-byte AS numbers and no path identifiers, over iBGP.
type Dialect struct {
	TwoByteAS bool
	External  bool
	AddPath   [Families]bool
}

// Negotiate returns the dialect in which from writes to to.
func Negotiate(from, to *Open) Dialect {
	d := Dialect{TwoByteAS: !from.FourByteAS || !to.FourByteAS, External: from.AS != to.AS}
	for f := range Families {
		d.AddPath[f] = from.Families[f].SendPaths && to.Families[f].ReceivePaths
	}
	return d
}
