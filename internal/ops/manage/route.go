package manage

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routecheck"
	"github.com/imapproxy/imapproxy/routing/routefile"
)

// SetRoute writes a route, and tells of the mail that it hides.
func (c *Cluster) SetRoute(ctx context.Context, name string, spec *routing.Spec) error {
	key, before, err := c.beginEdit(ctx, name)
	if err != nil {
		return err
	}
	route := before.Resolve(key, spec)
	if err := cmp.Or(routecheck.Key(key), route.Err); err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	err = c.edit(ctx, before, key, spec, func() error {
		err := c.Store.SetRoute(ctx, routing.Entry{Key: key, Spec: spec})
		if err == nil {
			c.Say("%s now routes to %s (%s).", key, strings.Join(spec.Names(), ", "), describeMode(route))
		}
		return err
	})
	if err == nil {
		AbsorbExcessRoutes(ctx, c.Store, c.Log)
	}
	return err
}

// DeleteRoute removes a route, and tells of the mail that this hides.
func (c *Cluster) DeleteRoute(ctx context.Context, name string) error {
	key, before, err := c.beginEdit(ctx, name)
	if err != nil {
		return err
	}
	return c.edit(ctx, before, key, nil, func() error {
		err := c.Store.DeleteRoute(ctx, key)
		if err == nil {
			c.Say("Deleted the route %s.", key)
		}
		return err
	})
}

func (c *Cluster) beginEdit(ctx context.Context, name string) (routing.Key, *routing.Table, error) {
	key, err := routing.ParseKey(name)
	if err := cmp.Or(c.RequireConsul(), err); err != nil {
		return key, nil, err
	}
	only := []routing.Key{key}
	if key.Name().IsZero() {
		only = nil // Any user's own route bears on what this one covers.
	}
	table, err := c.LoadWholeTable(ctx, only...)
	return key, table, err
}

// edit previews the change of one route, which write makes.
func (c *Cluster) edit(ctx context.Context, before *routing.Table, key routing.Key, spec *routing.Spec, write func() error) error {
	after := withRoute(before, key, spec)
	var warnings []string
	if root := before.Canonical(key.Name()); spec == nil && !root.IsZero() && after.Len() < before.Len() {
		var deeper []namespace.Name
		for _, m := range after.Beneath(root) {
			deeper = append(deeper, m.Root)
		}
		if deeper != nil {
			warnings = append(warnings, fmt.Sprintf("below %s, this leaves %s in force, also for a new owner of that name: %s", root, console.FormatCount(len(deeper), "route"), examples(deeper)))
		}
	}
	n, err := c.confirm(ctx, &change{before, after, []routing.Key{key}}, warnings...)
	if err == nil {
		err = c.renewStaleCopies(ctx, &change{before, after, []routing.Key{key}})
	}
	if err == nil {
		err = write()
	}
	if err != nil {
		return err
	}
	c.Say("This moves no mail; imapproxy move does.")
	if after.Len() == 0 && key.Name().IsZero() {
		c.Warn("no route is left; running proxies take that for a wipe, and keep their last table")
	}
	n.made(wordsToRestore(before, key)...)
	return nil
}

// wordsToRestore returns the command that gives a key the route which it has in a table.
func wordsToRestore(table *routing.Table, key routing.Key) []string {
	matched, route := match(table, key)
	if route == nil || matched != key.Canonical(table.Settings().Login.DefaultDomain) {
		return []string{"route", "delete", key.String()}
	}
	spec := route.Spec
	words := append([]string{"route", "set", key.String()}, spec.Names()...)
	if spec.Mode != "" {
		words = append(words, "--mode", string(spec.Mode))
	}
	if spec.Mount != "" {
		words = append(words, "--mount="+spec.Mount)
	}
	for _, option := range routefile.Options(spec) {
		words = append(words, "--"+strings.ReplaceAll(option, "_", "-"))
	}
	return words
}

// describeMode returns a route's mode, and whatever else is set on it.
func describeMode(r *routing.Route) string {
	words := append([]string{"mode " + string(r.Mode)}, routefile.Options(r.Spec)...)
	if r.Mount != "" {
		words = append(words, fmt.Sprintf("mount %q", r.Mount))
	}
	return strings.Join(words, ", ")
}

// ListRoutes prints the routes in force: all, or those at and below a name. backendName, if set, selects those that name it.
func (c *Cluster) ListRoutes(ctx context.Context, under, backendName string) error {
	var only []routing.Key
	if under != "" {
		key, err := routing.ParseKey(under)
		if err != nil {
			return err
		}
		only = append(only, key)
	}
	table, err := c.LoadWholeTable(ctx, only...)
	if err != nil {
		return err
	}
	routes := sortedRoutes(table)
	if backendName != "" {
		routes = slices.DeleteFunc(routes, func(r keyedRoute) bool { return !slices.Contains(r.Spec.Names(), backendName) })
		if len(routes) == 0 && table.Backend(backendName) == nil {
			return fmt.Errorf("--backend: there is no backend %q", backendName)
		}
	}
	for _, top := range only {
		top = top.Canonical(table.Settings().Login.DefaultDomain)
		routes = slices.DeleteFunc(routes, func(r keyedRoute) bool { return r.key != top && !top.Name().Contains(r.key.Name()) })
	}
	w := c.NewColumns()
	fmt.Fprintln(w, "NAME\tBACKENDS\tMODE\tNOTES")
	for _, r := range routes {
		notes := routefile.Options(r.Spec)
		if r.Spec.Mount != "" {
			notes = append(notes, fmt.Sprintf("mount %q", r.Spec.Mount))
		}
		if r.Err != nil {
			notes = append(notes, "unavailable: "+console.FormatError(r.Err))
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", r.key, console.JoinOrDash(r.Spec.Names()...), cmp.Or(r.Spec.Mode, r.Mode), console.JoinOrDash(notes...))
	}
	return w.Flush()
}

type keyedRoute struct {
	key routing.Key
	*routing.Route
}

func sortedRoutes(table *routing.Table) []keyedRoute {
	routes := make([]keyedRoute, 0, table.Len())
	for key, route := range table.All() {
		routes = append(routes, keyedRoute{key, route})
	}
	slices.SortFunc(routes, func(a, b keyedRoute) int { return a.key.Compare(b.key) })
	return routes
}
