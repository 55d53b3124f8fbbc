package admission

import (
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/metrics"
)

func newLimiter() *Limiter { return NewLimiter(limits.HitsIn(metrics.New(prometheus.NewRegistry()))) }

func enter(g *Limiter, l *limits.Limits, address string) (*Permit, bool) {
	permit, ok := g.Enter(l, 0)
	return &permit, ok && permit.From(netip.MustParseAddr(address), l)
}

func TestConnectionLimitsApplyUntilRelease(t *testing.T) {
	g, l := newLimiter(), limits.Default()
	l.Connections, l.ConnectionsPerAddress, l.ConnectionsPerUser = 3, 1, 1
	first, _ := enter(g, &l, "2001:db8::1")
	neighbour, sameNetwork := enter(g, &l, "2001:db8::2")
	other, otherNetwork := enter(g, &l, "2001:db8:1::1")
	if _, fourth := g.Enter(&l, 0); sameNetwork || !otherNetwork || fourth {
		t.Errorf("let in: the same network %v, another %v, a fourth %v", sameNetwork, otherNetwork, fourth)
	}
	if !first.As("alice", &l) || other.As("alice", &l) {
		t.Error("Alice does not get exactly one connection")
	}
	if first.Release(); !other.As("alice", &l) {
		t.Error("her place was not given up")
	}
	neighbour.Release()
	if other.Release(); g.total != 0 || len(g.byNetwork) > 0 || len(g.byUser) > 0 {
		t.Errorf("still counted: %d, %v, %v", g.total, g.byNetwork, g.byUser)
	}
}

func TestGuessesInParallelAreBoundedUntilTheWindowEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, l := newLimiter(), limits.Default()
		l.FailedLoginsPerAddress = 5
		var guesses atomic.Int32
		guess := func(address string) error {
			permit, _ := enter(g, &l, address)
			return permit.TryLogin(t.Context(), "alice", "home", &l, func() bool {
				guesses.Add(1)
				time.Sleep(time.Second) // The clock is synctest's.
				return true
			})
		}
		var all sync.WaitGroup
		for range 100 {
			all.Go(func() { _ = guess("192.0.2.1") })
		}
		if all.Wait(); guesses.Load() < 5 || guesses.Load() >= 10 || !errors.Is(guess("192.0.2.1"), ErrBarred) {
			t.Errorf("%d guesses were tried", guesses.Load())
		}
		if err := guess("192.0.2.2"); err != nil {
			t.Errorf("another address: %v", err)
		}
		if time.Sleep(l.FailedLoginWindow); guess("192.0.2.1") != nil {
			t.Error("the bar has outlasted its window")
		}
	})
}

func TestEveryRefusalTakesAsLongAsTheSlowest(t *testing.T) {
	var throttle throttle
	l := limits.Default()
	for _, test := range []struct{ took, total time.Duration }{
		{0, time.Second}, {2 * time.Second, 2 * time.Second}, {0, 2 * time.Second}, {time.Minute, 5 * time.Second}, {0, 5 * time.Second},
	} {
		if total := test.took + throttle.delay(test.took, &l); total != test.total {
			t.Errorf("%+v: %s", test, total)
		}
	}
}
