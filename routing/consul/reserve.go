package consul

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// movesDir has a key for each reservation.
const movesDir = "moves/"

// ErrReserved is the cause of the error for a subtree that overlaps another move's.
var ErrReserved = errors.New("another move is at work")

// A Reservation keeps other moves out of a subtree for the whole of one move.
// Two that copied at once would store each message twice. Proxies ignore it.
// A replicator has one for its pair.
type Reservation struct {
	// Table has the routes of the subtree's tree, as they were once no other move could change them. It is nil for a pair.
	Table *routing.Table

	store *Store
	lease *consulkv.Lease
	key   string
}

// Reserve fails if another move overlaps the subtree at root, which must be
// canonical, or if there may be proxies that a hold would not wait for. The
// caller must call Release.
func (s *Store) Reserve(ctx context.Context, root namespace.Name) (*Reservation, error) {
	if err := s.CheckAccepted(ctx); err != nil {
		return nil, err
	}
	l, err := s.kv.NewLease(ctx, "move of "+root.String())
	if err != nil {
		return nil, err
	}
	r := &Reservation{store: s, lease: l, key: movesDir + l.ID}
	if err = r.take(ctx, root); err == nil {
		err = r.loadTable(ctx, root)
	}
	if err != nil {
		l.End(ctx)
		return nil, err
	}
	return r, nil
}

func (r *Reservation) loadTable(ctx context.Context, root namespace.Name) error {
	v, err := r.store.loadUndamaged(ctx, routing.KeyOf(root))
	if err != nil {
		return err
	}
	r.Table = r.store.buildTable(ctx, v)
	return r.store.CheckRegistration(ctx, r.Table.Settings())
}

func (r *Reservation) take(ctx context.Context, root namespace.Name) error {
	s := r.store
	value, _ := json.Marshal(tableview.HoldRecord{Root: keypath.Format(routing.KeyOf(root))}) // A string always marshals.
	pairs, err := s.kv.Transact(ctx, r.lease.Lock(r.key, value),
		api.KVTxnOp{Verb: api.KVGetTree, Key: movesDir}, api.KVTxnOp{Verb: api.KVGetTree, Key: tableview.HoldsDir})
	for _, pair := range pairs {
		var record tableview.HoldRecord
		unread := json.Unmarshal(pair.Value, &record)
		key, bad := keypath.Parse(record.Root)
		other := key.Name()
		if other.Owner() == "" && root.Owner() == "" && bad == nil { // A server may show one shared mailbox in every domain.
			other = other.InDomain(root.Domain())
		}
		switch {
		case record.Primary != "":
			return fmt.Errorf("%w: backend %s is changing sides with its standby", ErrReserved, record.Primary)
		case unread != nil || bad != nil || pair.Session == "" || pair.Session == r.lease.ID || !other.Contains(root) && !root.Contains(other):
		case strings.HasPrefix(pair.Key, movesDir):
			return fmt.Errorf("%w on %s; if it has died, Consul forgets it within %.0f seconds", ErrReserved, other, 2*r.lease.TTL.Seconds())
		default:
			// Holds come last, so this one has outlived its move, and only keeps clients waiting.
			err = cmp.Or(err, s.Revoke(ctx, pair.Session))
		}
	}
	return err
}

// CheckRegistration fails if there may be proxies that a hold would not wait for. A proxy that
// Consul's ACLs keep from registering leaves no trace, so only the settings can rule one out.
func (s *Store) CheckRegistration(ctx context.Context, settings *routing.Settings) error {
	if settings.RequireRegistration {
		return nil
	}
	err := s.kv.Request(ctx, s.kv.Agent.ReadOwnToken)
	status, answered := errors.AsType[api.StatusError](err)
	switch {
	case answered && status.Code == http.StatusUnauthorized && strings.Contains(status.Body, "disabled"):
		return nil
	case err != nil && !answered:
		return err
	}
	return errors.New("with Consul's ACLs on, a proxy that may not register could go on writing to the source unseen: " +
		"check that imapproxy proxy list shows every proxy, then run: imapproxy settings set require_registration true")
}

// ID names the reservation to [Store.Revoke].
func (r *Reservation) ID() string { return r.lease.ID }

// Expired is closed when the reservation is known, or must be assumed, to have expired.
func (r *Reservation) Expired() <-chan struct{} { return r.lease.Expired }

// AwaitValid is [consulkv.Lease.AwaitValid].
func (r *Reservation) AwaitValid(ctx context.Context) error { return r.lease.AwaitValid(ctx) }

// Deadline is [consulkv.Lease.Deadline].
func (r *Reservation) Deadline() time.Time { return r.lease.Deadline() }

// Store returns a store whose every transaction fails once the reservation has ended.
func (r *Reservation) Store() *Store {
	return &Store{kv: r.store.kv.WithCondition(r.lease.Holds(r.key)), id: r.store.id, cache: r.store.cache}
}

// Release ends the reservation, even if ctx has ended.
func (r *Reservation) Release(ctx context.Context) { r.lease.End(ctx) }
