// Package generation numbers the changes of a table in Consul, and detects a
// table that has been rolled back.
//
// A command changes the table only through [Commit], which increments the
// generation in the same transaction and stamps each key that it writes. A key
// that an operator writes with consul kv put has no stamp, and counts as new.
package generation

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// Key holds the [Record]. It sorts before every other key, so that consul kv
// import writes it before any part of the table.
const Key = "_generation"

const (
	// maxHistory bounds [Record.History].
	maxHistory = 100
	// maxAttempts bounds the attempts of one commit. Each failed one means that another commit succeeded.
	maxAttempts = 1000
	// checksumBits is the part of a stamp that identifies the value. A stamp stays below 2^53, which jq preserves.
	checksumBits = 20
)

// A Record is the value of [Key]. The zero Record stands for a table without that key.
type Record struct {
	Generation uint64 `json:"generation"`
	// History has a checksum of each recent commit, newest first. It tells a table
	// from one that was rolled back and has since reached the same generation.
	History []uint32 `json:"history"`
	// Accepted is when table accept last ran, in Unix milliseconds.
	Accepted int64 `json:"accepted,omitempty"`

	pair *api.KVPair
}

// Find returns the record among pairs. An unreadable one has generation 0.
func Find(pairs api.KVPairs) (r Record) {
	if i := slices.IndexFunc(pairs, func(p *api.KVPair) bool { return p.Key == Key }); i >= 0 {
		if json.Unmarshal(pairs[i].Value, &r) != nil {
			r = Record{}
		}
		r.pair = pairs[i]
	}
	return r
}

// DescendsFrom reports whether r is earlier, or may have followed from it by commits.
func (r Record) DescendsFrom(earlier Record) bool {
	if r.Generation < earlier.Generation {
		return false
	}
	age := r.Generation - earlier.Generation
	return len(earlier.History) == 0 || age >= uint64(len(r.History)) || r.History[age] == earlier.History[0]
}

func (r Record) modifyIndex() uint64 {
	if r.pair == nil {
		return 0
	}
	return r.pair.ModifyIndex
}

// Commit runs ops and increments the generation, in one transaction. It adds one operation.
func Commit(ctx context.Context, kv *consulkv.Client, ops ...api.KVTxnOp) error {
	return commit(ctx, kv, ops, func(*Record) {})
}

// Accept marks the table as approved by an operator, which ends rollbacks. It
// raises the generation above those of the tables that they were detected against.
func Accept(ctx context.Context, kv *consulkv.Client, rollbacks []*Rollback) error {
	return commit(ctx, kv, nil, func(r *Record) {
		r.History, r.Accepted = nil, max(r.Accepted+1, time.Now().UnixMilli())
		for _, rollback := range rollbacks {
			r.Generation, r.Accepted = max(r.Generation, rollback.Generation), max(r.Accepted, rollback.Accepted+1)
		}
	})
}

func commit(ctx context.Context, kv *consulkv.Client, ops []api.KVTxnOp, adjust func(*Record)) error {
	pairs, err := kv.Tree(ctx, Key)
	if err != nil {
		return err
	}
	for range maxAttempts {
		current := Find(pairs)
		next := current
		adjust(&next)
		next.Generation++
		next.History = slices.Concat([]uint32{checksumCommit(current, ops)}, next.History[:min(len(next.History), maxHistory-1)])
		value, _ := json.Marshal(next) // Numbers always marshal.
		stamped := append(slices.Clone(ops), api.KVTxnOp{Verb: api.KVCAS, Key: Key, Value: value, Index: current.modifyIndex()})
		for i, op := range ops {
			if (op.Verb == api.KVSet || op.Verb == api.KVCAS) && isTableKey(op.Key) {
				stamped[i].Flags = next.Generation<<checksumBits | checksumValue(op.Value)
			}
		}
		_, conflict := kv.Transact(ctx, stamped...)
		if !errors.Is(conflict, consulkv.ErrConflict) {
			return conflict
		}
		if pairs, err = kv.Tree(ctx, Key); err != nil {
			return err
		}
		switch latest := Find(pairs); {
		case latest.modifyIndex() == current.modifyIndex():
			return conflict // One of ops has failed.
		case latest.Generation-next.Generation < uint64(len(latest.History)) && latest.DescendsFrom(next):
			return nil // A leader committed it and died before it answered, so the retry conflicted.
		}
	}
	return fmt.Errorf("update the key %s%s: other commands changed it %d times in a row", kv.Prefix, Key, maxAttempts)
}

func checksumCommit(parent Record, ops []api.KVTxnOp) uint32 {
	sum := crc32.NewIEEE()
	fmt.Fprintln(sum, parent.modifyIndex())
	for _, op := range ops {
		fmt.Fprintf(sum, "%s %q %d %s %x\n", op.Verb, op.Key, op.Index, op.Session, crc32.ChecksumIEEE(op.Value))
	}
	return sum.Sum32()
}

func checksumValue(value []byte) uint64 {
	return uint64(crc32.ChecksumIEEE(value)) & (1<<checksumBits - 1)
}

// readStamp returns the generation at which a command wrote pair's value, or 0.
// An editor that keeps a key's flags invalidates the stamp by changing the value.
func readStamp(pair *api.KVPair) uint64 {
	if pair.Flags&(1<<checksumBits-1) != checksumValue(pair.Value) {
		return 0
	}
	return pair.Flags >> checksumBits
}

// IsStamped reports whether a command wrote pair's value.
func IsStamped(pair *api.KVPair) bool { return readStamp(pair) != 0 }

const (
	manifestKey = "manifest"
	routesDir   = "routes/"
)

// isTableKey reports whether a key decides where mail is.
func isTableKey(key string) bool {
	return key == "settings" || key == manifestKey || strings.HasPrefix(key, "backends/") || strings.HasPrefix(key, "failovers/") || strings.HasPrefix(key, routesDir)
}
