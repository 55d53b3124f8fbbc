package consul

import (
	"context"
	"errors"
	"slices"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// Absorb moves the written routes in some subtrees into the imported ones. The
// table stays the same, and only those subtrees' buckets are read and written.
func (s *Store) Absorb(ctx context.Context, roots []namespace.Name) error {
	keys, isRoot := make([]routing.Key, len(roots)), map[namespace.Name]bool{}
	for i, root := range roots {
		keys[i], isRoot[root] = routing.KeyOf(root), true
	}
	r, err := s.beginRepack(ctx, Import{}, keys...)
	if err != nil {
		return err
	}
	defer r.end(ctx)
	return r.absorb(ctx, slices.DeleteFunc(slices.Clone(r.before.Cluster.Routes), func(e routing.Entry) bool {
		name, ok := r.before.Canonical(e.Key).Name(), !e.Key.Name().IsZero()
		for ok && !isRoot[name] {
			name, ok = name.Parent()
		}
		return !ok || e.Spec.Err != nil
	}))
}

// AbsorbExcess absorbs the routes of mailboxes that commands have written, if there are more than
// maxWritten and no import is running. It leaves a key that was written by hand, since its
// owner may delete it to remove the route. remainingCount counts the keys that it could not absorb.
func (s *Store) AbsorbExcess(ctx context.Context, maxWritten int) (absorbedCount, remainingCount int, err error) {
	keys, _, err := s.kv.ListKeys(ctx, tableview.RoutesDir, "", 0)
	if err != nil || len(keys) <= maxWritten {
		return 0, 0, err
	}
	n, _, err := tableview.ReadSnapshot(ctx, s.kv)
	if err != nil {
		return 0, 0, err
	}
	v := new(tableview.View).Advance(n)
	count := len(v.ListAbsorbableRoutes())
	if remainingCount = len(v.Cluster.Routes) - count; count <= maxWritten || v.IsImporting() {
		return 0, remainingCount, nil
	}
	r, err := s.beginRepack(ctx, Import{})
	if err != nil {
		return 0, remainingCount, err
	}
	defer r.end(ctx)
	routes := r.before.ListAbsorbableRoutes()
	if err := r.absorb(ctx, routes); err != nil {
		return 0, remainingCount, err
	}
	return len(routes), remainingCount, nil
}

// absorb packs routes, which are written ones of r.before, and then deletes their keys.
func (r *repack) absorb(ctx context.Context, routes []routing.Entry) error {
	buckets, err := sortIntoBuckets(routes, nil)
	if err == nil {
		_, err = r.mergeAll(ctx, buckets, false)
	}
	if err == nil {
		err = r.commit(ctx, nil)
	}
	if err != nil {
		return err
	}
	redundant, _ := r.before.CompareRoutes(routes)
	return r.deleteAbsorbed(ctx, redundant)
}

// deleteAbsorbed runs deletes, which are conditional. It skips a key that has been written again, and so must stay.
func (r *repack) deleteAbsorbed(ctx context.Context, deletes []api.KVTxnOp) error {
	kv, holdsLock := r.store.kv, r.lease.Holds(tableview.ImportKey)
	for attempt := 1; ; attempt++ {
		conflict := kv.TransactEach(ctx, deletes, holdsLock)
		if !errors.Is(conflict, consulkv.ErrConflict) || attempt == tableview.LoadAttempts {
			return conflict
		}
		pairs, err := kv.Tree(ctx, tableview.RoutesDir)
		if err != nil {
			return err
		}
		modifyIndexes := map[string]uint64{}
		for _, pair := range pairs {
			modifyIndexes[pair.Key] = pair.ModifyIndex
		}
		deletes = slices.DeleteFunc(deletes, func(op api.KVTxnOp) bool { return modifyIndexes[op.Key] != op.Index })
	}
}

// wasAbsorbed reports whether the written route of key in before has no key in after, which has imported routes.
func wasAbsorbed(before, after *tableview.View, key routing.Key) bool {
	key = before.Canonical(key)
	return after.Manifest != nil && len(before.GroupRoutePairs()[key]) > 0 && len(after.GroupRoutePairs()[key]) == 0
}
