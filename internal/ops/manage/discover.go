package manage

import (
	"context"
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/routing/routefile"
)

// DiscoverRoutes prints where some backends, or all, really hold each user. It
// fails if the map is incomplete, and prints nothing if it could be wrong.
func (c *Cluster) DiscoverRoutes(ctx context.Context, backends []string, o console.Selection) error {
	c.AllowNoRoutes = true
	a, err := c.PlanAudit(ctx, o)
	if err != nil {
		return err
	}
	for _, name := range backends {
		b := a.Table.Backend(name)
		if b == nil {
			return fmt.Errorf("there is no backend %q", name)
		}
		a.Backends = append(a.Backends, b)
	}
	progress := c.NewProgress("accounts")
	a.Progress = progress.ShowCount
	found, err := a.Discover(ctx)
	if progress.Clear(); err != nil {
		return err
	}
	var failures []error
	for _, b := range found.Backends {
		if b.UsersFrom == audit.FromRoutes && len(b.Failures) == 0 {
			b.Failures = append(b.Failures, "its users cannot be listed; give it a control entry, or give --users")
		}
		for _, failure := range b.Failures {
			failures = append(failures, fmt.Errorf("backend %s: %s", b.Name, failure))
		}
		for _, note := range b.Notes {
			if len(b.Failures) == 0 {
				c.Warn("backend %s: %s", b.Name, note)
			}
		}
	}
	if failures != nil {
		return fmt.Errorf("no map was made, since not all the mail could be seen:\n%w", errors.Join(failures...))
	}
	if err := routefile.Write(c.Out, found.Routes); err != nil {
		return err
	}
	for _, twice := range found.Twice {
		c.Warn("%s", twice)
	}
	if len(found.Twice) > 0 {
		return fmt.Errorf("the map leaves out what was found twice (%d in all); give each a route to one of its backends, and merge the mail with imapproxy audit --repair", len(found.Twice))
	}
	return nil
}
