package consul

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/consul/api"
	"golang.org/x/time/rate"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/generation"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
	"github.com/imapproxy/imapproxy/routing/internal/registration"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// ErrHoldExpired says that a hold has expired, so that clients may have written to
// the subtree since.
var ErrHoldExpired = errors.New("the hold has lapsed")

// A Hold keeps every proxy away from a subtree while its route is switched. It
// lasts until Switch or Release, and expires by itself if its process dies or
// loses Consul. Its methods are for one goroutine.
type Hold struct {
	store *Store
	lease *consulkv.Lease
	root  namespace.Name
	// otherDomains are those in which the same shared subtree is held too.
	otherDomains []string
	// before is the cluster when the hold was taken.
	before    *tableview.View
	confirmed bool
	writes    []api.KVTxnOp
}

// Hold takes a hold on the subtree at root. It fails if another hold overlaps
// it. It also holds that name in each of otherDomains, until the caller calls Release, as it must.
func (s *Store) Hold(ctx context.Context, root namespace.Name, otherDomains ...string) (*Hold, error) {
	l, err := s.kv.NewLease(ctx, "move of "+root.String())
	if err != nil {
		return nil, err
	}
	h := &Hold{store: s, lease: l, root: root, otherDomains: otherDomains}
	if err := h.take(ctx); err != nil {
		l.End(ctx)
		return nil, err
	}
	return h, nil
}

// ID names the hold to [Store.Revoke].
func (h *Hold) ID() string { return h.lease.ID }

func (h *Hold) key() string { return tableview.HoldsDir + h.lease.ID }

func (h *Hold) take(ctx context.Context) error {
	s := h.store
	lock := func(key string, root namespace.Name) api.KVTxnOp {
		value, _ := json.Marshal(tableview.HoldRecord{Root: keypath.Format(routing.KeyOf(root))}) // A string always marshals.
		return h.lease.Lock(key, value)
	}
	var locks []api.KVTxnOp
	for i, domain := range h.otherDomains {
		locks = append(locks, lock(fmt.Sprintf("%s-%d", h.key(), i), h.root.InDomain(domain)))
	}
	err := s.kv.TransactEach(ctx, append(locks, lock(h.key(), h.root))) // A proxy that confirms the last has seen the others.
	if err == nil {
		h.before, err = s.loadUndamaged(ctx, routing.KeyOf(h.root))
	}
	if err != nil {
		return err
	}
	own := h.before.GetPair(h.key())
	if own == nil {
		return ErrHoldExpired
	}
	h.root = h.before.Canonical(routing.KeyOf(h.root)).Name()
	for _, other := range h.before.Cluster.Holds {
		if other.Primary != "" {
			continue
		}
		// Of two holds taken at once, the later one gives way.
		earlier := h.before.GetPair(tableview.HoldsDir+other.ID).CreateIndex < own.CreateIndex
		if root := h.before.Canonical(routing.KeyOf(other.Root)).Name(); earlier && (root.Contains(h.root) || h.root.Contains(root)) {
			return fmt.Errorf("another move holds %s", root)
		}
	}
	return nil
}

// An UnconfirmedError names the proxies that have not confirmed a hold.
type UnconfirmedError struct{ Proxies []Proxy }

func (e *UnconfirmedError) Error() string {
	names := make([]string, len(e.Proxies))
	for i, p := range e.Proxies {
		names[i] = p.String()
	}
	return "no confirmation from " + strings.Join(names, ", ") + "; start each, or if it is gone for good run: imapproxy proxy forget ID"
}

// Await waits until every registered proxy has confirmed that it no longer
// touches the subtree, and returns those proxies. If ctx ends first, the error
// is an [*UnconfirmedError].
func (h *Hold) Await(ctx context.Context) ([]Proxy, error) {
	s := h.store
	var missing error
	// Without a first look, nobody could be named.
	firstLook, cancel := context.WithTimeout(context.WithoutCancel(ctx), consulkv.LeaveTimeout)
	defer cancel()
	for index, limit := uint64(0), rate.NewLimiter(rate.Every(holdInterval), 1); ; {
		var n tableview.Snapshot
		var err error
		reading := ctx
		if missing == nil {
			reading = firstLook
		}
		if index, err = s.await(reading, limit, index); err == nil {
			var pairs api.KVPairs
			pairs, err = s.kv.Transact(reading, api.KVTxnOp{Verb: api.KVGetTree, Key: h.key()}, api.KVTxnOp{Verb: api.KVGetTree, Key: registration.Dir})
			n = tableview.Snapshot(consulkv.WithoutFolders(pairs))
		}
		switch {
		case err != nil && missing != nil && (ctx.Err() != nil || errors.Is(err, context.DeadlineExceeded)):
			return nil, missing
		case err != nil:
			return nil, err
		case n.Get(h.key()) == nil:
			return nil, ErrHoldExpired
		}
		var all, silent []Proxy
		for _, pair := range n.SelectPrefix(registration.Dir) {
			p := registration.Decode(pair)
			if all = append(all, p); !slices.Contains(p.Holds, h.lease.ID) {
				silent = append(silent, p)
			}
		}
		if h.confirmed = len(silent) == 0; h.confirmed {
			return all, nil
		}
		missing = &UnconfirmedError{silent}
	}
}

