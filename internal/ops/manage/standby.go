package manage

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/routecheck"
)

// checkStandbyEdit refuses a change of a backend's entry after which its standby would be unusable, or its mail out of reach.
func (c *Cluster) checkStandbyEdit(ctx context.Context, name string, old, edit *routing.Backend) error {
	if old.Standby == edit.Standby {
		return nil
	}
	table, err := c.LoadWholeTable(ctx)
	if err != nil {
		return err
	} else if err := refuseFailedOver(table, name); err != nil {
		return err
	}
	if edit.Standby != "" {
		after := edited(table, func(c *routing.Cluster) { c.Backends[name] = *edit })
		if err := routecheck.Standby(after, after.Backend(name)); err != nil {
			return fmt.Errorf("--standby: %w", err)
		}
		proxies, err := c.Store.Proxies(ctx)
		if i := slices.IndexFunc(proxies, func(p consul.Proxy) bool { return !p.SupportsStandbys }); i >= 0 {
			return fmt.Errorf("--standby: the proxy %s is too old to wait for a standby; upgrade it or, if it is gone, run imapproxy proxy forget %[1]s", proxies[i].ID)
		} else if err != nil {
			return err
		}
	}
	if old.Standby != "" {
		c.Warn("%s keeps its copies of the mail of %s, which are no longer updated; delete them there", old.Standby, name)
	}
	return nil
}

// refuseFailedOver fails if the standby of a backend serves any of its mail.
func refuseFailedOver(table *routing.Table, name string) error {
	if pair := table.Pair(name); pair != nil && pair.Failover.IsActive() {
		return fmt.Errorf("%s is failed over to %s; run imapproxy failback %[1]s first, if need be to an empty server under that name", name, pair.Standby.Name)
	}
	return nil
}

// refuseStandby fails if a backend is another's standby.
func refuseStandby(table *routing.Table, name string) error {
	for _, pair := range table.Pairs() {
		if pair.Standby.Name == name {
			return fmt.Errorf("%s is the standby of %s; first run imapproxy backend set %[2]s --standby ''", name, pair.Primary.Name)
		}
	}
	return nil
}

// checkStandbys returns a finding for each backend that names a standby.
func (c *Cluster) checkStandbys(table *routing.Table) (findings []finding) {
	for _, b := range table.Backends() {
		if b.Standby == "" {
			continue
		}
		f, pair := finding{subject: "backend " + b.Name + " standby", err: routecheck.Standby(table, b)}, table.Pair(b.Name)
		switch {
		case c.Store == nil:
			f.err = errors.New("a standby needs Consul")
		case f.err != nil || pair == nil:
		case pair.Replicator == nil:
			f.warn, f.err = true, errors.New("nothing keeps it current; run imapproxy replicate")
		case pair.CountBuckets().InSync < routing.Buckets:
			f.warn, f.err = true, fmt.Errorf("%s; see imapproxy replicate status", pair.CountBuckets())
		}
		f.detail = b.Standby + ", in sync"
		findings = append(findings, f)
	}
	return findings
}
