package scripts

import (
	"context"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// newTranslator returns the translator for the scripts of the scope's owner on the backend of s.
func (c *Copier) newTranslator(s *mailstore.Account) sieve.Translator {
	table := c.Scope.Table
	viewer := namespace.Viewer{User: c.Scope.Root.Owner(), DefaultDomain: table.Settings().Login.DefaultDomain}
	return sieve.Translator{
		Client:  sieve.NewClientNaming(namespace.ClientView(table.Layout(viewer.User), viewer)),
		Backend: sieve.NewBackendNaming(s.Site.Backend, s.Naming, viewer),
	}
}

// findRemoteRoute returns the route of a script's target, if mail for it must be relocated once the destination is the home.
func (c *Copier) findRemoteRoute(t sieve.Target) *routing.Route {
	route := c.Scope.Table.Lookup(t.Name).Route
	if c.Scope.Covers(t.Name) || route == nil || c.Scope.IsInPair(route) && route.Mount == "" || route.Mount == "" && slices.Contains(route.Backends, c.Scope.Destination) {
		return nil
	}
	return route
}

// translateScripts returns the source's scripts with the destination's mailbox names.
// It fails if a script in use would no longer file mail as it does.
func (c *Copier) translateScripts(scripts []sieve.Script) ([]sieve.Script, error) {
	source, destination := c.newTranslator(c.Source), c.newTranslator(c.Destination).Backend
	destination.UsesOutbox = func(t sieve.Target) bool { return t.Name.Root() != c.Scope.Root && c.findRemoteRoute(t) != nil }
	translated := slices.Clone(scripts)
	c.OtherRoots = nil
	for i, script := range scripts {
		var problem error
		translated[i].Text, problem = source.ToOtherBackend(script.Text, destination)
		for _, t := range source.Backend.ListTargets(script.Text) {
			if root := t.Name.Root(); !root.IsZero() && root != c.Scope.Root && sieve.InUse(scripts, script.Name) && !slices.Contains(c.OtherRoots, root) {
				c.OtherRoots = append(c.OtherRoots, root)
			}
			if destination.UsesOutbox(t) {
				c.OutboxUsers = []string{shares.GranteeOfUser(c.Scope.Root.Owner())}
			}
			if route := c.findRemoteRoute(t); route != nil && route.Err == nil && route.Backends[0].Master == "" {
				problem = fmt.Errorf("it names %s, and delivery there needs a master login on %s", t.Name, route.Backends[0].Name)
			}
		}
		if problem == nil {
			continue
		} else if !sieve.InUse(scripts, script.Name) {
			c.RecordAlteration(move.LossSieve, c.Scope.Root, "the Sieve script %q, which is not in use, would not work on %s: %v", script.Name, c.Backend, problem)
		} else if err := c.TolerateScripts("the Sieve script %q would not work on %s: %v", script.Name, c.Backend, problem); err != nil {
			return nil, err
		}
	}
	return translated, nil
}

// checkHomeMaster fails if a script names a mailbox that leaves a home without a master login.
// No proxy could relocate what that script files into the stale copy.
func (c *Copier) checkHomeMaster(ctx context.Context) error {
	source, home := c.Source.Site.Backend, c.Scope.Table.Lookup(c.Scope.Root.Root()).Route
	if c.Scope.Root.Owner() == "" || source.Master != "" || home == nil || !slices.Contains(home.Backends, source) {
		return nil
	}
	scripts, err := c.readSourceScripts(ctx)
	if err != nil {
		return c.TolerateScripts("%v", err)
	}
	for _, script := range sieve.SelectInUse(scripts) {
		if slices.ContainsFunc(c.newTranslator(c.Source).Backend.ListTargets(script.Text), func(t sieve.Target) bool {
			return c.Scope.Covers(t.Name) || t.Matches(c.Scope.Root)
		}) {
			return c.TolerateScripts("the Sieve script %q files into %s, and delivery there needs a master login on %s", script.Name, c.Scope.Root, source.Name)
		}
	}
	return nil
}
