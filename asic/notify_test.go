package asic_test

import (
	"encoding/hex"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/asic"
)

func TestNotificationFrame(t *testing.T) {
	n := asic.Notification{Origin: 3, Sequence: 0x01020304}
	n.Down.Add(1)
	n.Down.Add(255)
	want := "ffffffffffff026e6f73640388b6" + "01010303ff000000" + "01020304" + "40" + strings.Repeat("00", 30) + "01" + "0000"
	if got := hex.EncodeToString(n.Frame()); got != want {
		t.Errorf("frame is\n%s, want\n%s", got, want)
	}
	if got := n.Down.List(); !slices.Equal(got, []asic.RouterID{1, 255}) {
		t.Errorf("down: %v", got)
	}
}

func TestNewerAcrossTheWrap(t *testing.T) {
	if !asic.Newer(0, math.MaxUint32) || asic.Newer(math.MaxUint32, 0) || asic.Newer(7, 7) {
		t.Error("0 must follow the highest number, and nothing itself")
	}
}

func FuzzParseNotification(f *testing.F) {
	f.Add(asic.Notification{Origin: 1, Sequence: 9}.Frame())
	f.Fuzz(func(t *testing.T, frame []byte) {
		n, _, err := asic.ParseNotification(frame)
		if err != nil {
			return
		}
		if again, sender, err := asic.ParseNotification(n.Frame()); err != nil || again != n || sender != n.Origin {
			t.Errorf("%+v comes back as %+v from %d: %v", n, again, sender, err)
		}
	})
}
