package manage

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/move/imapenv"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// SetBackend makes a backend, or changes one.
func (c *Cluster) SetBackend(ctx context.Context, name string, edit func(*routing.Backend)) error {
	if err := c.RequireConsul(); err != nil {
		return err
	}
	verb := "Added"
	var (
		master string
		undo   []string
	)
	if err := c.Store.EditBackend(ctx, name, func(b *routing.Backend, exists bool) error {
		old, words := *b, wordsToRestoreBackend(name, b)
		if edit(b); exists {
			verb = "Changed"
		}
		if master = b.Master; b.Check() != nil {
			return nil //nolint:nilerr // EditBackend reports it.
		} else if err := c.checkStandbyEdit(ctx, name, &old, b); err != nil || !exists {
			return err
		}
		hides, err := c.confirmBackendEdit(ctx, name, &old, b)
		if hides {
			undo = words
		}
		return err
	}); err != nil {
		return err
	}
	if c.Say("%s the backend %s.", verb, name); undo != nil {
		c.SayUndo(undo...)
	}
	if table, _, err := c.Load(ctx, routing.Key{}); err == nil {
		for _, f := range sharedEndpoints(table) {
			c.Warn("%s: %v", f.subject, f.err)
		}
	}
	if _, ok := c.Config.Credentials[master]; master != "" && !ok {
		c.Warn("%s has no credentials named %q; every proxy needs them", c.Path, master)
	}
	return nil
}

// confirmBackendEdit requires consent if a backend's routes would lead to another server or
// other names, or become unavailable. It reports whether that is so.
func (c *Cluster) confirmBackendEdit(ctx context.Context, name string, old, edit *routing.Backend) (hides bool, err error) {
	var condition string
	switch oldAddress := cmp.Or(old.Address, old.Service); {
	case oldAddress != "" && (edit.Address != old.Address || edit.Service != old.Service):
		condition = "unless the new address serves the same mail as " + oldAddress
	case edit.Flavor != old.Flavor || !reflect.DeepEqual(edit.Namespaces, old.Namespaces):
		condition = "unless the new flavor and namespaces give the same names to its mail"
	case edit.Public != "" || old.Public == "":
		return false, nil
	}
	table, err := c.LoadTable(ctx)
	if err != nil {
		return false, err
	}
	keys := routesTo(table, name)
	if condition == "" {
		condition = "without a public address"
		keys = routesWhere(table, func(r *routing.Route) bool {
			return slices.Contains(r.Spec.Names(), name) && (r.Mode == routing.ModeRefer || r.LoginReferral)
		})
	}
	if len(keys) == 0 {
		return false, nil
	}
	c.Warn("%s, that mail is hidden for %s: %s", condition, console.FormatCount(len(keys), "route"), examples(keys))
	return true, c.RequireConsent(ctx)
}

// wordsToRestoreBackend returns the command that writes an entry as it is now.
func wordsToRestoreBackend(name string, b *routing.Backend) []string {
	entry, _ := json.Marshal(b) // Strings and booleans always marshal.
	return []string{"backend", "set", name, "--entry", string(entry)}
}

func routesTo(table *routing.Table, backend string) []routing.Key {
	return routesWhere(table, func(r *routing.Route) bool { return slices.Contains(r.Spec.Names(), backend) })
}

// DeleteBackend removes a backend that no route names or, with force, any.
func (c *Cluster) DeleteBackend(ctx context.Context, name string, force bool) error {
	if err := c.RequireConsul(); err != nil {
		return err
	}
	before, err := c.LoadWholeTable(ctx)
	if err != nil {
		return err
	}
	if err := cmp.Or(refuseFailedOver(before, name), refuseStandby(before, name)); err != nil {
		return err
	}
	keys := routesTo(before, name)
	if len(keys) > 0 && !force {
		return fmt.Errorf("%s is named by %s (%s); change those first, or give --force to make them unavailable", name, console.FormatCount(len(keys), "route"), examples(keys))
	}
	if !force {
		if err := c.checkSwept(ctx, before, name); err != nil {
			return err
		}
	}
	after := edited(before, func(c *routing.Cluster) { delete(c.Backends, name) })
	n, err := c.confirm(ctx, &change{before, after, keys})
	if err != nil {
		return err
	}
	entry, _, unreadable := c.Store.Backend(ctx, name)
	if err := c.Store.DeleteBackend(ctx, name); err != nil {
		return err
	}
	if c.Say("Deleted the backend %s.", name); len(keys) > 0 {
		c.Warn("now unavailable: %s (%s)", console.FormatCount(len(keys), "route"), examples(keys))
	}
	if n.made(); unreadable == nil {
		c.SayUndo(wordsToRestoreBackend(name, &entry)...)
	}
	return nil
}

// checkSwept fails if a source of moves has mail that they have not copied. If it cannot be searched, that needs consent.
func (c *Cluster) checkSwept(ctx context.Context, table *routing.Table, name string) error {
	records, err := moved.In(ctx, c.Store.KV(), namespace.Name{})
	if err != nil || table.Backend(name) == nil || !slices.ContainsFunc(records, func(r *moved.Move) bool { return r.HasLeft(name) }) {
		return err
	}
	report, err := imapenv.New(c.Config, c.Store).Audit(ctx, &audit.Audit{Table: table, Moves: records, Backends: []*routing.Backend{table.Backend(name)}})
	if err != nil {
		return err
	} else if len(report.Unreachable) > 0 {
		first := report.Unreachable[0]
		return fmt.Errorf("%s has mail that is on no other backend, in %s, such as %s: %s\nimapproxy audit --repair copies it, and --force deletes the backend without it",
			name, console.FormatCount(len(report.Unreachable), "mailbox"), first.Name, first.Reason)
	}
	for _, b := range report.Backends {
		if len(b.Failures) > 0 {
			c.Warn("%s may have late mail that was never swept: %s", name, b.Failures[0])
			return c.RequireConsent(ctx)
		}
	}
	return nil
}

func routesWhere(table *routing.Table, test func(*routing.Route) bool) []routing.Key {
	var keys []routing.Key
	for key, route := range table.All() {
		if test(route) {
			keys = append(keys, key)
		}
	}
	slices.SortFunc(keys, routing.Key.Compare)
	return keys
}
