package nosctl

import (
	"encoding/json"
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config/model"
)

func init() { register("show", showPlugins) }

type pluginRow struct {
	Name      string          `json:"name"`
	BuiltIn   bool            `json:"built-in"`
	State     string          `json:"state"`
	PID       uint32          `json:"pid,omitempty"`
	Started   time.Time       `json:"started,omitzero"`
	Restarts  uint64          `json:"restarts"`
	Resyncs   uint64          `json:"resyncs"`
	LastError string          `json:"last-error,omitempty"`
	Report    json.RawMessage `json:"report,omitempty"`
}

func pluginRows(d *model.Device) (rows []pluginRow) {
	for _, p := range inOrder(d.Plugin) {
		row := pluginRow{
			p.GetName(), p.GetBuiltIn(), "down", p.GetPid(), timeOf(p.GetStarted()), p.GetRestarts(), p.GetResyncs(), p.GetLastError(), json.RawMessage(p.GetReport()),
		}
		if p.GetRunning() {
			row.State = "running"
		} else if !p.GetEnabled() {
			row.State = "disabled"
		}
		rows = append(rows, row)
	}
	return rows
}

func showPlugins(a *app) *cobra.Command {
	return a.showCommand("plugins", "Show the plugins' processes", func(cmd *cobra.Command, d *model.Device) error {
		return reportRows(a, cmd, pluginRows(d), "No plugin is configured.", "PLUGIN\tSTATE\tFOR\tPID\tRESTARTS\tRESYNCS\tLAST ERROR", func(r pluginRow) []any {
			var pid any
			if r.PID != 0 {
				pid = r.PID
			}
			return []any{r.Name, r.State, r.Started, pid, r.Restarts, r.Resyncs, r.LastError}
		})
	}, "/plugins")
}
