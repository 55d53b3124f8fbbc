package manage

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// minDrainStep parts two changes of the table during a drain.
const minDrainStep = 250 * time.Millisecond

// Drain keeps new sessions away from a backend. If over is not zero, it first
// has the proxies hand that backend's sessions to others, spread evenly over that time.
func (c *Cluster) Drain(ctx context.Context, name string, over time.Duration) error {
	if over > 0 {
		if err := c.handOver(ctx, name, over, 100); err != nil {
			return err
		}
	}
	if err := c.editBackend(ctx, name, func(b *routing.Backend) { b.Drain = true }); err != nil {
		return err
	}
	c.Say("%s is draining: new sessions avoid it where their route has another backend.", name)
	table, err := c.LoadTable(ctx)
	if err != nil {
		return fmt.Errorf("the change is made, but cannot be read back: %w", err)
	}
	stuck := routesWhere(table, func(r *routing.Route) bool {
		return slices.Contains(r.Spec.Names(), name) && !slices.ContainsFunc(r.Backends, func(b *routing.Backend) bool { return !b.Drain })
	})
	if len(stuck) > 0 {
		c.Warn("it is still the only choice of %s: %s", console.FormatCount(len(stuck), "route"), examples(stuck))
	}
	return nil
}

// handOver takes a backend's HandedOver to a percentage, from wherever it stands.
func (c *Cluster) handOver(ctx context.Context, name string, over time.Duration, goal int) error {
	step := min(100, int((100*minDrainStep+over-1)/over))
	for done := 0; ; {
		if err := c.editBackend(ctx, name, func(b *routing.Backend) {
			if b.Drain && goal == 0 { // It stands for all the users.
				b.Drain, b.HandedOver = false, 100
			}
			done = b.HandedOver + min(max(goal-b.HandedOver, -step), step)
			b.HandedOver = done
		}); err != nil {
			return err
		}
		if done%10 < step {
			c.Say("Users who are sent away from %s: %d%%.", name, done)
		}
		if done == goal {
			return nil
		}
		if consulkv.Sleep(ctx, over*time.Duration(step)/100); ctx.Err() != nil {
			return fmt.Errorf("stopped at %d%%; run the same command to go on", done)
		}
	}
}

// Undrain lets sessions use a backend again. If over is not zero, a pool's users come back evenly over that time.
func (c *Cluster) Undrain(ctx context.Context, name string, over time.Duration) error {
	if over > 0 {
		if err := c.handOver(ctx, name, over, 0); err != nil {
			return err
		}
	}
	err := c.editBackend(ctx, name, func(b *routing.Backend) { b.Drain, b.HandedOver = false, 0 })
	if err == nil {
		c.Say("%s takes new sessions again.", name)
	}
	return err
}

func (c *Cluster) editBackend(ctx context.Context, name string, edit func(*routing.Backend)) error {
	if err := c.RequireConsul(); err != nil {
		return err
	}
	return c.Store.EditBackend(ctx, name, func(b *routing.Backend, exists bool) error {
		if edit(b); !exists {
			return fmt.Errorf("there is no backend %q, or its entry is bad", name)
		}
		return nil
	})
}
