package replicate

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// An Action is what an [Order] does.
type Action string

// The actions.
const (
	// ActionPass makes one pass over the pair.
	ActionPass     Action = "pass"
	ActionFailover Action = "failover"
	ActionFailback Action = "failback"
	// ActionSync brings the tree of Name up to date, and returns its checkpoints.
	ActionSync Action = "sync"
	// ActionPrepare copies the subtree Name, which a move is about to route to the primary.
	ActionPrepare Action = "prepare"
	// ActionRepair merges into the primary what only the standby has of the tree of Name.
	ActionRepair Action = "repair"
	// ActionForget drops what is known of the tree of Name, which is being deleted on both sides.
	ActionForget Action = "forget"
)

// An Order is a command's work on one pair.
type Order struct {
	Action Action         `json:"action"`
	Name   namespace.Name `json:"name,omitzero"`
	// Hold, with ActionSync, stops the replication of the tree for as long as that hold stands.
	Hold string `json:"hold,omitzero"`

	IsDryRun    bool `json:"dry_run,omitzero"`
	AllowsLoss  bool `json:"allow_data_loss,omitzero"`
	AssumesDead bool `json:"assume_dead,omitzero"`
}

// A Result is the outcome of an order. It is valid even with an error.
type Result struct {
	// Lines are for the operator.
	Lines       []string             `json:"lines,omitzero"`
	Checkpoints mailsync.Checkpoints `json:"checkpoints,omitzero"`
}

func (r *Result) printf(format string, args ...any) {
	r.Lines = append(r.Lines, fmt.Sprintf(format, args...))
}

// ordersDir has a key for each order that is under way in another process.
const ordersDir = "orders/"

// Execute has the replicator of a pair carry out order. If there is none, it takes the lease for that long.
func (s *Service) Execute(ctx context.Context, primary string, order Order) (Result, error) {
	for deadline := time.Now().Add(takeoverTimeout); ; consulkv.Sleep(ctx, leaseInterval) {
		table, err := s.ReadTable(ctx)
		if err != nil {
			return Result{}, err
		}
		pairs, err := SelectPairs(table, []string{primary})
		if err != nil {
			return Result{}, err
		}
		w, err := s.startWorker(ctx, pairs[0])
		if err == nil {
			defer w.stop()
			return w.execute(ctx, order)
		} else if !errors.Is(err, consul.ErrLeased) {
			return Result{}, err
		}
		began := time.Now()
		result, err := s.sendOrder(ctx, pairs[0], order)
		if deadline = deadline.Add(time.Since(began)); !errors.Is(err, replica.ErrNoReplicator) {
			return result, err
		} else if time.Now().After(deadline) {
			return result, fmt.Errorf("another process has the lease of %s, but %w", primary, err)
		}
	}
}

func (s *Service) sendOrder(ctx context.Context, pair *routing.Pair, order Order) (result Result, err error) {
	if pair.Replicator == nil {
		return result, replica.ErrNoReplicator
	}
	value, _ := json.Marshal(order) // Strings and booleans always marshal.
	id, kv := rand.Text(), s.Store.KV()
	if _, err := kv.Transact(ctx, api.KVTxnOp{Verb: api.KVSet, Key: ordersDir + id, Value: value}); err != nil {
		return result, err
	}
	reply, err := s.Send.Call(ctx, pair, replica.Request{Kind: replica.KindOrder, Order: id})
	if reply.Result != nil {
		return result, cmp.Or(err, json.Unmarshal(reply.Result, &result))
	}
	_, _ = kv.Transact(context.WithoutCancel(ctx), api.KVTxnOp{Verb: api.KVDelete, Key: ordersDir + id}) // Nobody has taken it.
	return result, err
}

// takeOrder deletes the key, so that the order runs once.
func (w *worker) takeOrder(ctx context.Context, id string) (order Order, err error) {
	pairs, err := w.store.KV().Transact(ctx, api.KVTxnOp{Verb: api.KVGet, Key: ordersDir + id}, api.KVTxnOp{Verb: api.KVDelete, Key: ordersDir + id})
	if err != nil || len(pairs) == 0 {
		return order, fmt.Errorf("read the order %q: %w", id, cmp.Or(err, fs.ErrNotExist))
	}
	return order, json.Unmarshal(pairs[0].Value, &order)
}

// handle answers a request of a proxy, or of a command in another process.
func (w *worker) handle(ctx context.Context, request replica.Request) (reply replica.Reply, err error) {
	if request.Name.IsZero() && (request.Kind == replica.KindSync || request.Kind == replica.KindPromote) {
		return reply, errors.New("the request names no mailbox")
	}
	switch request.Kind {
	case replica.KindSync:
		return reply, w.confirm(ctx, request.Name, request.IsTree)
	case replica.KindPromote:
		return reply, w.promoteOnRequest(ctx, request.Name.Root())
	case replica.KindNotify:
		for _, change := range request.Changes {
			w.trees.enqueue(change.Root.Root(), map[bool]depth{false: depthMessages, true: depthAttributes}[change.HasAttributes])
		}
		return reply, nil
	case replica.KindStatus:
		reply.Status = w.getStatus()
		return reply, nil
	case replica.KindOrder:
		order, err := w.takeOrder(ctx, request.Order)
		if err != nil {
			return reply, err
		}
		result, err := w.execute(ctx, order)
		reply.Result, _ = json.Marshal(result) // Strings and numbers always marshal.
		return reply, err
	}
	return reply, fmt.Errorf("unknown request %q", request.Kind)
}

func (w *worker) execute(ctx context.Context, order Order) (result Result, err error) {
	ctx, cancel := w.deriveContext(ctx)
	defer cancel()
	if _, err := w.ReadTable(ctx); err != nil {
		return result, err
	}
	switch order.Action {
	case ActionSync:
		result.Checkpoints, err = w.flush(ctx, order.Name.Root(), order.Hold)
	case ActionPrepare:
		err = w.sync(ctx, order.Name.Root(), syncRequest{depth: depthAll, arriving: order.Name})
	case ActionRepair:
		err = w.repair(ctx, order.Name.Root(), &result)
	case ActionForget:
		err = w.forget(ctx, order.Name.Root())
	case ActionPass:
		err = w.runExclusively(ctx, func(ctx context.Context) error { return w.runPass(ctx, &result) })
	case ActionFailover:
		err = w.runExclusively(ctx, func(ctx context.Context) error { return w.failOver(ctx, order, &result) })
	case ActionFailback:
		err = w.runExclusively(ctx, func(ctx context.Context) error { return w.failBack(ctx, order.IsDryRun, &result) })
	default:
		err = fmt.Errorf("unknown action %q", order.Action)
	}
	return result, err
}

// SyncStandby implements [move.Standbys].
func (s *Service) SyncStandby(ctx context.Context, pair *routing.Pair, root namespace.Name, holdID string) (mailsync.Checkpoints, error) {
	result, err := s.Execute(ctx, pair.Primary.Name, Order{Action: ActionSync, Name: root, Hold: holdID})
	return result.Checkpoints, err
}

// PrepareStandby implements [move.Standbys].
func (s *Service) PrepareStandby(ctx context.Context, pair *routing.Pair, root namespace.Name) error {
	_, err := s.Execute(ctx, pair.Primary.Name, Order{Action: ActionPrepare, Name: root})
	return err
}
