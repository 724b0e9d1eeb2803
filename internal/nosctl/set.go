package nosctl

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/input"
	"github.com/nosd-router/nosd/internal/tree"
)

func init() { register("", set) }

func set(a *app) *cobra.Command {
	var deletes []string
	var replace bool
	var within time.Duration
	cmd := &cobra.Command{
		Use:   "set [PATH VALUE]...",
		Short: "Change the configuration at some paths, in one transaction",
		Long: `Change the configuration at some paths, in one transaction. The value of a leaf
is taken as it is. That of anything else is JSON or YAML, which is merged in
unless --replace is given. A value of @FILE is read from that file, which keeps
a secret off the command line; @@ stands for a leading @.`,
		Example: `  nosctl set '/interfaces/interface[name=eth1]/config/mtu' 9000
  nosctl set /features/swift/config '{enabled: true, monitor-only: true}'
  nosctl set --delete '/interfaces/interface[name=eth3]' --confirm-within 2m`,
		ValidArgsFunction: completePath,
		RunE: func(cmd *cobra.Command, args []string) error {
			request, err := setRequest(args, deletes, replace)
			if err != nil {
				return err
			}
			return a.commit(cmd, request, within)
		},
	}
	cmd.Flags().StringArrayVar(&deletes, "delete", nil, "delete this `path` first; may be repeated")
	cmd.Flags().BoolVar(&replace, "replace", false, "replace what is at each path, instead of merging")
	addConfirmFlag(cmd, &within)
	return cmd
}

func addConfirmFlag(cmd *cobra.Command, within *time.Duration) {
	cmd.Flags().DurationVar(within, "confirm-within", 0, "undo the change unless 'config confirm' follows within this `time`, such as 2m")
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		if cmd.Flags().Changed("confirm-within") && *within <= 0 {
			return usageError("--confirm-within must be above zero")
		}
		return nil
	}
}

func setRequest(pairs, deletes []string, replace bool) (*gpb.SetRequest, error) {
	if len(pairs)%2 != 0 || len(pairs)+len(deletes) == 0 {
		return nil, usageError("give a value after each path, or --delete")
	}
	request := &gpb.SetRequest{}
	for _, text := range deletes {
		path, err := client.Path(text)
		if err != nil {
			return nil, usageError("%w", err)
		}
		request.Delete = append(request.Delete, path)
	}
	for pair := range slices.Chunk(pairs, 2) {
		update, err := updateOf(pair[0], pair[1])
		if err != nil {
			return nil, err
		}
		request.Update = append(request.Update, update)
	}
	if replace {
		request.Replace, request.Update = request.Update, nil
	}
	return request, nil
}

// updateOf makes an update of a path and a value from the command line.
func updateOf(path, value string) (*gpb.Update, error) {
	value, isFile := strings.CutPrefix(value, "@")
	if isFile && !strings.HasPrefix(value, "@") {
		text, err := input.ReadText(value, config.MaxSize)
		if err != nil {
			return nil, err
		}
		value = strings.TrimSuffix(string(text), "\n")
	}
	parsed, err := client.Path(path)
	if err != nil {
		return nil, usageError("%w", err)
	}
	paths, err := tree.Resolve(parsed.GetElem())
	if err != nil {
		return nil, usageError("%w", err)
	}
	if paths[0].Schema().Kind == tree.Leaf {
		text, _ := json.Marshal(value) // Every string can be marshalled.
		return client.Update(path, text)
	}
	if strings.TrimSpace(value) == "" {
		return nil, usageError("the value for %s is empty; to remove what is there, use --delete", path)
	}
	node, err := tree.Decode(paths[0], []byte(value), tree.ConfigOnly)
	if err != nil {
		return nil, err
	}
	return client.Update(path, node.JSON(tree.Stored))
}

// commit sends a Set, and reports the commit that is running after it.
func (a *app) commit(cmd *cobra.Command, request *gpb.SetRequest, confirmWithin time.Duration) error {
	if confirmWithin > 0 {
		action := &gnmi_ext.Commit_Commit{Commit: &gnmi_ext.CommitRequest{RollbackDuration: durationpb.New(confirmWithin)}}
		request.Extension = commitExtension(&gnmi_ext.Commit{Id: rand.Text(), Action: action})
	}
	return a.change(cmd, func(ctx context.Context, c *client.Client, _ commitRow) error {
		_, err := c.GNMI.Set(ctx, request)
		return err
	})
}

func commitExtension(commit *gnmi_ext.Commit) []*gnmi_ext.Extension {
	return []*gnmi_ext.Extension{{Ext: &gnmi_ext.Extension_Commit{Commit: commit}}}
}

// change has do change the configuration, given the running commit, and reports
// the one that is running after it.
func (a *app) change(cmd *cobra.Command, do func(context.Context, *client.Client, commitRow) error) error {
	return a.call(cmd, func(ctx context.Context, c *client.Client) error {
		before, err := runningCommit(ctx, c)
		if err != nil {
			return err
		}
		if err := do(ctx, c, before); err != nil {
			return err
		}
		after, err := runningCommit(ctx, c)
		if err != nil {
			code, cause := classify(err)
			return exitError{fmt.Errorf("the change was made, and then: %s", cause), code}
		}
		return a.report(cmd, after, func(p *page) {
			switch {
			case !after.ConfirmBy.IsZero():
				p.line("Commit %d is running. It will be undone at %s unless you run 'nosctl config confirm'.", after.ID, after.ConfirmBy.Format(time.DateTime))
			case after.ID != before.ID:
				p.line("Commit %d is running.", after.ID)
			case before.ConfirmID != "":
				p.line("Commit %d is confirmed.", after.ID)
			default:
				p.line("Nothing changed: commit %d is still running.", after.ID)
			}
		})
	})
}
