package nosctl

import (
	"strings"
	"testing"

	"github.com/nosd-router/nosd/config/model"
)

func TestRouteFromBeforeARestartIsListedAsStale(t *testing.T) {
	afts := &model.NetworkInstance_Afts{}
	afts.GetOrCreateIpv4Entry("192.0.2.0/24")
	var p page
	routeRows(afts, afts)[0].write(&p)
	if got := p.text.String(); !strings.HasSuffix(got, " stale\n") {
		t.Errorf("got %q", got)
	}
}
