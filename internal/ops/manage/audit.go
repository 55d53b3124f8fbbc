package manage

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/move/imapenv"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// AuditOptions are the arguments and flags of audit.
type AuditOptions struct {
	console.Selection
	JSON, Repair bool
	MetricsFile  string
}

// Audit names the mail that no client can reach. It fails if there is any, or
// if some backend could not be looked at.
func (c *Cluster) Audit(ctx context.Context, o AuditOptions) error {
	if o.Repair {
		if err := c.repair(ctx, o); err != nil {
			return err
		}
	}
	a, err := c.PlanAudit(ctx, o.Selection)
	if err != nil {
		return err
	}
	began, before := time.Now(), shares.Directory(nil)
	if a.ReadACLs = c.Store != nil && o.Name == ""; a.ReadACLs {
		if before, err = c.Store.Shares(ctx); err != nil {
			return err
		}
	}
	progress := c.NewProgress("accounts")
	a.Progress = progress.ShowCount
	report, err := imapenv.New(c.Config, c.Store).Audit(ctx, a)
	if progress.Clear(); err != nil {
		return err
	}
	if a.ReadACLs {
		c.rebuildShares(ctx, report, began, before)
	}
	if o.JSON {
		err = json.NewEncoder(c.Out).Encode(report)
	} else {
		err = c.printAudit(report, o.Name)
	}
	if o.MetricsFile != "" {
		err = errors.Join(err, report.WriteMetrics(o.MetricsFile))
	}
	return errors.Join(err, verdictOn(report))
}

// rebuildShares writes the directory of shares for each backend whose every ACL was read.
func (c *Cluster) rebuildShares(ctx context.Context, report *audit.Report, began time.Time, before shares.Directory) {
	for _, b := range report.Backends {
		if len(b.Failures) > 0 || b.UsersFrom == audit.FromRoutes && !b.NamesAll {
			continue
		}
		found, earlier := &shares.Record{Built: began, Grantees: map[string]uint64{}}, before[b.Name]
		if maps.Copy(found.Grantees, b.Grantees); b.UsersFrom != audit.FromControl && earlier != nil {
			maps.Copy(found.Grantees, earlier.Grantees) // The list may lack the users who granted these.
		}
		if err := c.Store.RebuildShares(ctx, b.Name, found, earlier); err != nil {
			c.Warn("the directory of shares was not rebuilt: %v", err)
			return
		}
	}
}

func (c *Cluster) printAudit(report *audit.Report, name string) error {
	mailboxes := 0
	for _, b := range report.Backends {
		summary := fmt.Sprintf("%s: looked at %s of %s", b.Name, console.FormatCount(b.Mailboxes, "mailbox"), console.FormatCount(b.Users, "user"))
		if mailboxes += b.Mailboxes; b.LeftByMoves > 0 {
			summary += fmt.Sprintf("; %d left behind by finished moves, with all their mail copied", b.LeftByMoves)
		}
		c.Say("%s.", summary)
		for _, note := range b.Notes {
			c.Warn("backend %s: %s", b.Name, note)
		}
		for _, failure := range b.Failures {
			c.Say("FAIL  backend %s: %s", b.Name, failure)
		}
	}
	for _, route := range report.Unavailable {
		c.Say("FAIL  route %s", route)
	}
	if mailboxes == 0 && name != "" {
		c.Warn("no backend holds a mailbox of %s; check its spelling", name)
	}
	if len(report.Unreachable) == 0 {
		if verdictOn(report) == nil {
			c.Say("Clients can reach all the mail that was found.")
		}
		return nil
	}
	w := c.NewColumns()
	fmt.Fprintln(w, "\nUNREACHABLE\tON\tMESSAGES\tWHY")
	for _, u := range report.Unreachable {
		messages := fmt.Sprint(u.Messages)
		if u.Messages == audit.Uncounted {
			messages = "?"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", u.Name, u.Backend, messages, u.Reason)
	}
	return w.Flush()
}

func verdictOn(report *audit.Report) error {
	var faults, incomplete []string
	if n := len(report.Unreachable); n > 0 {
		faults = append(faults, "no client can reach the mail in "+console.FormatCount(n, "mailbox"))
	}
	for _, b := range report.Backends {
		if len(b.Failures) > 0 {
			incomplete = append(incomplete, b.Name)
		}
	}
	if len(report.Unavailable) > 0 {
		faults = append(faults, "no client can reach the mail of a route that is unavailable")
	}
	if incomplete != nil {
		faults = append(faults, "not everything could be looked at on "+strings.Join(incomplete, ", "))
	}
	if faults == nil {
		return nil
	}
	return errors.New(strings.Join(faults, "; "))
}
