package proxy_test

import (
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

func expectHealth(t *testing.T, s *memcluster.Simulation, backendName string, expected float64) {
	t.Helper()
	if actual := s.GetMetric("backend_up", backendName); actual != expected {
		t.Errorf("backend_up of %s is %v, expected %v", backendName, actual, expected)
	}
}

func expectReceived(t *testing.T, b *memcluster.Backend, text string, expected int) {
	t.Helper()
	if received := b.Snapshot().Received; strings.Count(received, text) != expected {
		t.Errorf("expected %q %d times in %q", text, expected, received)
	}
}

func TestReadOnlyReplicaServesReadsUntilPrimaryRecovers(t *testing.T) {
	memcluster.Simulate(t, memcluster.Scenario{Routes: "default: one, user/alice/Board: [two, one]"}, func(t *testing.T, s *memcluster.Simulation) {
		s.Two.Stop()
		time.Sleep(2*s.Limits.HealthInterval + margin)
		expectHealth(t, s, "two", 0)
		c := s.Login("alice")
		c.OK("SELECT Board")
		expectReceived(t, s.One, "EXAMINE Board", 1)
		c.Run("C: a CREATE Board/new\nS: a NO [UNAVAILABLE] ...")
		expectReceived(t, s.One, "CREATE", 0)

		s.Two.Start()
		time.Sleep(s.Limits.HealthInterval)
		expectHealth(t, s, "two", 1)
		c.OK("SELECT Board") // A session keeps its replica, whose UIDs the client has cached.
		expectReceived(t, s.One, "EXAMINE Board", 2)
		s.Login("alice").OK("SELECT Board")
		expectReceived(t, s.Two, "SELECT Board", 1)
	})
}

func TestLoginFailsOverAfterConnectTimeout(t *testing.T) {
	scenario := memcluster.Scenario{One: lab.Script{Greet: (*lab.FakeConn).Hang}, Routes: "default: {backends: [one, two], replicated: true}"}
	memcluster.Simulate(t, scenario, func(t *testing.T, s *memcluster.Simulation) {
		start := time.Now()
		s.Login("alice").OK("CREATE New")
		if elapsed := time.Since(start); elapsed < s.Limits.ConnectTimeout || elapsed > s.Limits.ConnectTimeout+margin {
			t.Errorf("the login took %v, expected connect_timeout", elapsed)
		}
		s.ExpectHits("connect_timeout", 1)
		expectReceived(t, s.Two, "CREATE New", 1)
	})
}

func TestCircuitBreakerLimitsDialsToHungBackend(t *testing.T) {
	scenario := memcluster.Scenario{
		One: lab.Script{Greet: (*lab.FakeConn).Hang}, Routes: "default: one, user/bob: [one, two]",
		Configure: func(l *limits.Limits) { l.HealthInterval = time.Hour },
	}
	memcluster.Simulate(t, scenario, func(t *testing.T, s *memcluster.Simulation) {
		loginConcurrently := func(user, expected string) (dialCount int) {
			before := s.One.Snapshot().DialCount
			var clients []*lab.Client
			for range 8 {
				c := s.Dial()
				c.Send("a LOGIN " + user + " pass\r\n")
				clients = append(clients, c)
			}
			for _, c := range clients {
				c.Run("S: a " + expected + " ...")
			}
			return s.One.Snapshot().DialCount - before
		}
		loginConcurrently("alice", "NO [UNAVAILABLE]")
		expectHealth(t, s, "one", 0)
		if count := loginConcurrently("bob", "OK"); count != 0 {
			t.Errorf("users with another replica dialed it %d times, expected 0", count)
		}
		if count := loginConcurrently("alice", "NO [UNAVAILABLE]"); count != 1 {
			t.Errorf("users with no other replica dialed it %d times, expected 1", count)
		}
	})
}
