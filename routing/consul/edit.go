package consul

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/generation"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// SetRoute writes a route under its own key, which wins over an imported one.
func (s *Store) SetRoute(ctx context.Context, e routing.Entry) error {
	if err := e.Spec.Check(); err != nil {
		return err
	}
	v, err := s.loadUndamaged(ctx, e.Key)
	if err != nil {
		return err
	}
	if err = s.writeRoute(ctx, v, e); errors.Is(err, consulkv.ErrConflict) {
		if now, loadErr := s.loadUndamaged(ctx, e.Key); loadErr == nil && wasAbsorbed(v, now, e.Key) {
			return s.writeRoute(ctx, now, e)
		}
	}
	return err
}

func (s *Store) writeRoute(ctx context.Context, v *tableview.View, e routing.Entry) error {
	if err := v.CheckNotHeld(e.Key); err != nil {
		return err
	}
	return generation.Commit(ctx, s.kv, replaceRoute(e, v.GroupRoutePairs()[v.Canonical(e.Key)])...)
}

// replaceRoute writes e and deletes its other forms, provided that these
// are still all that there is.
func replaceRoute(e routing.Entry, equivalentPairs api.KVPairs) []api.KVTxnOp {
	ops := []api.KVTxnOp{{Verb: api.KVCAS, Key: tableview.RoutesDir + keypath.Format(e.Key), Value: []byte(e.Spec.String())}}
	for _, pair := range equivalentPairs {
		if pair.Key == ops[0].Key {
			ops[0].Index = pair.ModifyIndex
		} else {
			ops = append(ops, consulkv.DeleteUnchanged(pair))
		}
	}
	return ops
}

// DeleteRoute removes a route, be it written, imported or both, in one step.
func (s *Store) DeleteRoute(ctx context.Context, key routing.Key) error {
	v, err := s.loadUndamaged(ctx, key)
	if err == nil {
		err = v.CheckNotHeld(key)
	}
	if err != nil {
		return err
	}
	var ops []api.KVTxnOp
	for _, pair := range v.GroupRoutePairs()[v.Canonical(key)] {
		ops = append(ops, consulkv.DeleteUnchanged(pair))
	}
	missing := fmt.Errorf("there is no route %s", key)
	if v.Manifest == nil {
		if len(ops) == 0 {
			return missing
		}
		// A first import that has read the key would absorb it, and so restore the route.
		noImports := []api.KVTxnOp{consulkv.Unchanged(tableview.ManifestKey, nil), consulkv.Unchanged(tableview.ImportKey, nil)}
		if err := generation.Commit(ctx, s.kv, slices.Concat(ops, noImports)...); !errors.Is(err, consulkv.ErrConflict) {
			return err
		}
	}

	r, err := s.beginRepack(ctx, Import{}, key)
	if err != nil {
		return err
	}
	defer r.end(ctx)
	counts, err := r.merge(key.Bucket(), []routing.Entry{{Key: key}}, false)
	if err != nil {
		return err
	}
	if counts.Removed == 0 && len(ops) == 0 {
		return missing
	}
	return r.commit(ctx, nil, ops...)
}

// Backend returns a backend's entry as it is written, and whether there is one.
func (s *Store) Backend(ctx context.Context, name string) (b routing.Backend, exists bool, err error) {
	n, _, err := tableview.ReadSnapshot(ctx, s.kv)
	if err != nil {
		return b, false, err
	}
	return n.DecodeBackend(name)
}

// EditBackend changes a backend's entry, or makes one, and fails if someone
// else changes it meanwhile. Edit is given the zero Backend, and false, if
// there is no entry. An entry that cannot be read is an error.
func (s *Store) EditBackend(ctx context.Context, name string, edit func(b *routing.Backend, exists bool) error) error {
	if err := routing.CheckBackendName(name); err != nil {
		return err
	}
	n, _, err := tableview.ReadSnapshot(ctx, s.kv)
	if err != nil {
		return err
	}
	b, exists, err := n.DecodeBackend(name)
	if err != nil {
		return err
	}
	oldStandby := b.Standby
	if err := edit(&b, exists); err != nil {
		return err
	}
	if err := b.Check(); err != nil {
		return fmt.Errorf("backend %s: %w", name, err)
	}
	ops, err := n.ReplaceBackend(name, b)
	if b.Standby != oldStandby {
		ops = append(ops, deletePairOps(n, name)...)
	}
	if err == nil {
		err = generation.Commit(ctx, s.kv, ops...)
	}
	return err
}

// DeleteBackend removes a backend's entry. Routes that name it become unavailable.
func (s *Store) DeleteBackend(ctx context.Context, name string) error {
	n, _, err := tableview.ReadSnapshot(ctx, s.kv)
	if err != nil {
		return err
	}
	pair := n.Get(tableview.BackendsDir + name)
	if pair == nil {
		return fmt.Errorf("there is no backend %q", name)
	}
	return generation.Commit(ctx, s.kv, append(slices.Concat(n.DeleteEndpoints(name), deletePairOps(n, name)), consulkv.DeleteUnchanged(pair))...)
}
