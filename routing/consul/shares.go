package consul

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/gzipdata"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
	"github.com/imapproxy/imapproxy/routing/internal/outage"
	"github.com/imapproxy/imapproxy/routing/shares"
)

const (
	// sharesDir holds the directory of shares, in a folder for each backend. A
	// proxy adds a key for each grantee.
	sharesDir = "shares/"
	// auditedKey has what the last audit found. No grantee's key starts with a dot.
	auditedKey = ".audited"
	// maxAuditedValue keeps that key within one transaction, and maxAuditedJSON bounds what it expands to.
	maxAuditedValue, maxAuditedJSON = 300 << 10, 16 << 20
)

// audited is the value of an auditedKey, which is stored as gzip of JSON.
type audited struct {
	Built    time.Time `json:"built"`
	Grantees []string  `json:"grantees"`
}

// Shares reads the directory of who has been granted a right on which backend.
func (s *Store) Shares(ctx context.Context) (shares.Directory, error) {
	pairs, err := s.kv.Transact(ctx, api.KVTxnOp{Verb: api.KVGetTree, Key: sharesDir})
	directory := shares.Directory{}
	for _, pair := range pairs {
		backend, leaf, _ := strings.Cut(strings.TrimPrefix(pair.Key, sharesDir), "/")
		if directory[backend] == nil {
			directory[backend] = &shares.Record{Grantees: map[string]uint64{}}
		}
		if record := directory[backend]; leaf == auditedKey {
			addAudited(record, pair.Value)
		} else if leaf != "" {
			record.Grantees[keypath.Unescape(leaf)] = pair.ModifyIndex
		}
	}
	return directory, err
}

// addAudited leaves a record unbuilt if the value is damaged, which only makes proxies search more.
func addAudited(record *shares.Record, value []byte) {
	var a audited
	value, err := gzipdata.Decompress(value, maxAuditedJSON)
	if err != nil || json.Unmarshal(value, &a) != nil {
		return
	}
	record.Built = a.Built
	for _, grantee := range a.Grantees {
		record.Grantees[grantee] += 0 // A later grant keeps its number.
	}
}

// AddShares adds grantees to a backend's record in the directory.
func (s *Store) AddShares(ctx context.Context, backend string, grantees ...string) error {
	var ops []api.KVTxnOp
	for _, grantee := range grantees {
		// Consul ignores a write that changes nothing.
		ops = append(ops, api.KVTxnOp{Verb: api.KVSet, Key: shareKey(backend, grantee), Value: []byte(time.Now().UTC().Format(time.RFC3339Nano))})
	}
	return s.kv.TransactEach(ctx, ops)
}

func shareKey(backend, grantee string) string {
	return sharesDir + backend + "/" + keypath.Escape(grantee)
}

// RebuildShares replaces a backend's record with what an audit has found. before
// is the record as it was when the audit began, or nil. A grant that has been
// made since is kept.
func (s *Store) RebuildShares(ctx context.Context, backend string, found, before *shares.Record) error {
	value := encodeAudited(audited{found.Built, slices.Sorted(maps.Keys(found.Grantees))})
	if len(value) > maxAuditedValue {
		value = encodeAudited(audited{found.Built, []string{shares.Everyone}})
	}
	_, err := s.kv.Transact(ctx, api.KVTxnOp{Verb: api.KVSet, Key: sharesDir + backend + "/" + auditedKey, Value: value})
	if err != nil || before == nil {
		return err
	}
	var ops []api.KVTxnOp
	for grantee, index := range before.Grantees {
		if index != 0 {
			ops = append(ops, api.KVTxnOp{Verb: api.KVDeleteCAS, Key: shareKey(backend, grantee), Index: index})
		}
	}
	for some := range slices.Chunk(ops, consulkv.MaxOps) {
		// A key that is left costs its grantee a search, until the next audit.
		if err := s.kv.TransactEach(ctx, some); err != nil && !errors.Is(err, consulkv.ErrConflict) {
			return err
		}
	}
	return nil
}

func encodeAudited(a audited) []byte {
	value, _ := json.Marshal(a) // Strings and the current time always marshal.
	return gzipdata.Compress(value)
}

// followShares hands over the directory whenever it has changed. A failure is
// not logged, since the watch of the table meets the same.
func (w *watcher) followShares(ctx context.Context, index uint64) {
	for limit := newQueryLimit(); ctx.Err() == nil; {
		pace(ctx, limit)
		if index = w.loadShares(ctx, index); index == 0 {
			consulkv.Sleep(ctx, outage.MaxBackoff)
		}
	}
}

// loadShares waits for a change since index, and returns the next index, or zero after a failure.
func (w *watcher) loadShares(ctx context.Context, index uint64) uint64 {
	_, meta, err := w.store.kv.ListKeys(ctx, sharesDir, "/", index)
	if err != nil {
		return 0
	}
	w.sharesMu.Lock()
	defer w.sharesMu.Unlock()
	if meta.LastIndex != w.sharesIndex {
		directory, err := w.store.Shares(ctx)
		if err != nil {
			return 0
		}
		w.Shares.Load(directory)
		w.sharesIndex = meta.LastIndex
	}
	return max(meta.LastIndex, 1)
}
