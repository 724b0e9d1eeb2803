package nosd

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// lockStateDir makes the state folder if need be, and claims it. The kernel ends
// the claim with the process, however that ends.
func lockStateDir(dir string) (unlock func(), err error) {
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return nil, fmt.Errorf("state folder: %w", err)
	}
	folder, err := os.Open(dir)
	if err != nil {
		return nil, fmt.Errorf("state folder: %w", err)
	}
	unlock = func() { _ = folder.Close() } // nothing was written to it
	err = unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if err == nil {
		return unlock, nil
	}
	unlock()
	if errors.Is(err, unix.EWOULDBLOCK) {
		return nil, fmt.Errorf("another nosd is running with the state folder %s", dir)
	}
	return nil, fmt.Errorf("lock the state folder %s: %w", dir, err)
}
