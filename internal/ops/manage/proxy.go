package manage

import (
	"context"
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/ops/console"
)

// ListProxies prints the proxies that a live move waits for.
func (c *Cluster) ListProxies(ctx context.Context) error {
	if err := c.RequireConsul(); err != nil {
		return err
	}
	proxies, err := c.Store.Proxies(ctx)
	if err != nil {
		return err
	}
	w := c.NewColumns()
	fmt.Fprintln(w, "ID\tHOST\tPID\tHOLDS\tSTATE")
	for _, p := range proxies {
		state := "registered"
		if p.Stopped {
			state = "stopped"
		}
		if p.Unreachable != nil {
			state += ", cannot reach " + strings.Join(p.Unreachable, " ")
		}
		fmt.Fprintf(w, "%s\t%s\t%d\t%d\t%s\n", p.ID, console.JoinOrDash(p.Host), p.PID, len(p.Holds), state)
	}
	return w.Flush()
}

// ForgetProxy stops live moves from waiting for a proxy.
func (c *Cluster) ForgetProxy(ctx context.Context, id string) error {
	if err := c.RequireConsul(); err != nil {
		return err
	}
	if err := c.Store.Forget(ctx, id); err != nil {
		return err
	}
	c.Say("Forgot %s. If it has a state_dir, empty that before it starts again.", id)
	return nil
}
