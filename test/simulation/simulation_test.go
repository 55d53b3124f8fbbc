// Package simulation runs moves, migrations and standbys under random faults, in memory and on fake time.
//
// The planner, the executor, leases, holds, the proxies' Consul watcher and migrate's workers
// are the product's. Mail servers, Consul, the network and the clients are models. A seed decides
// everything, so a failure replays: make simulate SEED=N.
package simulation

import (
	"flag"
	"fmt"
	"maps"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/imapproxy/imapproxy/test/lab"
)

var (
	firstSeed     = flag.Uint64("seed", 1, "the first seed")
	seedCount     = flag.Uint64("seeds", map[bool]uint64{false: 300, true: 1000}[lab.IsFullRun()], "the number of seeds; with 1, the trace is printed")
	pairSeedCount = flag.Uint64("pair-seeds", 50, "the number of seeds with a standby")
)

// An outcome is the result of one seed.
type outcome struct {
	violation string
	trace     []string
	counts    map[string]int
}

func TestMain(m *testing.M) {
	debug.SetGCPercent(400) // The heap is small, and short-lived.
	m.Run()
}

func simulate(t *testing.T, seed uint64, withTrace bool) (result outcome) {
	synctest.Test(t, func(*testing.T) {
		w := newWorld(seed, withTrace)
		w.run()
		result = outcome{w.violation, w.trace, w.counts}
	})
	return result
}

func TestNoFaultLosesMail(t *testing.T) {
	count := *seedCount
	if testing.Short() {
		count = min(count, 50)
	}
	var (
		next       atomic.Uint64
		seenEvents sync.Map
	)
	t.Run("seeds", func(t *testing.T) {
		for worker := range runtime.GOMAXPROCS(0) {
			t.Run(fmt.Sprint(worker), func(shard *testing.T) {
				shard.Parallel()
				for n := next.Add(1); n <= count; n = next.Add(1) {
					seed := *firstSeed + n - 1
					result := simulate(shard, seed, count == 1)
					for event := range result.counts {
						seenEvents.Store(event, true)
					}
					if result.violation != "" {
						next.Store(count)
						shard.Fatalf("%s\nseed %d: %s\nReplay it with: make simulate SEED=%[2]d", strings.Join(simulate(shard, seed, true).trace, "\n"), seed, result.violation)
					} else if count == 1 {
						shard.Log(strings.Join(result.trace, "\n"))
					}
				}
			})
		}
	})
	for _, event := range expectedEvents { // A simulation in which nothing happens would pass too.
		if _, isSeen := seenEvents.Load(event); !isSeen && count >= 100 && !t.Failed() {
			t.Errorf("no seed has %q", event)
		}
	}
}

var expectedEvents = []string{
	"mover crash", "mover pause", "mover partition", "mover disconnect", "proxy crash", "proxy pause", "proxy partition", "election", "restart", "restore",
	"late write", "move ok", "move failed", "migrate ok", "client waited",
	"append", "copy", "create", "delete", "expunge", "raise", "rename", "reset", "store", "validity",
}

func TestASeedReplays(t *testing.T) {
	for seed := range uint64(30) {
		first, second := simulate(t, seed, true).trace, simulate(t, seed, true).trace
		if !slices.Equal(first, second) {
			at := 0
			for at < min(len(first), len(second))-1 && first[at] == second[at] {
				at++
			}
			t.Errorf("seed %d diverges at line %d:\n%s\n%s", seed, at, first[at], second[at])
		}
	}
}

func simulatePair(t *testing.T, seed uint64) (result outcome) {
	synctest.Test(t, func(*testing.T) {
		w := newPairWorld(seed, true)
		w.run()
		result = outcome{w.violation, w.trace, w.counts}
	})
	return result
}

// The replicator's goroutines race, so a seed need not replay exactly. Each run keeps its trace.
func TestNoOutageLosesAcknowledgedMail(t *testing.T) {
	seen, count := map[string]int{}, *pairSeedCount
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		result := simulatePair(t, seed)
		if result.violation != "" {
			t.Fatalf("%s\nseed %d: %s\nRun it again with: make simulate-standby SEED=%[2]d", strings.Join(result.trace, "\n"), seed, result.violation)
		}
		maps.Copy(seen, result.counts)
	}
	for _, event := range []string{"acknowledged", "failover true", "failback true", "maintenance", "old disk", "split brain", "dead standby", "mover crash", "mover pause"} {
		if seen[event] == 0 && count >= 50 {
			t.Errorf("no seed has %q", event)
		}
	}
}
