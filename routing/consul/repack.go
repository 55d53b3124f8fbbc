package consul

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/generation"
	"github.com/imapproxy/imapproxy/routing/internal/outage"
	"github.com/imapproxy/imapproxy/routing/internal/packed"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// maxLockWait bounds the wait for another import.
const maxLockWait = 5 * time.Minute

// A repack is one change to the imported routes. It writes new packs beside
// the old, where no reader looks, and then replaces the manifest. A lock keeps
// one repack from deleting the packs that another has yet to commit.
type repack struct {
	store   *Store
	lease   *consulkv.Lease // nil in a dry run, which writes nothing
	before  *tableview.View
	decoder packed.Decoder

	// staged holds the new content of each bucket that changes. Each bucket is for one goroutine.
	staged [routing.Buckets]*stagedPack
}

// A stagedPack is the new content of a bucket, not yet in Consul.
type stagedPack struct {
	data    []byte
	entries []routing.Entry
}

// beginRepack takes the lock, and reads all packs or those that bear on some keys.
func (s *Store) beginRepack(ctx context.Context, options Import, only ...routing.Key) (r *repack, err error) {
	r = &repack{store: s}
	if !options.DryRun {
		if r.lease, err = s.kv.NewLease(ctx, "import"); err != nil {
			return nil, err
		}
		err = r.lock(ctx)
	}
	if err == nil {
		r.before, err = s.cache.Load(ctx, s.kv, only...)
	}
	// Replacing every imported route is how damage is repaired.
	if err == nil {
		if damage := r.before.CheckUndamaged(); !options.Replace || errors.Is(damage, packed.ErrNewerFormat) {
			err = damage
		}
	}
	if err != nil {
		r.end(ctx)
		return nil, err
	}
	return r, nil
}

func (r *repack) lock(ctx context.Context) error {
	timeout := min(3*r.lease.TTL, maxLockWait) // It outlasts the lease of an import that has crashed.
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline); consulkv.Sleep(ctx, outage.MinBackoff) {
		if _, err := r.store.kv.Transact(ctx, r.lease.Lock(tableview.ImportKey, nil)); !errors.Is(err, consulkv.ErrConflict) {
			return err
		}
	}
	return fmt.Errorf("another import has been running for more than %s; try again when it has ended", timeout)
}

func (r *repack) end(ctx context.Context) {
	if r.lease != nil {
		r.lease.End(ctx)
	}
}

// read returns the routes that a bucket has now. A damaged one has none.
func (r *repack) read(bucket int) ([]routing.Entry, error) {
	if p := r.before.Packs[bucket]; p != nil && p != tableview.LostPack {
		return r.decoder.Decode(bucket, p.Data)
	}
	return nil, nil
}

// stage gives a bucket new content, to be written by commit.
func (r *repack) stage(bucket int, entries []routing.Entry) error {
	data, err := packed.Encode(entries)
	r.staged[bucket] = &stagedPack{data, entries}
	return err
}

// commit writes the staged packs and puts them in force, together with ops.
// It calls written, from any goroutine, when a bucket is done.
func (r *repack) commit(ctx context.Context, written func(), ops ...api.KVTxnOp) error {
	m, err := r.before.DecodeManifest()
	if err != nil {
		m = packed.NewManifest()
	}
	ops = append(ops, r.lease.Holds(tableview.ImportKey), consulkv.Unchanged(tableview.ManifestKey, r.before.Manifest))
	// Running proxies keep their packs after a wipe, until there is a manifest again.
	if r.staged != [routing.Buckets]*stagedPack{} || r.before.Manifest == nil || len(r.before.Damage) > 0 {
		value, err := r.writePacks(ctx, m, written)
		if err != nil {
			return err
		}
		ops = append(ops, api.KVTxnOp{Verb: api.KVSet, Key: tableview.ManifestKey, Value: value},
			api.KVTxnOp{Verb: api.KVSet, Key: tableview.ImportedKey, Value: []byte(tableview.ImportedNote)},
			api.KVTxnOp{Verb: api.KVDelete, Key: packed.UnfinishedKey(r.lease.ID)})
	}
	if err := generation.Commit(ctx, r.store.kv, ops...); err != nil {
		return fmt.Errorf("the change may or may not be made; the same command is right either way: %w", err)
	}
	_ = r.deleteUnused(ctx, m) // The change stands, and the next one deletes what is left.
	return nil
}

// writePacks writes the staged packs, and returns m as it must be stored to name them.
func (r *repack) writePacks(ctx context.Context, m *packed.Manifest, written func()) ([]byte, error) {
	put := func(ctx context.Context, key string, value []byte) error {
		_, err := r.store.kv.Transact(ctx, r.lease.Holds(tableview.ImportKey), api.KVTxnOp{Verb: api.KVSet, Key: key, Value: value})
		return err
	}
	for i, p := range r.staged {
		if p != nil && len(p.entries) > 0 {
			m.Buckets[i] = packed.Ref{Generation: r.lease.ID, SHA256: packed.Checksum(p.data), Routes: len(p.entries)}
		} else if p != nil {
			delete(m.Buckets, i)
		}
	}
	if err := put(ctx, packed.UnfinishedKey(r.lease.ID), nil); err != nil {
		return nil, err
	}
	if err := tableview.ForEachBucket(ctx, func(ctx context.Context, i int) error {
		if p := r.staged[i]; p != nil && len(p.entries) > 0 {
			for n, part := range slices.Collect(slices.Chunk(p.data, packed.PartBytes)) {
				if err := put(ctx, m.Buckets[i].PartKey(i, n), part); err != nil {
					return err
				}
			}
		}
		outage.Notify(written)
		return nil
	}); err != nil {
		return nil, err
	}
	stored, _, err := tableview.ListPacks(ctx, r.store.kv)
	if err != nil {
		return nil, err
	}
	m.Retire(stored)
	return json.Marshal(m)
}

// deleteUnused deletes the packs that the manifest does not name. A reader that
// is still fetching one finds the manifest changed, and starts over.
func (r *repack) deleteUnused(ctx context.Context, m *packed.Manifest) error {
	stored, _, err := tableview.ListPacks(ctx, r.store.kv)
	if err != nil {
		return err
	}
	var ops []api.KVTxnOp
	for _, key := range stored.Unused(m) {
		ops = append(ops, api.KVTxnOp{Verb: api.KVDelete, Key: key})
	}
	return r.store.kv.TransactEach(ctx, ops, r.lease.Holds(tableview.ImportKey))
}
