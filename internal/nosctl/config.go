package nosctl

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config"
	"github.com/nosd-router/nosd/config/model"
	"github.com/nosd-router/nosd/internal/client"
	"github.com/nosd-router/nosd/internal/input"
	"github.com/nosd-router/nosd/internal/ops"
	"github.com/nosd-router/nosd/internal/tree"
)

func init() {
	group("", "config", "Show, compare, apply and roll back the whole configuration")
	for _, build := range []func(*app) *cobra.Command{configShow, configHistory, configDiff, configApply, configConfirm, configRollback} {
		register("config", build)
	}
}

func configShow(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "show",
		Short: "Print the running configuration, as YAML or JSON that 'config apply' reads",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			notifications, err := a.get(cmd, gpb.GetRequest_CONFIG, gpb.Encoding_JSON_IETF, "/")
			if err != nil {
				return err
			}
			text := notifications[0].GetUpdate()[0].GetVal().GetJsonIetfVal()
			if a.json {
				return a.report(cmd, json.RawMessage(text), nil)
			}
			if text, err = tree.YAML(text); err == nil {
				_, err = cmd.OutOrStdout().Write(text)
			}
			return err
		},
	}
}

type commitRow struct {
	ID        uint64    `json:"id"`
	Time      time.Time `json:"time"`
	User      string    `json:"user"`
	Comment   string    `json:"comment"`
	ConfirmID string    `json:"confirm-id,omitempty"`
	ConfirmBy time.Time `json:"confirm-by,omitzero"`
}

func commitRows(d *model.Device) (rows []commitRow) {
	for _, c := range inOrder(d.Commit) {
		rows = append(rows, commitRow{c.GetId(), timeOf(c.GetTime()), c.GetUser(), c.GetComment(), c.GetConfirmId(), timeOf(c.GetConfirmBy())})
	}
	return rows
}

func runningCommit(ctx context.Context, c *client.Client) (last commitRow, err error) {
	device, err := c.Read(ctx, "/commits")
	if rows := commitRows(device); len(rows) > 0 {
		last = rows[len(rows)-1]
	}
	return last, err
}

func configHistory(a *app) *cobra.Command {
	return a.showCommand("history", "List the commits that can be rolled back to", func(cmd *cobra.Command, d *model.Device) error {
		return reportRows(a, cmd, commitRows(d), "There is no commit.", "COMMIT\tTIME\tUSER\tCHANGE", func(r commitRow) []any {
			if r.ConfirmID != "" {
				r.Comment += " (awaits confirmation for another " + brief(time.Until(r.ConfirmBy)) + ")"
			}
			return []any{r.ID, r.Time.Format(time.DateTime), r.User, r.Comment}
		})
	}, "/commits")
}

// readConfig returns a file as JSON. It leaves to the daemon the checks that
// need the whole configuration, with the secrets that the file may hide.
func readConfig(path string) ([]byte, error) {
	text, err := input.ReadText(path, config.MaxSize)
	if err != nil {
		return nil, err
	}
	root, err := tree.Decode(nil, text, tree.ConfigOnly)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	// A failed download or redirection leaves an empty file, which must not wipe a router.
	if len(root.Children()) == 0 {
		return nil, fmt.Errorf("%s configures nothing; to remove everything, run 'nosctl set --delete /'", path)
	}
	return root.JSON(tree.Stored), nil
}

func configDiff(a *app) *cobra.Command {
	var request ops.DiffRequest
	var exitCode bool
	cmd := &cobra.Command{
		Use:   "diff {FILE | --commit N}",
		Short: "Show what applying a file, or rolling back, would change",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if (len(args) == 0) == (request.Commit == 0) {
				return usageError("give a file or --commit")
			}
			if len(args) == 1 {
				if request.Config, err = readConfig(args[0]); err != nil {
					return err
				}
			}
			changes, err := operate[ops.Change](a, cmd, ops.Diff, request)
			if err == nil {
				err = a.report(cmd, changes, func(p *page) { writeChanges(p, changes) })
			}
			if err == nil && exitCode && len(changes) > 0 {
				err = exitError{errors.New("the configurations differ"), exitDiffers}
			}
			return err
		},
	}
	cmd.Flags().Uint64Var(&request.Commit, "commit", 0, "compare with this commit of the history")
	cmd.Flags().BoolVar(&exitCode, "exit-code", false, "exit with 6 if there are differences")
	return cmd
}

func writeChanges(p *page, changes []ops.Change) {
	if len(changes) == 0 {
		p.line("Nothing would change.")
	}
	for _, c := range changes {
		switch c.Op {
		case ops.Added:
			p.line("+ %s: %s", c.Path, c.New)
		case ops.Removed:
			p.line("- %s", c.Path)
		case ops.Reordered:
			p.line("~ %s: in another order", c.Path)
		default:
			p.line("~ %s: %s -> %s", c.Path, c.Old, c.New)
		}
	}
}

func configApply(a *app) *cobra.Command {
	var within time.Duration
	cmd := &cobra.Command{
		Use:     "apply FILE",
		Short:   "Replace the whole configuration with a file",
		Example: "  nosctl config apply router.yaml --confirm-within 2m",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			text, err := readConfig(args[0])
			if err != nil {
				return err
			}
			update, err := client.Update("/", text)
			if err != nil {
				return err
			}
			return a.commit(cmd, &gpb.SetRequest{Replace: []*gpb.Update{update}}, within)
		},
	}
	addConfirmFlag(cmd, &within)
	return cmd
}

func configConfirm(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "confirm",
		Short: "Keep the change that awaits confirmation",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.change(cmd, func(ctx context.Context, c *client.Client, running commitRow) error {
				if running.ConfirmID == "" {
					return fmt.Errorf("no commit awaits confirmation; commit %d is running (%s)", running.ID, running.Comment)
				}
				confirm := &gnmi_ext.Commit{Id: running.ConfirmID, Action: &gnmi_ext.Commit_Confirm{Confirm: &gnmi_ext.CommitConfirm{}}}
				_, err := c.GNMI.Set(ctx, &gpb.SetRequest{Extension: commitExtension(confirm)})
				return err
			})
		},
	}
}

func configRollback(a *app) *cobra.Command {
	var request ops.RollbackRequest
	cmd := &cobra.Command{
		Use:   "rollback [COMMIT]",
		Short: "Go back to an earlier commit, by default the one before the last",
		Long: `Go back to an earlier commit, by default the one before the last. The rollback is
a commit itself, so a second one undoes the first. Without COMMIT, a change that
awaits confirmation is cancelled.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			for _, arg := range args {
				if request.Commit, err = strconv.ParseUint(arg, 10, 64); err != nil || request.Commit == 0 {
					return usageError("%q is not the number of a commit; see 'nosctl config history'", arg)
				}
			}
			return a.change(cmd, func(ctx context.Context, c *client.Client, running commitRow) (err error) {
				if running.ConfirmID != "" && request == (ops.RollbackRequest{}) {
					cancel := &gnmi_ext.Commit{Id: running.ConfirmID, Action: &gnmi_ext.Commit_Cancel{Cancel: &gnmi_ext.CommitCancel{}}}
					_, err = c.GNMI.Set(ctx, &gpb.SetRequest{Extension: commitExtension(cancel)})
				} else {
					_, err = client.Collect[ops.RollbackReply](ctx, c, ops.Rollback, request)
				}
				return err
			})
		},
	}
	addConfirmFlag(cmd, &request.ConfirmWithin)
	return cmd
}
