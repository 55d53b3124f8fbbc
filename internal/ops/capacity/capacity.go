// Package capacity measures the mail on backends, and does the work of backend list and rebalance.
package capacity

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/inventory"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/placement"
	"github.com/imapproxy/imapproxy/routing"
)

// parallelBackends limits the backends that are measured at once.
const parallelBackends = 16

// A usage is the size of the users' mail on one backend. Shared mailboxes are not counted.
type usage struct {
	// byUser has the bytes that routes lead to, and activeBytes is their sum.
	byUser                  map[string]int64
	activeBytes, staleBytes int64
	// err is why the sizes are too low, or nil.
	err error
}

// measureBackends returns the usage of each of loads.
func measureBackends(ctx context.Context, cfg *config.Config, table *routing.Table, loads placement.Loads) []usage {
	routedUsers := map[*routing.Backend]map[string]bool{}
	for _, b := range table.Backends() {
		routedUsers[b] = map[string]bool{}
	}
	for key, route := range table.All() {
		if name := key.Name(); name.Owner() != "" && route.Err == nil {
			routedUsers[route.Candidates(name)[0]][name.Owner()] = true
		}
	}
	usages := make([]usage, len(loads))
	var group errgroup.Group
	group.SetLimit(parallelBackends)
	for i, load := range loads {
		group.Go(func() error {
			usages[i] = measureBackend(ctx, cfg, table, load, routedUsers[load.Backend])
			return nil
		})
	}
	_ = group.Wait() // Every error is in usages.
	return usages
}

// measureBackend measures users, and adds to them those whom the backend's control entry lists.
func measureBackend(ctx context.Context, cfg *config.Config, table *routing.Table, load *placement.Load, users map[string]bool) usage {
	b, result := load.Backend, usage{byUser: map[string]int64{}}
	site := master.NewSite(cfg, table.Settings(), b)
	defer site.Close()
	if _, result.err = site.Login(""); result.err != nil {
		return result
	}
	listed, listErr := site.ListUsers(ctx)
	for _, user := range listed {
		users[user] = true
	}
	var mu sync.Mutex
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(audit.DefaultParallel)
	logins, userByLogin := make([]string, 0, len(users)), make(map[string]string, len(users))
	for _, user := range slices.Sorted(maps.Keys(users)) {
		logins, userByLogin[site.LoginName(user)] = append(logins, site.LoginName(user)), user
	}
	measure := func(c master.Candidate) {
		group.Go(func() error {
			user := userByLogin[c.Name]
			mailboxes, err := listMailboxes(groupCtx, site, c)
			mu.Lock()
			defer mu.Unlock()
			for _, m := range mailboxes {
				switch role := table.GetCopyRole(m.Name, b.Name); {
				case m.Name.IsZero() || role == routing.CopyStale:
					result.staleBytes += m.Bytes
				case role == routing.CopyActive:
					result.byUser[user] += m.Bytes
					result.activeBytes += m.Bytes
				}
			}
			return err
		})
	}
	for batch := range site.Screen(groupCtx, logins, "") {
		for _, c := range batch {
			if groupCtx.Err() == nil {
				measure(c)
			}
		}
	}
	if result.err = errors.Join(group.Wait(), context.Cause(ctx)); result.err == nil && load.Fallback {
		result.err = listErr
	}
	return result
}

func listMailboxes(ctx context.Context, site *master.Site, c master.Candidate) (mailboxes []inventory.Mailbox, err error) {
	account, err := inventory.OpenCandidate(ctx, site, c)
	if err == nil {
		defer account.Disconnect()
		mailboxes, _, err = inventory.List(ctx, account)
	}
	if err != nil && !errors.Is(err, inventory.ErrNoMail) {
		return nil, fmt.Errorf("user %s: %w", c.Name, err)
	}
	return mailboxes, nil
}
