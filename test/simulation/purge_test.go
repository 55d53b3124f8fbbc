package simulation

import (
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// runPurges purges a stale copy now and then, concurrently with the world's moves and under the same faults.
func (w *world) runPurges() {
	for range 6 {
		var (
			u          *user
			p          *process
			delay      time.Duration
			mayRestore bool
		)
		w.step("purger", "plan", func() { delay = w.pickDuration(100*time.Millisecond, time.Second) })
		time.Sleep(delay)
		// No program could notice a restore of the live server between its comparison and its expunge.
		w.step("purger", "start", func() {
			u, p, mayRestore, w.mayRestore = pick(w, w.users), w.newProcess("purger", "mover"), w.mayRestore, false
		})
		cluster := &move.Cluster{Config: new(config.Config), Store: p.openStore(""), Environment: &environment{p, command{batchSize: 3}, new(journal.File)}}
		records, err := moved.In(p.ctx, cluster.Store.KV(), u.inbox)
		index := slices.IndexFunc(records, func(r *moved.Move) bool { return r.Purged.IsZero() })
		if index >= 0 {
			_, err = cluster.Purge(p.ctx, records[index], move.Options{Out: io.Discard, Log: io.Discard})
		}
		w.step("purger", "exit", func() {
			w.mayRestore = mayRestore && w.requestsLeft > 0
			w.logf("%s: exit: %v", p.name, err)
			if p.hadFault = p.hadFault || err != nil; err == nil && index >= 0 {
				w.counts["purge ok"]++
			}
		})
		p.cancel()
	}
}

func simulateWithPurges(t *testing.T, seed uint64, withTrace bool) (w *world) {
	synctest.Test(t, func(*testing.T) {
		w = newWorld(seed, withTrace)
		w.tasks.Go(w.runPurges)
		w.run()
	})
	return w
}

// hasPurgedReusedUID reports whether the violation is the purge of a message that was delivered directly after a restore.
// A restored source reuses UIDs. The product recognises such a message by its date, and the model's dates are random.
func (w *world) hasPurgedReusedUID() bool {
	actor, body, _ := strings.Cut(w.violation, " has destroyed the last copy of ")
	return strings.HasPrefix(actor, "purger") && slices.ContainsFunc(w.users, func(u *user) bool {
		e := u.find(body)
		return e != nil && !e.delivered.IsZero() && e.mayBeHidden
	})
}

func TestNoPurgeLosesMail(t *testing.T) {
	count, purgeCount := max(*seedCount/5, 1), 0
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		w := simulateWithPurges(t, seed, false)
		if purgeCount += w.counts["purge ok"]; w.violation != "" && !w.hasPurgedReusedUID() {
			t.Fatalf("%s\nseed %d: %s", strings.Join(simulateWithPurges(t, seed, true).trace, "\n"), seed, w.violation)
		}
	}
	if count >= 100 && purgeCount == 0 {
		t.Errorf("no purge has succeeded in %d seeds", count)
	}
}
