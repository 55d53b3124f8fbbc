// Package staging makes deliveries follow routes. A user's home runs the script and
// stores the message. If the mailbox is routed elsewhere, the home stores it in a staging
// mailbox, which no client sees, and the proxy relocates it from there.
//
// A staging mailbox has the name of the mailbox that it stands for. If the home cannot
// have that name, it is in the user's outbox (see [namespace.Outbox]).
//
// Invariants:
//
//   - A staged message is expunged only after an exact copy has been confirmed.
//   - Of several proxies that copy one message, one keeps its copy.
//   - Neither the stale copy of a finished move nor the copies of an unfinished one are relocated.
//   - A mailbox is deleted only if it is empty under a name that no delivery uses.
//   - For a user with no mailbox elsewhere, no backend is contacted.
package staging

import (
	"context"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/routing"
)

const (
	// maxCacheEntries limits each of a Service's caches, which is cleared when it is full.
	maxCacheEntries = 100_000
	// maxRetries limits the users whose relocation is being retried.
	maxRetries = 1000
	// The delay between retries doubles from minRetryDelay to maxRetryDelay. They end after retryTimeout.
	minRetryDelay, maxRetryDelay, retryTimeout = 250 * time.Millisecond, 30 * time.Second, 24 * time.Hour
)

// A Service is what the deliveries of one proxy share. Its zero value is ready, and safe for concurrent use.
type Service struct {
	mu    sync.Mutex
	locks map[namespace.Name]*userLock
	// retrying has the INBOX of each user with a retry loop.
	retrying map[namespace.Name]bool
	// settled has the UID below which a staging mailbox has nothing to relocate.
	settled map[mailboxID]uint32
	// sharedRoutes caches hasSharedRouteElsewhere for sharedRoutesTable.
	sharedRoutes      map[sharedRoutesKey]bool
	sharedRoutesTable *routing.Table
}

type mailboxID struct {
	backend     string
	name        namespace.Name
	uidValidity uint32
}

type sharedRoutesKey struct {
	root      namespace.Name
	home      string
	homeRoute *routing.Route
}

type userLock struct {
	sync.Mutex
	referenceCount int
}

func putBounded[K comparable, V any](entries *map[K]V, key K, value V) {
	if *entries == nil || len(*entries) >= maxCacheEntries {
		*entries = map[K]V{}
	}
	(*entries)[key] = value
}

// lockUser serializes this proxy's work on the staging mailboxes of the user whose INBOX is inbox.
func (s *Service) lockUser(inbox namespace.Name) (unlock func()) {
	s.mu.Lock()
	if s.locks == nil {
		s.locks, s.retrying = map[namespace.Name]*userLock{}, map[namespace.Name]bool{}
	}
	if s.locks[inbox] == nil {
		s.locks[inbox] = new(userLock)
	}
	lock := s.locks[inbox]
	lock.referenceCount++
	s.mu.Unlock()
	lock.Lock()
	return func() {
		lock.Unlock()
		s.mu.Lock()
		defer s.mu.Unlock()
		if lock.referenceCount--; lock.referenceCount == 0 {
			delete(s.locks, inbox)
		}
	}
}

func (s *Service) getSettledUID(id mailboxID) uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return max(s.settled[id], 1)
}

func (s *Service) setSettledUID(id mailboxID, uid uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	putBounded(&s.settled, id, uid)
}

// hasSharedRouteElsewhere reports whether a route in the user's shared tree leads away from the home.
func (s *Service) hasSharedRouteElsewhere(r Routes) bool {
	key := sharedRoutesKey{r.User.SharedRoot(), r.Home.Name, r.Table.Lookup(r.User.Inbox()).Route}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sharedRoutesTable != r.Table {
		s.sharedRoutesTable, s.sharedRoutes = r.Table, nil
	}
	found, cached := s.sharedRoutes[key]
	if !cached {
		for _, m := range r.listRemoteRoutes(key.root) {
			found = found || !m.Root.IsZero()
		}
		putBounded(&s.sharedRoutes, key, found)
	}
	return found
}

// startRetries repeats the relocation of d in the background, unless the user has such a loop. The caller holds the user's lock.
func (s *Service) startRetries(d *Delivery) {
	inbox, env := d.User.Inbox(), *d.account.Env()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.retrying[inbox] || len(s.retrying) >= maxRetries {
		return
	}
	s.retrying[inbox] = true
	retry := *d
	env.Cluster.RunInBackground(func(ctx context.Context) {
		deadline := time.Now().Add(retryTimeout)
		for delay, isDone := minRetryDelay, false; !isDone; delay = min(2*delay, maxRetryDelay) {
			select {
			case <-ctx.Done():
				return
			case <-time.After(delay):
			}
			env.Table, env.Config = env.Cluster.Table(), env.Cluster.Config()
			retry.account = account.NewDelegate(ctx, &env, retry.User)
			isDone = retry.runRetry(time.Now().After(deadline))
		}
	})
}

// runRetry relocates under the table of d.account, and reports whether the retry loop ends.
func (d *Delivery) runRetry(isLast bool) (isDone bool) {
	inbox, s := d.User.Inbox(), d.service
	defer s.lockUser(inbox)()
	d.Table = d.account.Table()
	if route := d.Table.Lookup(inbox).Route; route != nil && access.RoutesTo(route, d.Home.Name) {
		// No move waits for this goroutine, so Claim detects one that has begun.
		d.Home, d.claim = d.Table.Backend(d.Home.Name), d.account.Mailboxes.Claim
		err := d.runConnected(d.relocateAll)
		if d.Close(); err != nil && !isLast {
			return false
		} else if err != nil {
			d.account.Warn("relocation retries have timed out; run imapproxy audit --repair", zap.String("user", d.User.Name()), zap.Error(err))
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.retrying, inbox)
	return true
}
