package model

// DefaultInstance returns the default network instance, or nil. A valid
// configuration has no other.
func (t *Device) DefaultInstance() *NetworkInstance {
	if t != nil {
		for _, instance := range t.NetworkInstance {
			return instance
		}
	}
	return nil
}

// EnabledProtocol returns the protocol of a kind, or nil if it is absent or
// disabled. A valid configuration has at most one of each kind.
func (t *Device) EnabledProtocol(kind E_PolicyTypes_INSTALL_PROTOCOL_TYPE) *NetworkInstance_Protocol {
	if instance := t.DefaultInstance(); instance != nil {
		for key, protocol := range instance.Protocol {
			if key.Identifier == kind && (protocol.Enabled == nil || *protocol.Enabled) {
				return protocol
			}
		}
	}
	return nil
}
