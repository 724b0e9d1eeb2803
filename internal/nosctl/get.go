package nosctl

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/value"
	"github.com/openconfig/ygot/ygot"
	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/tree"
)

func init() { register("", get) }

func get(a *app) *cobra.Command {
	dataType := "all"
	cmd := &cobra.Command{
		Use:   "get PATH...",
		Short: "Print the configuration and state at some paths",
		Long: `Print each leaf under some paths, which may have wildcards. With --json, print an
object that has the RFC 7951 value of each path that matched.`,
		Example:           "  nosctl get '/interfaces/interface[name=*]/state/counters'",
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: completePath,
		RunE: func(cmd *cobra.Command, paths []string) error {
			number, ok := gpb.GetRequest_DataType_value[strings.ToUpper(dataType)]
			if !ok {
				return usageError("--type is all, config, state or operational, not %q", dataType)
			}
			encoding := gpb.Encoding_PROTO
			if a.json {
				encoding = gpb.Encoding_JSON_IETF
			}
			notifications, err := a.get(cmd, gpb.GetRequest_DataType(number), encoding, paths...)
			if err != nil {
				return err
			}
			return a.reportValues(cmd, notifications)
		},
	}
	cmd.Flags().StringVar(&dataType, "type", dataType, "all, config, state or operational")
	return cmd
}

func (a *app) get(cmd *cobra.Command, dataType gpb.GetRequest_DataType, encoding gpb.Encoding, paths ...string) (notifications []*gpb.Notification, err error) {
	request := &gpb.GetRequest{Type: dataType, Encoding: encoding}
	for _, text := range paths {
		path, err := client.Path(text)
		if err != nil {
			return nil, usageError("%w", err)
		}
		request.Path = append(request.Path, path)
	}
	err = a.call(cmd, func(ctx context.Context, c *client.Client) error {
		reply, err := c.GNMI.Get(ctx, request)
		notifications = reply.GetNotification()
		return err
	})
	return notifications, err
}

func (a *app) reportValues(cmd *cobra.Command, notifications []*gpb.Notification) error {
	values := map[string]json.RawMessage{}
	for _, n := range notifications {
		if !a.json {
			if err := a.reportLeaves(cmd, n); err != nil {
				return err
			}
		}
		for _, update := range n.GetUpdate() {
			values[pathText(n, update.GetPath())] = update.GetVal().GetJsonIetfVal()
		}
	}
	return a.report(cmd, values, func(*page) {})
}

type leafRow struct {
	Time    time.Time `json:"time"`
	Path    string    `json:"path"`
	Value   any       `json:"value,omitempty"`
	Deleted bool      `json:"deleted,omitempty"`
}

// reportLeaves prints a notification whose encoding is PROTO.
func (a *app) reportLeaves(cmd *cobra.Command, n *gpb.Notification) error {
	var rows []leafRow
	when := time.Unix(0, n.GetTimestamp())
	for _, path := range n.GetDelete() {
		rows = append(rows, leafRow{Time: when, Path: pathText(n, path), Deleted: true})
	}
	for _, update := range n.GetUpdate() {
		scalar, err := value.ToScalar(update.GetVal())
		if err != nil {
			return err
		}
		rows = append(rows, leafRow{Time: when, Path: pathText(n, update.GetPath()), Value: scalar})
	}
	for _, row := range rows {
		if err := a.reportItem(cmd, row, row.write); err != nil {
			return err
		}
	}
	return nil
}

func (r leafRow) write(p *page) {
	if r.Deleted {
		p.line("%s is gone", r.Path)
	} else {
		p.line("%s: %v", r.Path, r.Value)
	}
}

func pathText(n *gpb.Notification, path *gpb.Path) string {
	// It fails only for an element without a name, which the daemon does not send.
	text, _ := ygot.PathToString(&gpb.Path{Elem: slices.Concat(n.GetPrefix().GetElem(), path.GetElem())})
	return text
}

// completePath offers the next element of a path, from the schema.
func completePath(_ *cobra.Command, _ []string, typed string) (offers []string, _ cobra.ShellCompDirective) {
	parent := typed[:strings.LastIndex(typed, "/")+1]
	if parent == "" {
		parent = "/"
	}
	paths, err := tree.Parse(parent)
	if err != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	for _, child := range paths[0].Schema().Children {
		if offer := parent + child.Name; strings.HasPrefix(offer, typed) {
			offers = append(offers, offer)
		}
	}
	return offers, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
}
