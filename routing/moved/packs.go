package moved

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/gzipdata"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

const (
	// packsDir holds keys such as moved-packs/017.000, for the first part of bucket 17. A part is
	// gzip of lines, each a record's key, a tab and its value. The last line for a key wins,
	// and one without a value removes the record.
	packsDir = "moved-packs/"
	// partBytes is the size beyond which a part is not extended, and batchBytes
	// bounds what is added at once. Together they fit a transaction.
	partBytes  = 128 << 10
	batchBytes = 128 << 10
	// maxAttempts bounds the tries at a part that others are extending too.
	maxAttempts = 10
)

func packStem(bucket int) string { return fmt.Sprintf("%s%03d.", packsDir, bucket) }

// readPacks returns the packed values whose keys have a start.
func readPacks(ctx context.Context, kv *consulkv.Client, start string, first, end int) (map[string][]byte, error) {
	stems := []string{packStem(first)}
	if end > first+1 {
		keys, _, err := kv.ListKeys(ctx, packsDir, "", 0)
		if err != nil {
			return nil, err
		}
		stems = nil
		for bucket := first; bucket < end; bucket++ {
			if slices.Contains(keys, kv.Prefix+packStem(bucket)+"000") {
				stems = append(stems, packStem(bucket))
			}
		}
	}
	values := map[string][]byte{}
	for _, stem := range stems {
		parts, err := kv.Tree(ctx, stem)
		if err != nil {
			return nil, err
		}
		for _, part := range parts {
			text, err := gzipdata.Decompress(part.Value, maxExpanded)
			if err != nil && len(part.Value) > 0 {
				return nil, fmt.Errorf("the key %s%s is not a pack of moves; empty it to go on without: %w", kv.Prefix, part.Key, err)
			}
			for line := range bytes.Lines(text) {
				switch key, value, _ := bytes.Cut(bytes.TrimSuffix(line, []byte("\n")), []byte("\t")); {
				case !bytes.HasPrefix(key, []byte(start)):
				case len(value) == 0:
					delete(values, string(key))
				default:
					values[string(key)] = bytes.Clone(value)
				}
			}
		}
	}
	return values, nil
}

// extendPack adds lines to a bucket's pack, together with ops. It starts a pack only if asked to.
func extendPack(ctx context.Context, kv *consulkv.Client, bucket int, lines []byte, start bool, ops ...api.KVTxnOp) (err error) {
	for range maxAttempts {
		var parts api.KVPairs
		if parts, err = kv.Tree(ctx, packStem(bucket)); err != nil {
			return err
		}
		write := api.KVTxnOp{Verb: api.KVCAS, Key: fmt.Sprintf("%s%03d", packStem(bucket), len(parts)), Value: gzipdata.Compress(lines)}
		switch last := len(parts) - 1; {
		case last < 0 && !start:
			write = consulkv.Unchanged(write.Key, nil)
		case last >= 0 && len(parts[last].Value) < partBytes: // Streams of gzip can be joined.
			write.Key, write.Index, write.Value = parts[last].Key, parts[last].ModifyIndex, append(parts[last].Value, write.Value...)
		}
		if _, err = kv.Transact(ctx, append(ops, write)...); !errors.Is(err, consulkv.ErrConflict) {
			return err
		}
	}
	return err
}

// Pack packs the records of moves from a source that have keys of their own.
// First it calls before with their subtrees, and stops if that fails.
func Pack(ctx context.Context, kv *consulkv.Client, source string, before func(roots []namespace.Name) error) error {
	pairs, err := kv.Tree(ctx, dir)
	if err != nil {
		return err
	}
	var (
		roots   []namespace.Name
		buckets [routing.Buckets]api.KVPairs
	)
	for _, pair := range pairs {
		if m, err := decode(pair.Key, pair.Value); err == nil && m.Source == source {
			if roots = append(roots, m.Root); len(pair.Value) < batchBytes { // A larger record keeps its key.
				pair.Value, _ = json.Marshal(m) // It has just been read.
				bucket := routing.KeyOf(m.Root).Bucket()
				buckets[bucket] = append(buckets[bucket], pair)
			}
		}
	}
	if roots == nil {
		return nil
	}
	if err := before(roots); err != nil {
		return err
	}
	for bucket, rest := range buckets {
		for len(rest) > 0 {
			var (
				lines   []byte
				deletes []api.KVTxnOp
			)
			for ; len(rest) > 0 && len(deletes) < consulkv.MaxOps-2 && len(lines) < batchBytes; rest = rest[1:] {
				// A key that is gone has been packed in a newer state, or forgotten.
				deletes = append(deletes, consulkv.Unchanged(rest[0].Key, rest[0]), api.KVTxnOp{Verb: api.KVDelete, Key: rest[0].Key})
				lines = fmt.Appendf(lines, "%s\t%s\n", rest[0].Key, rest[0].Value)
			}
			// A conflict that lasts is a record that has changed. It waits for the next time.
			if err := extendPack(ctx, kv, bucket, lines, true, deletes...); err != nil && !errors.Is(err, consulkv.ErrConflict) {
				return err
			}
		}
	}
	return nil
}
