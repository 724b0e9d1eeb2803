package nosctl

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/client"
)

func init() { register("", watch) }

func watch(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "watch [PATH...]",
		Short: "Print events as they happen",
		Long: `Print reroutes, alarms, commits, and changes of links, BGP sessions and BFD
sessions as they happen, until interrupted. Given paths, print every leaf under
them, and then each change. With --json, each line is an object.`,
		ValidArgsFunction: completePath,
		RunE: func(cmd *cobra.Command, paths []string) error {
			err := a.stream(cmd, func(ctx context.Context, c *client.Client) error {
				if len(paths) == 0 {
					return a.watchEvents(ctx, cmd, c)
				}
				return c.Subscribe(ctx, gpb.SubscriptionList_STREAM, paths, func(response *gpb.SubscribeResponse) error {
					return a.reportLeaves(cmd, response.GetUpdate())
				})
			})
			if cmd.Context().Err() != nil {
				return nil // Being interrupted is how a watch ends.
			}
			return err
		},
	}
}

// news is a line of nosctl watch.
type news struct {
	Time time.Time `json:"time"`
	// Kind is "arbiter", "alarm", "commit", "interface", "bgp" or "bfd".
	Kind    string `json:"kind"`
	Subject string `json:"subject"`
	State   string `json:"state"`
	Detail  string `json:"detail,omitempty"`
	// Event is the whole of an arbiter's decision.
	Event *eventRow `json:"event,omitempty"`
}

func (a *app) watchEvents(ctx context.Context, cmd *cobra.Command, c *client.Client) error {
	var known map[string]news
	return c.Watch(ctx, func(d *model.Device) error {
		old := known
		if known = standing(d); old == nil {
			cmd.PrintErrln("Watching. Press Ctrl-C to stop.")
			return nil
		}
		for _, n := range changed(old, known) {
			n.Time = time.Now()
			err := a.reportItem(cmd, n, func(p *page) {
				p.line("%s  %-9s  %s", n.Time.Format("15:04:05.000"), n.Kind, strings.TrimSuffix(n.Subject+" "+n.State+": "+n.Detail, ": "))
			})
			if err != nil {
				return err
			}
		}
		return nil
	}, eventsPath, alarmsPath, "/commits", "/interfaces/interface/state/oper-status", neighborsPath+"/state", bfdPeersPath+"/state")
}

// standing returns how everything that is watched stands, by a name for each.
func standing(d *model.Device) map[string]news {
	all := map[string]news{}
	add := func(id any, n news) { all[fmt.Sprint(n.Kind, " ", id)] = n }
	for _, r := range eventRows(d) {
		detail := strings.TrimSuffix(r.Source+": "+r.Reason+"; "+r.effect(), "; ")
		add(r.ID, news{Kind: "arbiter", Subject: r.Subject, State: r.Action, Detail: detail, Event: &r})
	}
	for _, r := range alarmRows(d) {
		add(r.ID, news{Kind: "alarm", Subject: r.ID, State: r.Severity, Detail: r.Text})
	}
	for _, r := range commitRows(d) {
		add(r.ID, news{Kind: "commit", Subject: fmt.Sprint(r.ID), State: "made", Detail: r.User + ": " + r.Comment})
	}
	for name, in := range d.Interface {
		add(name, news{Kind: "interface", Subject: name, State: word(in.OperStatus)})
	}
	for _, r := range neighborRows(d) {
		add(r.Address, news{Kind: "bgp", Subject: r.Address, State: r.State, Detail: r.note()})
	}
	for _, r := range bfdRows(d) {
		add(r.Peer+r.Interface, news{Kind: "bfd", Subject: r.Peer, State: r.State, Detail: r.Diagnostic})
	}
	return all
}

// changed lists what is new or in another state, and the alarms that are gone.
func changed(old, now map[string]news) []news {
	list := maps.Clone(now)
	for id, n := range old {
		if _, still := now[id]; !still && n.Kind == "alarm" {
			list[id] = news{Kind: n.Kind, Subject: n.Subject, State: "cleared"}
		} else if now[id].State == n.State {
			delete(list, id)
		}
	}
	return slices.DeleteFunc(inOrder(list), func(n news) bool { return n.State == "" })
}
