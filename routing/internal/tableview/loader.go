package tableview

import (
	"context"
	"errors"
	"slices"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/packed"
)

// ErrOvertaken says that an import replaced packs while they were being read.
var ErrOvertaken = errors.New("the imported routes changed while they were read")

// A Loader completes views with their packs.
type Loader struct {
	KV *consulkv.Client
	// only, if it is not nil, lists the buckets that are wanted.
	only []int
	// newest holds the pack last read for each bucket, so that work is not
	// repeated when a load has to start over.
	newest [routing.Buckets]*Pack
	// parts holds the conditions that the keys of that pack are as they were read.
	parts [routing.Buckets][]api.KVTxnOp
	// verified is the index of the packs' folder when those conditions last held.
	verified uint64
}

// LoadPacks brings v's packs, which are still those of the view before, up to its
// manifest. A pack that cannot be had keeps its last good content.
func (l *Loader) LoadPacks(ctx context.Context, v *View) error {
	if len(v.values) == 0 && v.Manifest == nil && v.importLock == nil && !v.imported {
		return nil // Consul may hold no key at all.
	}
	keys, index, err := ListPacks(ctx, l.KV)
	if err != nil {
		return err
	}
	m, err := checkManifest(ctx, l.KV, v, keys)
	if err == nil && m != nil {
		if err = l.verify(ctx, v, m, keys, index); err == nil {
			err = l.loadNamedPacks(ctx, v, m, keys)
		}
	}
	if err == nil && len(v.Damage) > 0 {
		err = checkNotOvertaken(ctx, l.KV, v)
	}
	if err != nil {
		return err
	}
	err = v.reindex(ctx)
	l.newest = v.Packs
	return err
}

// verify forgets the parts that have changed in Consul since they were read, so
// that they are read again. A running proxy thus finds the damage that would
// stop a new one.
func (l *Loader) verify(ctx context.Context, v *View, m *packed.Manifest, keys packed.Keys, index uint64) error {
	sameKey := func(op api.KVTxnOp, key string) bool { return op.Key == key }
	for i := range l.parts {
		if ref, ok := m.Buckets[i]; !ok || !slices.EqualFunc(l.parts[i], keys.Of(ref.Stem(i)), sameKey) {
			l.parts[i] = nil
		}
	}
	if index == l.verified || v.importLock != nil { // An import changes the index with each pack.
		return nil
	}
	err := l.KV.TransactEach(ctx, slices.Concat(l.parts[:]...))
	if errors.Is(err, consulkv.ErrConflict) {
		if err = checkNotOvertaken(ctx, l.KV, v); err == nil {
			clear(l.parts[:])
		}
	}
	if err == nil {
		l.verified = index
	}
	return err
}

func (l *Loader) loadNamedPacks(ctx context.Context, v *View, m *packed.Manifest, keys packed.Keys) error {
	var faults [routing.Buckets]error
	var decoder packed.Decoder
	err := ForEachBucket(ctx, func(ctx context.Context, i int) (err error) {
		switch ref, named := m.Buckets[i]; {
		case v.outdated[i]:
		case !named:
			v.Packs[i] = nil
		case len(keys.Of(ref.Stem(i))) == 0:
			faults[i] = errPackMissing
		case l.only == nil || slices.Contains(l.only, i):
			if err = l.loadPack(ctx, &decoder, i, ref, v.DefaultDomain()); err == nil {
				v.Packs[i] = l.newest[i]
			} else if isPackFault(err) {
				faults[i], err = err, nil
			}
		}
		return err
	})
	for i, fault := range faults {
		if fault != nil {
			v.recordDamage(m.Buckets[i].Stem(i)+"*", fault)
			if v.Packs[i] == nil || v.Packs[i].sum != m.Buckets[i].SHA256 {
				v.keepPack(i)
			}
		}
	}
	return err
}

// loadPack makes the pack that ref names the newest of its bucket.
func (l *Loader) loadPack(ctx context.Context, decoder *packed.Decoder, i int, ref packed.Ref, domain string) error {
	known := l.newest[i] != nil && l.newest[i] != LostPack && l.newest[i].sum == ref.SHA256
	if known && l.parts[i] != nil {
		return nil
	}
	data, parts, err := fetchPack(ctx, l.KV, i, ref)
	p := l.newest[i]
	if err == nil && !known {
		p, err = buildPack(decoder, i, data, domain)
	}
	if err == nil {
		l.newest[i], l.parts[i] = p, parts
	}
	return err
}

// checkNotOvertaken fails if the manifest is no longer the one in v.
func checkNotOvertaken(ctx context.Context, kv *consulkv.Client, v *View) error {
	_, err := kv.ReadIfUnchanged(ctx, ManifestKey, v.Manifest)
	if errors.Is(err, consulkv.ErrConflict) {
		return ErrOvertaken
	}
	return err
}

// Reuse makes the next load read only the packs that differ from those of v.
func (l *Loader) Reuse(v *View) { l.newest = v.Packs }
