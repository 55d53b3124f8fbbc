package consulkv_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memconsul"
)

// The simulation proves something only if its Consul behaves as the real one does.
func TestEveryAgentKeepsTheContract(t *testing.T) {
	t.Parallel()
	t.Run("memory", func(t *testing.T) { checkContract(t, memconsul.New()) })
	t.Run("Consul", func(t *testing.T) {
		client, err := api.NewClient(&api.Config{Address: lab.SharedConsul(t).Addr})
		if err != nil {
			t.Fatal(err)
		}
		checkContract(t, consulkv.HTTPAgent{API: client})
	})
}

func checkContract(t *testing.T, agent consulkv.Agent) {
	ctx, kv := t.Context(), consulkv.NewClient(agent, "", "contract/")
	expect := func(client *consulkv.Client, expected string, ops ...api.KVTxnOp) api.KVPairs {
		t.Helper()
		pairs, err := client.Transact(ctx, ops...)
		got := ""
		for _, pair := range pairs {
			got += fmt.Sprintf("%s=%s ", pair.Key, pair.Value)
		}
		if errors.Is(err, consulkv.ErrConflict) {
			got, err = "conflict", nil
		}
		if err != nil || got != expected {
			t.Fatalf("got %q, expected %q: %v", got, expected, err)
		}
		return pairs
	}
	var leases [2]*consulkv.Lease
	for i := range leases {
		var err error
		if leases[i], err = kv.NewLease(ctx, "test"); err != nil {
			t.Fatal(err)
		}
		defer leases[i].End(ctx)
	}
	set, all := api.KVTxnOp{Verb: api.KVCAS, Key: "a/b", Value: []byte("1")}, api.KVTxnOp{Verb: api.KVGetTree}
	fenced := kv.WithCondition(leases[0].Holds("lock"))
	expect(fenced, "conflict", set)
	expect(kv, "lock= ", leases[0].Lock("lock", []byte("x")))
	expect(kv, "conflict", set, leases[1].Lock("lock", nil))
	written := expect(fenced, "a/b= ", set, consulkv.Unchanged("absent", nil))[0]
	expect(kv, "conflict", set)
	expect(fenced, "a/b= a/b=1 lock=x ", consulkv.Unchanged("a/b", written), all)
	keys, before, err := kv.ListKeys(ctx, "", "/", 0)
	if err != nil || !slices.Equal(keys, []string{"contract/a/", "contract/lock"}) {
		t.Fatalf("got %q, %v", keys, err)
	}

	// The end of a session deletes its keys, which a blocking query notices.
	leases[0].End(ctx)
	if _, after, err := kv.ListKeys(ctx, "", "/", before.LastIndex); err != nil || after.LastIndex <= before.LastIndex {
		t.Fatalf("the index has gone from %d to %+v: %v", before.LastIndex, after, err)
	}
	if alive, err := agent.RenewSession(ctx, leases[0].ID); alive || err != nil {
		t.Fatalf("an ended session was renewed: %v", err)
	}
	expect(fenced, "conflict", all)
	expect(kv, "conflict", leases[0].Lock("lock", nil))
	expect(kv, "a/b=1 ", all)
	expect(kv, "", api.KVTxnOp{Verb: api.KVDeleteTree, Key: "a/"}, consulkv.DeleteUnchanged(written), all)
}

// An unreachableAgent fails renewals during an outage.
type unreachableAgent struct {
	*memconsul.Consul
	until time.Time
}

func (a unreachableAgent) RenewSession(ctx context.Context, id string) (bool, error) {
	if time.Now().Before(a.until) {
		return false, errors.New("no route to host")
	}
	return a.Consul.RenewSession(ctx, id)
}

func TestALeaseBlocksPastItsDeadlineUntilConsulDecides(t *testing.T) {
	for _, test := range []struct {
		name                  string
		outage, grace, waited time.Duration
		expected              error
	}{
		{"no outage", 0, 0, 0, nil},
		{"the session survives", 14 * time.Second, 10 * time.Second, 6 * time.Second, nil},
		{"the session has ended", 14 * time.Second, 0, 6 * time.Second, consulkv.ErrLeaseExpired},
		{"Consul never answers", time.Hour, time.Hour, 23500 * time.Millisecond, consulkv.ErrLeaseExpired},
	} {
		synctest.Test(t, func(t *testing.T) {
			agent := unreachableAgent{memconsul.New(), time.Now().Add(test.outage)}
			agent.Grace = test.grace
			lease, err := consulkv.NewClient(agent, "", "test/").NewLease(t.Context(), "test")
			if err != nil {
				t.Fatal(err)
			}
			defer lease.End(t.Context())
			time.Sleep(9 * time.Second)
			began := time.Now()
			if err := lease.AwaitValid(t.Context()); !errors.Is(err, test.expected) || time.Since(began) != test.waited {
				t.Errorf("%s: got %v after %s", test.name, err, time.Since(began))
			}
		})
	}
}