// Expired is closed when the hold is known to have expired, so that a mover can
// stop early. Only Switch says for sure that it has not.
func (h *Hold) Expired() <-chan struct{} { return h.lease.Expired }

// Switch writes routes inside the held subtree and drops the hold, in one
// transaction, which every proxy sees whole. It changes nothing unless Await
// has succeeded, the hold still stands ([ErrHoldExpired]), and the subtree's routes,
// written or imported, have not been changed since the hold was taken.
//
// Routes that are too many for one transaction are written in order, in several.
// The last of these drops the hold.
//
// If Consul does not answer, the switch may or may not have happened: Load tells.
func (h *Hold) Switch(ctx context.Context, routes ...routing.Entry) error {
	for attempt := 1; ; attempt++ {
		err := h.trySwitch(ctx, routes)
		if !errors.Is(err, consulkv.ErrConflict) || attempt == tableview.LoadAttempts {
			return err
		}
		// Commands absorb routes all the time, which changes the manifest, and then deletes their keys.
		now, unknown := h.store.loadUndamaged(ctx, routing.KeyOf(h.root))
		if unknown != nil || now.Manifest == nil || now.DescribeRoutes(h.root) != h.before.DescribeRoutes(h.root) {
			return err
		}
		if h.before.Manifest != nil && now.Manifest.ModifyIndex == h.before.Manifest.ModifyIndex &&
			!slices.ContainsFunc(routes, func(e routing.Entry) bool { return wasAbsorbed(h.before, now, e.Key) }) {
			return err
		}
		h.before = now
	}
}

// WriteWithSwitch adds writes to the transaction that drops the hold. Their keys are relative to the prefix.
func (h *Hold) WriteWithSwitch(ops ...api.KVTxnOp) { h.writes = append(h.writes, ops...) }

func (h *Hold) trySwitch(ctx context.Context, routes []routing.Entry) error {
	if !h.confirmed {
		return errors.New("not every proxy has confirmed the hold")
	}
	var writes []api.KVTxnOp
	equivalentPairs := h.before.GroupRoutePairs()
	for _, e := range routes {
		key := h.before.Canonical(e.Key)
		if name := key.Name(); !h.root.Contains(name) && (!slices.Contains(h.otherDomains, name.Domain()) || !h.root.InDomain(name.Domain()).Contains(name)) {
			return fmt.Errorf("%s is outside the held subtree %s", e.Key, h.root)
		}
		if err := e.Spec.Check(); err != nil {
			return fmt.Errorf("%s: %w", e.Key, err)
		}
		writes = append(writes, replaceRoute(e, equivalentPairs[key])...)
	}
	s, conditions := h.store, []api.KVTxnOp{h.lease.Holds(h.key()), consulkv.Unchanged(tableview.ManifestKey, h.before.Manifest)}
	last := append([]api.KVTxnOp{{Verb: api.KVDelete, Key: h.key()}}, h.writes...)
	room := s.kv.MaxOps() - len(conditions) - 1 // The generation takes one operation.
	early := max(0, len(writes)+len(last)-room)
	var err error
	for batch := range slices.Chunk(writes[:early], room) {
		if err = generation.Commit(ctx, s.kv, slices.Concat(conditions, batch)...); err != nil {
			break
		}
	}
	if err == nil {
		err = generation.Commit(ctx, s.kv, slices.Concat(conditions, writes[early:], last)...)
	}
	if errors.Is(err, consulkv.ErrConflict) {
		if _, held := s.kv.Transact(ctx, h.lease.Holds(h.key())); errors.Is(held, consulkv.ErrConflict) {
			return ErrHoldExpired
		}
	}
	return err
}

// Release drops the hold, if it still stands, even if ctx has ended.
func (h *Hold) Release(ctx context.Context) { h.lease.End(ctx) }
