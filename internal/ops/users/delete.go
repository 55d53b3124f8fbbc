package users

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/move/imapenv"
	"github.com/imapproxy/imapproxy/internal/ops/replicate"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// maxErasePasses limits the passes of a deletion. A delivery, a replicator or lazy_expunge can make another one necessary.
const maxErasePasses = 5

// DeleteOptions are the flags of user delete. Selection chooses the accounts that are searched for grants.
type DeleteOptions struct {
	console.Selection
	DryRun bool
}

// Delete erases a user's mail and scripts on every backend, then the grants to that name, and last the
// routes and records. It deletes nothing unless every backend answers, and can be run again after a failure.
func Delete(ctx context.Context, c *console.Console, proxies Proxies, name string, o DeleteOptions) error {
	u, err := loadUser(ctx, c, name)
	if err != nil {
		return err
	}
	accounts, err := u.visitAccounts(ctx, func(session *mailstore.Account, a *account) error { return u.inspectAccount(ctx, session, a) })
	var grants []audit.Grant
	if err == nil {
		grants, err = u.findGrants(ctx, o.Selection)
	}
	if err != nil {
		return fmt.Errorf("nothing was deleted: %w", err)
	}
	if len(grants)+len(u.listOwnRoutes())+len(u.records) == 0 && !slices.ContainsFunc(accounts, func(a *account) bool { return !a.isEmpty() }) {
		c.Say("%s has no mail, scripts, routes or grants. Nothing was changed.", u.inbox)
		return nil
	}
	if err := u.printPlan(accounts, grants); err != nil {
		return err
	} else if o.DryRun {
		c.Say("Nothing was changed.")
		return nil
	} else if err := c.RequireConsent(ctx); err != nil {
		return err
	}
	if c.Store == nil {
		return u.deleteAll(ctx, proxies, grants, nil)
	}
	reservation, err := c.Store.Reserve(ctx, u.inbox)
	if err != nil {
		return err
	}
	defer reservation.Release(ctx)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		select {
		case <-reservation.Expired():
			cancel(consulkv.ErrLeaseExpired)
		case <-ctx.Done():
		}
	}()
	if u, err = loadUser(ctx, c, name); err != nil { // A move may have ended meanwhile.
		return err
	}
	return u.deleteAll(ctx, proxies, grants, reservation.Store())
}

// deleteAll makes the changes. store is nil if the cluster is in the file.
func (u *user) deleteAll(ctx context.Context, proxies Proxies, grants []audit.Grant, store *consul.Store) error {
	if err := proxies.Kick(ctx, u.inbox.Owner()); err != nil {
		u.Warn("sessions of %s may still be open: %s", u.inbox.Owner(), console.FormatError(err))
	}
	err := u.eraseAccounts(ctx)
	if err == nil {
		err = u.revokeGrants(ctx, grants)
	}
	if err == nil && store != nil {
		err = u.deleteKeys(ctx, store)
	}
	if err != nil {
		return fmt.Errorf("%s is deleted only in part; run the same command again: %w", u.inbox, err)
	}
	if store == nil && len(u.listOwnRoutes()) > 0 {
		u.Warn("remove the routes of %s from %s or its routes_file, and send the proxy SIGHUP", u.inbox, u.Path)
	}
	u.Say("Deleted %s. Now remove the account from your user database.", u.inbox)
	return nil
}

// eraseAccounts repeats until a pass finds nothing on any backend.
func (u *user) eraseAccounts(ctx context.Context) error {
	var remaining []string
	for range maxErasePasses {
		if err := u.resetReplicators(ctx); err != nil {
			return err
		}
		accounts, err := u.visitAccounts(ctx, func(session *mailstore.Account, a *account) error {
			if err := u.inspectAccount(ctx, session, a); err != nil {
				return err
			}
			return u.eraseAccount(ctx, session, a)
		})
		remaining = nil
		for _, a := range accounts {
			if !a.isEmpty() && !a.hasOnlyEmptyDefaults() {
				remaining = append(remaining, a.backend.Name)
			}
		}
		if err != nil || remaining == nil {
			return cmp.Or(err, u.resetReplicators(ctx))
		}
	}
	return fmt.Errorf("after %d passes there is still mail on %s; stop the deliveries and logins of that user", maxErasePasses, console.JoinOrDash(remaining...))
}

