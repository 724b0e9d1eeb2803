package nosd_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/nosd-router/nosd/asic"
	"github.com/nosd-router/nosd/asic/fake"
	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/gnmi"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/lab/labtest"
	"github.com/nosd-router/nosd/internal/testenv"
	"github.com/nosd-router/nosd/nosd"
)

func staticRoute(nextHop string) string {
	return fmt.Sprintf(`
interfaces: {interface: [{name: eth0, config: {name: eth0, type: ethernetCsmacd}}]}
network-instances:
  network-instance:
    - name: DEFAULT
      config: {name: DEFAULT, type: DEFAULT_INSTANCE}
      protocols:
        protocol:
          - identifier: STATIC
            name: STATIC
            config: {identifier: STATIC, name: STATIC}
            static-routes:
              static:
                - prefix: 10.0.0.0/8
                  config: {prefix: 10.0.0.0/8}
                  next-hops: {next-hop: [{index: a, %s}]}
`, nextHop)
}

func fakeBackend(device *fake.Device) []nosd.Backend {
	return []nosd.Backend{{Name: "linux", Open: func(context.Context, *model.Device, string, *slog.Logger) (asic.Device, error) {
		return device, nil
	}}}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got the error %v, want one with %q", err, want)
	}
}

func TestCheckNamesThePlaceAndTheCause(t *testing.T) {
	const pathVector = "features: {pathvector: {config: {enabled: true}%s}, core: {config: {router: %d}}}"
	for text, want := range map[string]string{
		staticRoute("config: {index: a, next-hop: 224.0.0.1}"):                    "next-hop[index=a]",
		staticRoute("config: {index: a, next-hop: DROP, recurse: true}"):          "next-hop[index=a]",
		"arbiter: {config: {hold-down: 9000, max-hold-down: 10}}":                 "hold-down",
		"data-plane: {config: {backend: tofino}}":                                 "/data-plane",
		"features: {pathvector: {config: {enabled: true}}}":                       "needs this router's number",
		fmt.Sprintf(pathVector, "", 65):                                           "up to 64",
		fmt.Sprintf(pathVector, ", exits: {exit: ["+exit(1)+", "+exit(2)+"]}", 1): "exit[id=2]: 10.0.0.0/8 is already at exits/exit[id=1]",
	} {
		device, err := config.Parse([]byte(text))
		if err == nil {
			err = nosd.Check(device, fakeBackend(nil))
		}
		wantError(t, err, want)
	}
}

func exit(id int) string {
	return fmt.Sprintf("{id: %[1]d, config: {id: %[1]d, prefix: 10.0.0.0/8}}", id)
}

func TestDaemonOnADataPlaneThatForgets(t *testing.T) {
	l := labtest.New(t)
	node := l.Host("router")
	link := l.Connect(node, l.Host("neighbor"), "192.168.0.0/24")
	device := fake.New(fake.Options{})
	opts := nosd.Options{Backends: fakeBackend(device), Management: gnmi.Options{
		StateDir: t.TempDir(), Logger: slog.New(slog.DiscardHandler),
		ConfigFile: node.WriteFile("nosd.yaml", []byte(staticRoute("config: {index: a, next-hop: 192.168.0.2}"))),
	}}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	done := make(chan error, 1)
	go func() { done <- node.Do(func() error { return nosd.Run(ctx, opts) }) }()
	forwards := func() error {
		if hops := device.Resolve(netip.MustParseAddr("10.0.0.1")); len(hops) != 1 || hops[0].MAC != asic.MAC(link.B.MAC) {
			return fmt.Errorf("the next hops are %v", hops)
		}
		return nil
	}
	testenv.Eventually(t, forwards)
	device.Wipe()
	testenv.Eventually(t, forwards)

	l.Check(node.Do(func() error {
		for _, family := range []string{"tcp", "tcp6"} {
			sockets, err := os.ReadFile("/proc/thread-self/net/" + family)
			if err != nil || strings.Contains(string(sockets), ":00B3 ") {
				return fmt.Errorf("without BGP, port 179 is open (%w):\n%s", err, sockets)
			}
		}
		return nil
	}))
	wantError(t, nosd.Run(ctx, opts), "another nosd is running")
	wantError(t, nosd.Reset(opts.Management.StateDir, opts.Backends), "another nosd is running")

	c, err := client.New(client.Options{StateDir: opts.Management.StateDir})
	l.Check(err)
	defer c.Close()
	l.Check(c.Replace(ctx, "/data-plane/config/backend", []byte(`"linux"`)))
	wantError(t, c.Replace(ctx, "/data-plane/config/backend", []byte(`"tofino"`)), "restart nosd")
	wantError(t, c.Replace(ctx, "/features", []byte(`{"core": {"config": {"router": 1}}, "pathvector": {"config": {"enabled": true}}}`)), "not supported")

	stop()
	l.Check(<-done)
	l.Check(forwards())
	l.Check(nosd.Reset(opts.Management.StateDir, opts.Backends))
}
