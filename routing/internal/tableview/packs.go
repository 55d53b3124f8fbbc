package tableview

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/consul/api"
	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/packed"
)

// A Pack is one bucket of imported routes, ready for a table. It is immutable.
type Pack struct {
	sum    string // of Data
	Data   []byte // as stored; nil for a pack that is lost
	domain string // the default domain that Bucket was built for
	Bucket *routing.Bucket
}

// LostPack stands in for a pack that never could be read.
var LostPack = &Pack{Bucket: routing.BrokenBucket(errors.New("the imported routes that may cover it cannot be read"))}

// What may be wrong with the keys of a pack.
var (
	errPackMissing = errors.New("the manifest names this pack, but its keys are gone")
	errPackAltered = errors.New("this pack is not as the import wrote it")
)

func buildPack(decoder *packed.Decoder, bucket int, data []byte, domain string) (*Pack, error) {
	entries, err := decoder.Decode(bucket, data)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errPackAltered, err)
	}
	return &Pack{packed.Checksum(data), data, domain, routing.NewBucket(domain, entries)}, nil
}

// fetchPack returns a pack's bytes, and the conditions that its parts are still as they were read.
func fetchPack(ctx context.Context, kv *consulkv.Client, bucket int, ref packed.Ref) (data []byte, parts []api.KVTxnOp, err error) {
	pairs, err := kv.Transact(ctx, api.KVTxnOp{Verb: api.KVGetTree, Key: ref.Stem(bucket)})
	for _, pair := range pairs {
		data, parts = append(data, pair.Value...), append(parts, consulkv.Unchanged(pair.Key, pair))
	}
	switch {
	case err != nil:
		return nil, nil, err
	case len(pairs) == 0:
		return nil, nil, errPackMissing
	case packed.Checksum(data) != ref.SHA256:
		return nil, nil, errPackAltered
	}
	return data, parts, nil
}

func isPackFault(err error) bool {
	return errors.Is(err, errPackMissing) || errors.Is(err, errPackAltered)
}

// ListPacks returns the keys of all packs, and an index that changes when one
// of them does. There must be some key in Consul, or the query would block.
func ListPacks(ctx context.Context, kv *consulkv.Client) (packed.Keys, uint64, error) {
	keys, meta, err := kv.ListKeys(ctx, packed.Dir, "", 1)
	if err != nil {
		return nil, 0, err
	}
	for i, key := range keys {
		keys[i] = strings.TrimPrefix(key, kv.Prefix)
	}
	slices.Sort(keys)
	return keys, meta.LastIndex, nil
}

// ForEachBucket does work for every bucket, a few at a time, until one fails.
func ForEachBucket(ctx context.Context, work func(ctx context.Context, bucket int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for worker := range Parallel {
		group.Go(func() (err error) {
			for bucket := worker; bucket < routing.Buckets && err == nil; bucket += Parallel {
				err = work(ctx, bucket)
			}
			return err
		})
	}
	return group.Wait()
}

// reindex rebuilds the packs that were built for another default domain.
func (v *View) reindex(ctx context.Context) error {
	isOutdated := func(p *Pack) bool { return p != nil && p != LostPack && p.domain != v.DefaultDomain() }
	if !slices.ContainsFunc(v.Packs[:], isOutdated) {
		return nil
	}
	var decoder packed.Decoder
	return ForEachBucket(ctx, func(_ context.Context, i int) (err error) {
		if p := v.Packs[i]; isOutdated(p) {
			v.Packs[i], err = buildPack(&decoder, i, p.Data, v.DefaultDomain())
		}
		return err
	})
}

// Parallel bounds the requests of one job. An agent allows a client 200 connections.
const Parallel = 8
