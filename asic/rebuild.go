package asic

// Rebuilder is implemented by a device that, when it cannot adopt the data plane
// that it finds, lets that one forward while the new tables are filled.
type Rebuilder interface {
	// Rebuilding tells whether the old data plane still carries the traffic.
	Rebuilding() bool
	// Switch hands the traffic to the new tables. The caller makes it once they
	// are complete. It does nothing unless the device is rebuilding.
	Switch() error
}
