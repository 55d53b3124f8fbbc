package consul

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/generation"
	"github.com/imapproxy/imapproxy/routing/internal/registration"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// maxPairAttempts bounds the attempts at a write that others keep overtaking. Each bucket may be written once in a burst.
const maxPairAttempts = 2 * routing.Buckets

// deletePairOps deletes the state of a backend whose standby changes. It fails if a failover has come in between.
func deletePairOps(n tableview.Snapshot, primary string) []api.KVTxnOp {
	failover := tableview.FailoversDir + primary
	return []api.KVTxnOp{consulkv.Unchanged(failover, n.Get(failover)), {Verb: api.KVDelete, Key: failover}, {Verb: api.KVDelete, Key: tableview.SyncDir + primary}}
}

// UpdatePair applies update to the stored state of pair, and writes what has changed. The write
// is conditional on both records, so a failover and a change of a sync state never overlap.
// It returns the state that results.
func (s *Store) UpdatePair(ctx context.Context, pair *routing.Pair, update func(*routing.PairState) error) (routing.PairState, error) {
	return s.updatePair(ctx, pair, update, nil)
}

// updatePair adds ops to a write that changes the failover.
func (s *Store) updatePair(ctx context.Context, pair *routing.Pair, update func(*routing.PairState) error, ops []api.KVTxnOp) (state routing.PairState, err error) {
	failoverKey, syncKey := tableview.FailoversDir+pair.Primary.Name, tableview.SyncDir+pair.Primary.Name
	for range maxPairAttempts {
		var pairs api.KVPairs
		if pairs, err = s.kv.Transact(ctx, api.KVTxnOp{Verb: api.KVGetTree, Key: failoverKey}, api.KVTxnOp{Verb: api.KVGetTree, Key: syncKey}); err != nil {
			return state, err
		}
		n := tableview.Snapshot(pairs)
		if state, err = decodePairState(n.Get(failoverKey), n.Get(syncKey), pair.Standby.Name); err != nil {
			return state, fmt.Errorf("the key %s%s: %w", s.kv.Prefix, failoverKey, err)
		}
		before := state
		before.Sync.Reasons = maps.Clone(state.Sync.Reasons)
		if err := update(&state); err != nil {
			return state, err
		}
		writes := []api.KVTxnOp{newPairWrite(syncKey, n.Get(syncKey), state.Sync)}
		switch failover := n.Get(failoverKey); {
		case state.Failover != before.Failover:
			err = generation.Commit(ctx, s.kv, slices.Concat(ops, writes, []api.KVTxnOp{newPairWrite(failoverKey, failover, state.Failover)})...)
		case reflect.DeepEqual(state.Sync, before.Sync) && n.Get(syncKey) != nil:
			return state, nil
		default:
			if failover != nil { // Otherwise the first failover conflicts on the sync key, which it rewrites.
				writes = append([]api.KVTxnOp{consulkv.Unchanged(failoverKey, failover)}, writes...)
			}
			pairs, err = s.kv.Transact(ctx, writes...)
		}
		if written := tableview.Snapshot(pairs).Get(syncKey); written != nil && err == nil {
			state.SyncIndex = written.ModifyIndex
		} else if err == nil { // An election has hidden the reply, so read the index.
			return s.UpdatePair(ctx, pair, func(*routing.PairState) error { return nil })
		}
		if !errors.Is(err, consulkv.ErrConflict) {
			return state, err
		} else if _, err := s.kv.Transact(ctx, selectConditions(ops)...); err != nil {
			return state, err
		}
	}
	return state, err
}

// selectConditions returns the operations that check a session, after one that reads nothing.
func selectConditions(ops []api.KVTxnOp) []api.KVTxnOp {
	return append(slices.DeleteFunc(slices.Clone(ops), func(op api.KVTxnOp) bool { return op.Verb != api.KVCheckSession }), api.KVTxnOp{Verb: api.KVGetTree, Key: tableview.ImportKey})
}

// decodePairState takes a sync record that is corrupt, or is another standby's, for one in which every bucket is out of sync.
func decodePairState(failover, sync *api.KVPair, standby string) (state routing.PairState, err error) {
	if failover != nil {
		err = json.Unmarshal(failover.Value, &state.Failover)
	}
	if sync == nil || json.Unmarshal(sync.Value, &state.Sync) != nil || state.Sync.Standby != standby {
		state.Sync = routing.Sync{Standby: standby}
	}
	if sync != nil {
		state.SyncIndex = sync.ModifyIndex
	}
	if !state.Failover.IsActive() {
		state.Failover.Standby = standby
	}
	return state, err
}