// resetReplicators makes them drop the user's checkpoints, which they would otherwise store again.
func (u *user) resetReplicators(ctx context.Context) error {
	if u.Store == nil {
		return nil
	}
	service := imapenv.NewReplicator(u.Config, u.Store, nil)
	defer service.Close()
	for _, pair := range u.table.ListPairsIn(u.inbox) {
		if _, err := service.Execute(ctx, pair.Primary.Name, replicate.Order{Action: replicate.ActionForget, Name: u.inbox}); err != nil {
			return fmt.Errorf("the replicator of %s: %w", pair.Primary.Name, err)
		}
	}
	return nil
}

// listOwnRoutes returns the routes in the user's tree, that of INBOX last.
func (u *user) listOwnRoutes() []routing.Match {
	routes := slices.Clone(u.table.Beneath(u.inbox))
	if home := u.table.Lookup(u.inbox); home.Root == u.inbox {
		routes = append(routes, home)
	}
	return routes
}

func (u *user) deleteKeys(ctx context.Context, store *consul.Store) error {
	for _, b := range u.table.Backends() {
		if _, err := store.KV().Transact(ctx, api.KVTxnOp{Verb: api.KVDeleteTree, Key: moved.CheckpointPrefix(b.Name, u.inbox)}); err != nil {
			return err
		}
	}
	for _, record := range u.records {
		if err := moved.Forget(ctx, store.KV(), record); err != nil {
			return err
		}
	}
	for _, m := range u.listOwnRoutes() {
		if err := store.DeleteRoute(ctx, routing.KeyOf(m.Root)); err != nil {
			return err
		}
	}
	return nil
}

func (u *user) findGrants(ctx context.Context, selection console.Selection) ([]audit.Grant, error) {
	a, err := u.PlanAudit(ctx, selection)
	if err != nil {
		return nil, err
	}
	progress := u.NewProgress("accounts searched for grants")
	a.Progress = progress.ShowCount
	grants, searched := a.FindGrants(ctx, u.inbox.Owner())
	progress.Clear()
	failures := []error{context.Cause(ctx)}
	for _, b := range searched {
		for _, failure := range b.Failures {
			failures = append(failures, fmt.Errorf("search backend %s for grants: %s", b.Name, failure))
		}
		for _, note := range b.Notes {
			u.Warn("grants on %s: %s", b.Name, note)
		}
	}
	return grants, errors.Join(failures...)
}

func (u *user) printPlan(accounts []*account, grants []audit.Grant) error {
	w := u.NewColumns()
	printCopies(w, u.summarizeCopies(accounts))
	for _, a := range accounts {
		if a.scriptCount > 0 {
			fmt.Fprintf(w, "%s on %s\n", console.FormatCount(a.scriptCount, "Sieve script"), a.backend.Name)
		}
	}
	for _, g := range grants {
		fmt.Fprintf(w, "the grant on %s, on %s\n", g.Mailbox, g.Backend)
	}
	for _, m := range u.listOwnRoutes() {
		if fmt.Fprintf(w, "the route %s\n", m.Root); m.Route.Spec.Mount != "" {
			u.Warn("%s mounts %q; if that is outside the user's own mailboxes, its mail stays", m.Root, m.Route.Spec.Mount)
		}
	}
	for _, record := range u.records {
		if fmt.Fprintf(w, "the record of the move of %s from %s\n", record.Root, record.Source); u.table.Backend(record.Source) == nil && record.Purged.IsZero() {
			u.Warn("%s is no longer a backend, so its stale copy of %s stays", record.Source, record.Root)
		}
	}
	return w.Flush()
}
