// Package retention does the work of the commands that restore and delete the mail which no client sees.
package retention

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/routing"
)

// PurgeOptions are the arguments and flags of purge.
type PurgeOptions struct {
	console.Selection
	Backend, OlderThan string
	DryRun             bool
	// AcceptLoss, SourceUser and DestinationUser are as in [move.Options].
	AcceptLoss                  []move.LossKind
	SourceUser, DestinationUser string
}

// Purge deletes the stale copies and the retention mailboxes that have expired.
func Purge(ctx context.Context, c *console.Console, o PurgeOptions) error {
	a, err := c.PlanAudit(ctx, o.Selection)
	if err != nil {
		return err
	}
	if name := a.Key.Name(); name.Owner() != "" && !name.IsRoot() {
		return fmt.Errorf("%s: all of a user's soft-deleted messages are kept together; name %s", name, name.Root())
	} else if name.Owner() == "" && !name.IsZero() {
		return fmt.Errorf("%s: name a user or a domain, or nothing for the whole cluster", name)
	}
	retention := a.Table.Settings().Retention()
	if o.OlderThan != "" {
		if retention, err = routing.ParseDuration(o.OlderThan); err != nil {
			return fmt.Errorf("--older-than: %w", err)
		}
	}
	if b := a.Table.Backend(o.Backend); b != nil {
		a.Backends = []*routing.Backend{b}
	} else if o.Backend != "" {
		return fmt.Errorf("--backend: there is no backend %q", o.Backend)
	}
	found, searched := a.FindRetained(ctx)
	// A message may have been soft-deleted at the very end of its day.
	found = slices.DeleteFunc(found, func(r audit.Retained) bool { return retention > 0 && time.Since(r.Day) < 24*time.Hour+retention })
	failures := append(listFailures(c, searched), context.Cause(ctx))
	copies, kept := purgeCopies(ctx, c, o, selectExpiredCopies(a, o.Backend, retention), true)
	if failures = append(failures, kept...); len(found)+len(copies) == 0 {
		c.Say("No stale copy or soft-deleted message is ready to be deleted.")
		return errors.Join(failures...)
	}
	w := c.NewColumns()
	fmt.Fprintln(w, "BACKEND\tUSER\tMAILBOX\tMESSAGES\tSIZE")
	var plannedBytes int64
	for _, stale := range copies {
		plannedBytes += stale.Bytes
		fmt.Fprintf(w, "%s\t%s\tstale copy of %s\t%d\t%s\n", stale.record.Source, console.JoinOrDash(stale.record.Root.Owner()), stale.record.Root, stale.Messages, console.FormatBytes(stale.Bytes))
	}
	for _, r := range found {
		plannedBytes += r.Bytes
		fmt.Fprintf(w, "%s\t%s\t%s\t%d\t%s\n", r.Backend.Name, console.JoinOrDash(r.Login), r.Mailbox, r.Messages, console.FormatBytes(r.Bytes))
	}
	fmt.Fprintf(w, "This frees %s.\n", console.FormatBytes(plannedBytes))
	if err := w.Flush(); err != nil || o.DryRun {
		return errors.Join(append(failures, err)...)
	}
	if err := c.RequireConsent(ctx); err != nil {
		return err
	}
	var messages, bytes int64
	copies, kept = purgeCopies(ctx, c, o, copies, false)
	for _, stale := range copies {
		messages, bytes = messages+stale.Messages, bytes+stale.Bytes
	}
	failures = append(append(failures, kept...), context.Cause(ctx))
	for _, r := range found {
		if err := deleteRetained(ctx, c, a.Table, r); err == nil {
			messages, bytes = messages+r.Messages, bytes+r.Bytes
		} else if !product.IsNonexistent(err) { // Several users may see the same shared mailbox.
			failures = append(failures, fmt.Errorf("delete %s of %s on %s: %w", r.Mailbox, r.Login, r.Backend.Name, err))
		}
	}
	c.Say("Deleted %s, %s.", console.FormatCount(int(messages), "message"), console.FormatBytes(bytes))
	return errors.Join(failures...)
}

func deleteRetained(ctx context.Context, c *console.Console, table *routing.Table, r audit.Retained) error {
	site := master.NewSite(c.Config, table.Settings(), r.Backend)
	defer site.Close()
	login, err := site.Login(r.Login)
	if err != nil {
		return err
	}
	s, err := site.OpenAs(ctx, login)
	if err != nil {
		return err
	}
	defer s.Close()
	return s.Within(ctx, func() error { return s.Must(wire.Command("DELETE", r.Mailbox)) })
}

// listFailures warns of the notes of a search, and returns its failures.
func listFailures(c *console.Console, searched []*audit.Backend) (failures []error) {
	for _, b := range searched {
		for _, failure := range b.Failures {
			failures = append(failures, fmt.Errorf("backend %s was not searched in full: %s", b.Name, failure))
		}
		for _, note := range b.Notes {
			c.Warn("backend %s: %s", b.Name, note)
		}
	}
	return failures
}
