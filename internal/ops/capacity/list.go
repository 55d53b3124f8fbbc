package capacity

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/placement"
	"github.com/imapproxy/imapproxy/routing"
)

// ListBackends prints each backend's routes, users, bytes and health. A count that is unfinished after timeout ends in "+".
func ListBackends(ctx context.Context, c *console.Console, timeout time.Duration) error {
	if timeout <= 0 {
		return errors.New("--timeout must be above zero")
	}
	table, err := c.LoadWholeTable(ctx)
	if err != nil {
		return err
	}
	routeCounts := map[string]int{}
	for _, route := range table.All() {
		for _, name := range route.Spec.Names() {
			routeCounts[name]++
		}
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var (
		group  sync.WaitGroup
		loads  placement.Loads
		health = make([]string, len(table.Backends()))
	)
	for i, b := range table.Backends() {
		group.Go(func() { health[i] = probeHealth(ctx, c, table, b) })
	}
	group.Go(func() { loads = placement.Count(ctx, c.Config, table) })
	usages := measureBackends(ctx, c.Config, table, placement.Routed(table))
	group.Wait()
	w := c.NewColumns()
	fmt.Fprintln(w, "NAME\tADDRESS\tTLS\tPUBLIC\tMASTER\tROUTES\tNOTES\tUSERS\tWEIGHT\tBYTES\tSTALE\tHEALTH")
	for i, l := range loads {
		b, u := l.Backend, usages[i]
		sizes := "-\t-"
		if u.err == nil && health[i] == "up" || u.activeBytes+u.staleBytes > 0 {
			sizes = markPartial(console.FormatBytes(u.activeBytes), u.err) + "\t" + markPartial(console.FormatBytes(u.staleBytes), u.err)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%d\t%s\t%s\t%.0f\t%s\t%s\n", b.Name, console.JoinOrDash(b.Address), b.TLS, console.JoinOrDash(b.Public), console.JoinOrDash(b.Master),
			routeCounts[b.Name], console.JoinOrDash(console.ListNotes(table, b)...), markPartial(fmt.Sprint(l.Users), l.Uncounted), l.Weight(), sizes, health[i])
	}
	return w.Flush()
}

func markPartial(count string, err error) string {
	if err != nil {
		return count + "+"
	}
	return count
}

// probeHealth returns "up" if b greets this host, "down" if not, and "-" if it is only referred to.
func probeHealth(ctx context.Context, c *console.Console, table *routing.Table, b *routing.Backend) string {
	if b.Down {
		return "down"
	} else if b.Address == "" {
		return "-"
	}
	conn, err := backend.Dial(ctx, b, master.NewSite(c.Config, table.Settings(), b).Options)
	if err != nil {
		return "down"
	}
	conn.Close()
	return "up"
}
