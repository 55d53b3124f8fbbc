package proxy_test

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

// hangWhile returns a handler that hangs while isHung is set, and otherwise responds with lines.
func hangWhile(isHung *atomic.Bool, lines ...string) lab.Handler {
	return func(c *lab.FakeConn) {
		if isHung.Load() {
			c.Hang()
		} else {
			c.Respond(lines...)
		}
	}
}

func expectPromptListing(t *testing.T, c *lab.Client) {
	t.Helper()
	start := time.Now()
	c.Run("C: a LIST \"\" *\nS: ...\nU: * LIST ... \"Shared Folders/lists\"\nS: ...\nS: a OK ...")
	if elapsed := time.Since(start); elapsed > margin/2 {
		t.Errorf("LIST took %v", elapsed)
	}
}

const (
	sharedRoutes  = "default: one, shared/lists: two"
	sharedListing = `* LIST (\HasNoChildren) "/" shared/lists`
)

func TestHealthCheckFindsBackendThatOnlyGreets(t *testing.T) {
	var isHung atomic.Bool
	script := lab.Script{On: map[string]lab.Handler{
		"NOOP": hangWhile(&isHung, "$tag OK done"), "AUTHENTICATE": hangWhile(&isHung, "$tag OK done"), "LIST": hangWhile(&isHung, sharedListing, "$tag OK done"),
	}}
	memcluster.Simulate(t, memcluster.Scenario{Two: script, Routes: sharedRoutes}, func(t *testing.T, s *memcluster.Simulation) {
		connected := s.Login("alice")
		expectPromptListing(t, connected)
		isHung.Store(true)
		time.Sleep(3 * s.Limits.HealthInterval)
		expectHealth(t, s, "two", 0)
		expectPromptListing(t, connected)
		expectPromptListing(t, s.Login("alice"))

		isHung.Store(false)
		time.Sleep(s.Limits.HealthInterval)
		expectHealth(t, s, "two", 1)
	})
}

func TestUnansweredCommandsTripBreakerUntilProbeSucceeds(t *testing.T) {
	var isHung atomic.Bool
	script := handle("LIST", hangWhile(&isHung, sharedListing, "$tag OK done"))
	scenario := memcluster.Scenario{Two: script, Routes: sharedRoutes}
	memcluster.Simulate(t, scenario, func(t *testing.T, s *memcluster.Simulation) {
		expectPromptListing(t, s.Login("alice"))
		expectPromptListing(t, s.Login("bob"))
		isHung.Store(true)
		for _, user := range []string{"alice", "bob"} {
			s.Login(user).Send("a LIST \"\" *\r\n")
		}
		time.Sleep(3 * s.Limits.HealthInterval)
		c := s.Login("alice")
		for range 20 { // Health checks pass, and probes fail.
			expectHealth(t, s, "two", 0)
			expectPromptListing(t, c)
			time.Sleep(time.Minute)
		}

		isHung.Store(false)
		c.OK(`SELECT "Shared Folders/lists"`)
		expectHealth(t, s, "two", 1)
	})
}

func TestHungHomeRecoversByLoginOrExpiry(t *testing.T) {
	for name, recoverBackend := range map[string]func(*memcluster.Simulation){
		"login":  func(s *memcluster.Simulation) { s.Login("carol") },
		"expiry": func(*memcluster.Simulation) { time.Sleep(6 * time.Minute) },
	} {
		t.Run(name, func(t *testing.T) {
			var isHung atomic.Bool
			isHung.Store(true)
			memcluster.Simulate(t, memcluster.Scenario{One: handle("AUTHENTICATE", hangWhile(&isHung, "$tag OK done"))}, func(t *testing.T, s *memcluster.Simulation) {
				s.Dial().Send("a LOGIN alice pass\r\n")
				s.Dial().Send("a LOGIN bob pass\r\n")
				time.Sleep(3 * s.Limits.HealthInterval)
				expectHealth(t, s, "one", 0)
				isHung.Store(false)
				recoverBackend(s)
				expectHealth(t, s, "one", 1)
			})
		})
	}
}

func TestOneUserDoesNotTripBreaker(t *testing.T) {
	for name, test := range map[string]struct {
		command       string
		pause         time.Duration
		hasOtherUsers bool
	}{
		"repeated SEARCH":                   {"SEARCH", 40 * time.Second, false},
		"concurrent EXAMINE":                {"EXAMINE", 0, false},
		"repeated EXAMINE on a busy server": {"EXAMINE", 40 * time.Second, true},
	} {
		t.Run(name, func(t *testing.T) {
			memcluster.Simulate(t, memcluster.Scenario{One: handle(test.command, (*lab.FakeConn).Hang)}, func(t *testing.T, s *memcluster.Simulation) {
				other := s.Login("bob")
				for _, c := range []*lab.Client{selectInbox(s), selectInbox(s), selectInbox(s)} {
					c.Send("a " + map[string]string{"SEARCH": "SEARCH ALL", "EXAMINE": "EXAMINE INBOX"}[test.command] + "\r\n")
					time.Sleep(test.pause)
					expectHealth(t, s, "one", 1)
					if test.hasOtherUsers {
						other.OK("SELECT INBOX")
					}
				}
				time.Sleep(2 * s.Limits.BackendTimeout)
				expectHealth(t, s, "one", 1)
			})
		})
	}
}

func TestBackendIsSlowWhileOrdinaryCommandsAre(t *testing.T) {
	delay := func(c *lab.FakeConn) {
		time.Sleep(3 * time.Second)
		c.Respond("$tag OK done")
	}
	script := lab.Script{On: map[string]lab.Handler{"FETCH": delay, "SEARCH": delay}}
	memcluster.Simulate(t, memcluster.Scenario{One: script}, func(t *testing.T, s *memcluster.Simulation) {
		c := selectInbox(s)
		for _, step := range []struct {
			command  string
			expected float64
		}{{"SEARCH ALL", 0}, {"FETCH 1 FLAGS", 1}, {"CHECK", 0}} {
			for range 20 {
				c.OK(step.command)
			}
			time.Sleep(s.Limits.HealthInterval)
			if actual := s.GetMetric("backend_slow", "one"); actual != step.expected {
				t.Errorf("after %s, backend_slow is %v, expected %v", step.command, actual, step.expected)
			}
			expectHealth(t, s, "one", 1)
		}
	})
}
