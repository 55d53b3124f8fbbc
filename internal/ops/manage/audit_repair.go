package manage

import (
	"context"

	"github.com/imapproxy/imapproxy/internal/ops/move/imapenv"
)

// repair copies unreachable mail to where its route leads. A mailbox for which that fails is left to the audit that follows.
func (c *Cluster) repair(ctx context.Context, o AuditOptions) error {
	a, err := c.PlanAudit(ctx, o.Selection)
	if err != nil {
		return err
	}
	cluster := imapenv.NewCluster(c.Config, c.Store)
	defer cluster.Close()
	report, err := cluster.Audit(ctx, a)
	if err != nil {
		return err
	}
	for _, u := range report.Unreachable {
		switch err := imapenv.Repair(ctx, cluster, a.Table, u, c.Log); {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil:
			c.Warn("%s on %s was not repaired: %v", u.Name, u.Backend, err)
		case !o.JSON:
			c.Say("Copied the mail of %s on %s to where its route leads.", u.Name, u.Backend)
		}
	}
	return nil
}
