package nosctl

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/nosd-router/nosd/config/model"
)

func init() {
	group("", "show", "Show the state of the router")
	register("show", showAlarms)
	register("show", showTables)
}

// showCommand returns a command without arguments that reports on what is at some paths.
func (a *app) showCommand(name, short string, report func(*cobra.Command, *model.Device) error, paths ...string) *cobra.Command {
	return &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
		device, err := a.read(cmd, paths...)
		if err != nil {
			return err
		}
		return report(cmd, device)
	}}
}

const alarmsPath = "/system/alarms"

type alarmRow struct {
	ID       string    `json:"id"`
	Severity string    `json:"severity"`
	Resource string    `json:"resource"`
	Text     string    `json:"text"`
	Raised   time.Time `json:"raised"`
}

func alarmRows(d *model.Device) (rows []alarmRow) {
	for _, alarm := range inOrder(d.GetOrCreateSystem().Alarm) {
		rows = append(rows, alarmRow{alarm.GetId(), word(alarm.Severity), alarm.GetResource(), alarm.GetText(), timeOf(alarm.GetTimeCreated())})
	}
	return rows
}

func showAlarms(a *app) *cobra.Command {
	return a.showCommand("alarms", "Show the alarms that are raised", func(cmd *cobra.Command, d *model.Device) error {
		return reportRows(a, cmd, alarmRows(d), "No alarm is raised.", "SEVERITY\tAGE\tID\tTEXT",
			func(r alarmRow) []any { return []any{r.Severity, r.Raised, r.ID, r.Text} })
	}, alarmsPath)
}

type tableRow struct {
	Name     string `json:"name"`
	Used     uint64 `json:"used"`
	Capacity uint64 `json:"capacity"`
	Waiting  uint64 `json:"waiting"`
	Stale    uint64 `json:"stale"`
}

func showTables(a *app) *cobra.Command {
	return a.showCommand("tables", "Show how full the data plane's tables are", func(cmd *cobra.Command, d *model.Device) error {
		var rows []tableRow
		for _, t := range inOrder(d.GetOrCreateDataPlane().Table) {
			rows = append(rows, tableRow{t.GetName(), t.GetUsed(), t.GetCapacity(), t.GetWaiting(), t.GetStale()})
		}
		return reportRows(a, cmd, rows, "The data plane has no tables.", "TABLE\tUSED\tCAPACITY\tWAITING\tSTALE",
			func(r tableRow) []any { return []any{r.Name, r.Used, r.Capacity, r.Waiting, r.Stale} })
	}, "/data-plane/tables")
}
