package replica

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/routing"
)

// A guardRig is a guard whose replicator never answers.
type guardRig struct {
	*Guard
	state                  routing.PairState
	isPrimaryUp, hasConsul bool
}

func newGuardRig(t *testing.T) *guardRig {
	t.Helper()
	r := &guardRig{isPrimaryUp: true, hasConsul: true, state: routing.PairState{Sync: routing.Sync{Standby: "b"}, Replicator: new(routing.Replicator)}}
	for bucket := range routing.Buckets {
		r.state.Sync.Set(bucket, routing.InSync, "")
	}
	key, _ := routing.ParseKey("default")
	table := routing.New(&routing.Cluster{
		Backends: map[string]routing.Backend{"a": {Address: "a:143", Standby: "b"}, "b": {Address: "b:143"}},
		Routes:   []routing.Entry{{Key: key, Spec: &routing.Spec{Backends: []string{"a"}}}}, Pairs: map[string]routing.PairState{"a": r.state},
	})
	r.Guard = &Guard{GetTable: func() *routing.Table { return table }, Metrics: metrics.New(prometheus.NewRegistry()), IsReachable: func(context.Context, *routing.Backend) bool { return r.isPrimaryUp }}
	r.Attach(Link{
		Send: func(ctx context.Context, _ *routing.Replicator, _ Request) (Reply, error) {
			<-ctx.Done()
			return Reply{}, ctx.Err()
		},
		UpdatePair: func(_ context.Context, _ *routing.Pair, update func(*routing.PairState) error) (routing.PairState, error) {
			if !r.hasConsul {
				return r.state, errors.New("no leader")
			}
			r.state.SyncIndex++
			err := update(&r.state)
			return r.state, err
		},
	})
	r.Confirm()
	return r
}

func TestAwaitAcknowledgesOnlyWhatIsRecorded(t *testing.T) {
	inbox := namespace.Inbox("ann")
	for name, c := range map[string]struct {
		prepare        func(*guardRig)
		isAcknowledged bool
	}{
		"a standby that hangs":            {func(*guardRig) {}, true},
		"Consul is down too":              {func(r *guardRig) { r.hasConsul = false }, false},
		"the primary has died":            {func(r *guardRig) { r.isPrimaryUp = false }, false},
		"a failover that the proxy lacks": {func(r *guardRig) { r.state.Failover.Roles[routing.BucketOf(inbox)] = routing.RoleStandby }, false},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, began := newGuardRig(t), time.Now()
				c.prepare(r)
				err := r.Await(t.Context(), r.GetTable(), inbox, true)
				if isMarked := r.state.Sync.States[routing.BucketOf(inbox)] == routing.OutOfSync; (err == nil) != c.isAcknowledged || isMarked != c.isAcknowledged {
					t.Errorf("the error is %v, and out of sync is %v", err, isMarked)
				}
				if waited := time.Since(began); waited != routing.DefaultSyncTimeout {
					t.Errorf("it waited for %s", waited)
				}
			})
		})
	}
}

func TestABucketThatIsOutOfSyncDelaysNobodyUntilTheTableIsStale(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, inbox := newGuardRig(t), namespace.Inbox("ann")
		first := r.Await(t.Context(), r.GetTable(), inbox, true)
		began := time.Now()
		if second := r.Await(t.Context(), r.GetTable(), inbox, true); first != nil || second != nil || time.Since(began) != 0 {
			t.Errorf("got %v and %v, after %s", first, second, time.Since(began))
		}
		r.hasConsul = false
		if time.Sleep(MaxStateAge); r.Await(t.Context(), r.GetTable(), inbox, true) == nil {
			t.Error("it has acknowledged under a state that a replicator may have ended")
		}
	})
}