func newPairWrite[T routing.Failover | routing.Sync](key string, old *api.KVPair, record T) api.KVTxnOp {
	value, _ := json.Marshal(record) // Strings and numbers always marshal.
	op := api.KVTxnOp{Verb: api.KVCAS, Key: key, Value: value}
	if old != nil {
		op.Index = old.ModifyIndex
	}
	return op
}

// AwaitSyncConfirmations waits until every registered proxy follows the sync states of pair as of index.
// After timeout it no longer waits for a proxy that is known to check the age of its table.
func (s *Store) AwaitSyncConfirmations(ctx context.Context, pair *routing.Pair, index uint64, timeout time.Duration) error {
	key, deadline := tableview.SyncDir+pair.Primary.Name, time.Now().Add(timeout)
	for pause := holdInterval; ; pause = min(2*pause, time.Second) {
		isLate := time.Now().After(deadline)
		pairs, err := s.kv.Transact(ctx, api.KVTxnOp{Verb: api.KVGet, Key: key}, api.KVTxnOp{Verb: api.KVGetTree, Key: registration.Dir})
		if err != nil {
			return err
		}
		created, blocks := pairs[0].CreateIndex, false
		silent := slices.DeleteFunc(registration.DecodeAll(pairs), func(p Proxy) bool {
			knowsPair := p.SyncIndex >= created
			blocks = blocks || p.Stopped && !knowsPair
			return p.SyncIndex >= index || knowsPair && (isLate || p.Stopped)
		})
		if len(silent) == 0 {
			return nil
		} else if isLate || blocks {
			return &UnconfirmedError{silent}
		}
		consulkv.Sleep(ctx, pause)
	}
}

// HoldBuckets takes a hold on the buckets of pair from first up to, but not including, end.
func (s *Store) HoldBuckets(ctx context.Context, pair *routing.Pair, first, end int) (*Hold, error) {
	l, err := s.kv.NewLease(ctx, "switch of "+pair.Primary.Name)
	if err != nil {
		return nil, err
	}
	h := &Hold{store: s, lease: l}
	value, _ := json.Marshal(tableview.HoldRecord{Primary: pair.Primary.Name, FirstBucket: first, EndBucket: end}) // Strings and numbers always marshal.
	pairs, err := s.kv.Transact(ctx, l.Lock(h.key(), value), api.KVTxnOp{Verb: api.KVGetTree, Key: movesDir})
	if err == nil && slices.ContainsFunc(pairs, func(p *api.KVPair) bool { return strings.HasPrefix(p.Key, movesDir) && p.Session != "" }) {
		err = fmt.Errorf("%w; stop it, or wait until it has ended", ErrReserved)
	}
	if err != nil {
		l.End(ctx)
		return nil, err
	}
	return h, nil
}

// SwitchSides is [Store.UpdatePair] in the transaction that drops the hold, after [Hold.Await] has succeeded.
func (h *Hold) SwitchSides(ctx context.Context, pair *routing.Pair, update func(*routing.PairState) error) error {
	if !h.confirmed {
		return errors.New("not every proxy has confirmed the hold")
	}
	_, err := h.store.updatePair(ctx, pair, update, []api.KVTxnOp{h.lease.Holds(h.key()), {Verb: api.KVDelete, Key: h.key()}})
	return err
}

// ErrLeased reports a pair that has a replicator already.
var ErrLeased = errors.New("another process replicates this pair")

// LeasePair makes self the replicator of pair. The caller must call Release.
func (s *Store) LeasePair(ctx context.Context, pair *routing.Pair, self routing.Replicator) (*Reservation, error) {
	key := tableview.ReplicatorsDir + pair.Primary.Name
	pairs, err := s.kv.Tree(ctx, key)
	if err != nil {
		return nil, err
	}
	if held := tableview.Snapshot(pairs).Get(key); held != nil && held.Session != "" {
		var owner routing.Replicator
		if json.Unmarshal(held.Value, &owner) != nil || owner.Host != self.Host || !registration.HasEnded(owner.PID) {
			return nil, ErrLeased
		}
		if err := s.Revoke(ctx, held.Session); err != nil {
			return nil, err
		}
	}
	l, err := s.kv.NewLease(ctx, "replication of "+pair.Primary.Name)
	if err != nil {
		return nil, err
	}
	value, _ := json.Marshal(self) // Strings and numbers always marshal.
	if _, err = s.kv.Transact(ctx, l.Lock(key, value)); err == nil {
		return &Reservation{store: s, lease: l, key: key}, nil
	}
	if l.End(ctx); errors.Is(err, consulkv.ErrConflict) {
		return nil, ErrLeased
	}
	return nil, err
}
