package progress

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// joinAttempts bounds the tries to join while others are joining too.
const joinAttempts = 10

// A Worker is one process's part in a migration. It is safe for concurrent use.
type Worker struct {
	// Others are the workers that were there before.
	Others []string
	// Buckets are those that earlier work has left rows in.
	Buckets []int

	kv    *consulkv.Client
	lease *consulkv.Lease
	round round
	// claimSlot is held during a call of Claim.
	claimSlot chan struct{}
}

// Join joins the workers of a migration, or starts it, or resumes it. waiting
// is how many users and subtrees have yet to move. The caller must call Leave.
func Join(ctx context.Context, kv *consulkv.Client, plan Plan, waiting int) (*Worker, error) {
	lease, err := kv.NewLease(ctx, "migration from "+plan.From)
	if err != nil {
		return nil, err
	}
	w := &Worker{kv: kv, lease: lease, claimSlot: make(chan struct{}, 1)}
	for range joinAttempts {
		if err = w.join(ctx, plan, waiting); !errors.Is(err, consulkv.ErrConflict) {
			break
		}
	}
	if err != nil {
		lease.End(ctx)
		return nil, err
	}
	return w, nil
}

func (w *Worker) join(ctx context.Context, plan Plan, waiting int) error {
	s, err := Of(ctx, w.kv, plan.From)
	if err != nil {
		return err
	} else if s == nil {
		s = new(Status)
	}
	planKey := dir + plan.From + "/plan"
	ops := []api.KVTxnOp{consulkv.Unchanged(planKey, s.plan)}
	if w.round, w.Others, w.Buckets = s.round, s.Workers, s.buckets; len(s.Workers) == 0 {
		if s.Failed+s.Waiting == 0 && waiting > 0 { // The last one is over, and this is another.
			ops, s.Moved, w.Buckets = append(ops, deleteAll(plan.From)...), 0, nil
		}
		w.round = round{format, plan, s.round.Number + 1, time.Now().UTC(), s.Moved + waiting, s.Moved}
		value, _ := json.Marshal(w.round) // Strings and numbers always marshal.
		ops = append(ops, api.KVTxnOp{Verb: api.KVSet, Key: planKey, Value: value})
	} else if !slices.Equal(s.To, plan.To) || s.Users != plan.Users {
		return fmt.Errorf("%s is migrating %s to %s already; to share the work, give the same --to and --users",
			s.Workers[0], plan.From, strings.Join(s.To, ","))
	}
	host, _ := os.Hostname() // It only tells an operator where to look.
	_, err = w.kv.Transact(ctx, append(ops, w.lease.Lock(w.key("workers/"+w.lease.ID), fmt.Appendf(nil, "process %d on %s", os.Getpid(), host)))...)
	return err
}

func (w *Worker) key(rest string) string { return dir + w.round.From + "/" + rest }

// Expired is closed once Consul has given this worker's buckets up.
func (w *Worker) Expired() <-chan struct{} { return w.lease.Expired }

// Finish records that every bucket is done, so that no user counts as waiting.
func (w *Worker) Finish(ctx context.Context) error {
	s, err := Of(ctx, w.kv, w.round.From)
	if err != nil || s == nil || s.Waiting == 0 {
		return err
	}
	s.round.Total = s.Moved + s.Failed
	value, _ := json.Marshal(s.round) // Strings and numbers always marshal.
	_, err = w.kv.Transact(ctx, w.lease.Holds(w.key("workers/"+w.lease.ID)), api.KVTxnOp{Verb: api.KVSet, Key: s.plan.Key, Value: value})
	return err
}

// Leave gives up the worker's buckets, even if ctx has ended.
func (w *Worker) Leave(ctx context.Context) { w.lease.End(ctx) }
