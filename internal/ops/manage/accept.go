package manage

import (
	"context"
	"errors"
	"slices"

	"github.com/imapproxy/imapproxy/internal/ops/console"
)

// AcceptTable shows how the table in Consul differs from those of the proxies
// that reject it, and makes them follow it.
func (c *Cluster) AcceptTable(ctx context.Context) error {
	if err := c.RequireConsul(); err != nil {
		return err
	}
	table, err := c.LoadWholeTable(ctx)
	if err != nil {
		return err
	}
	if table.Len() == 0 || len(table.Backends()) == 0 {
		return errors.New("the table in Consul has no route or no backend; restore it first")
	}
	proxies, err := c.Store.ListRejectingProxies(ctx)
	if err != nil {
		return err
	}
	if len(proxies) == 0 {
		c.Say("No registered proxy rejects the table. One that is stopped or cannot register still may.")
	}
	var printed []string
	for _, p := range proxies {
		rollback := p.Rollback
		c.Say("Proxy %s rejects the table: %s.", p, rollback.Reason)
		if slices.Equal(rollback.Differences, printed) {
			continue
		}
		printed = rollback.Differences
		c.Say("Accepting makes %s to its table:", console.FormatCount(rollback.DifferenceCount, "change"))
		for _, line := range printed {
			c.Say("  %s", line)
		}
		if omitted := rollback.DifferenceCount - len(printed); omitted > 0 {
			c.Say("  and %d more; compare the output of route export with that of route export --from-state", omitted)
		}
	}
	if err := c.RequireConsent(ctx); err != nil {
		return err
	}
	if err := c.Store.Accept(ctx); err != nil {
		return err
	}
	c.Say("Accepted. Every proxy follows the table in Consul from its next read.")
	return nil
}
