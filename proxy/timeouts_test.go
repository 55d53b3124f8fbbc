package proxy_test

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

// margin is the tolerance around a timeout. It exceeds the proxy's polling intervals.
const margin = time.Second

func handle(command string, handler lab.Handler) lab.Script {
	return lab.Script{On: map[string]lab.Handler{command: handler}}
}

func selectInbox(s *memcluster.Simulation) *lab.Client {
	c := s.Login("alice")
	c.OK("SELECT INBOX")
	return c
}

// expectTimeout checks that limit is first reached after timeout.
func expectTimeout(s *memcluster.Simulation, limit string, timeout time.Duration, hitCount float64) {
	time.Sleep(timeout - margin)
	s.ExpectHits(limit, 0)
	time.Sleep(2 * margin)
	s.ExpectHits(limit, hitCount)
}

func TestActivityDoesNotExtendLoginTimeout(t *testing.T) {
	for name, input := range map[string]string{"silence": "", "commands": "a NOOP\r\n", "incomplete line": "a"} {
		t.Run(name, func(t *testing.T) {
			memcluster.Simulate(t, memcluster.Scenario{}, func(t *testing.T, s *memcluster.Simulation) {
				loggedIn, c := s.Login("alice"), s.Dial()
				for range s.Limits.LoginTimeout / time.Second {
					s.ExpectHits("login_timeout", 0)
					_, _ = io.WriteString(c.Conn(), input)
					time.Sleep(time.Second)
				}
				s.ExpectHits("login_timeout", 1)
				if input == "" {
					expectBye(t, c, "No login in time")
				}
				time.Sleep(10 * time.Second) // A session in mid-command is aborted after a grace period.
				if sessions := s.Sessions(); len(sessions) != 1 {
					t.Errorf("sessions are %+v, expected only the one that logged in", sessions)
				}
				loggedIn.OK("SELECT INBOX")
			})
		})
	}
}

func TestUnansweredCommandTimesOut(t *testing.T) {
	for command, test := range map[string]struct {
		limit   string
		timeout time.Duration
	}{
		"FETCH 1 FLAGS": {"backend_timeout", time.Minute},
		"SEARCH ALL":    {"slow_command_timeout", 30 * time.Minute},
	} {
		t.Run(test.limit, func(t *testing.T) {
			script := handle(strings.Fields(command)[0], (*lab.FakeConn).Hang)
			memcluster.Simulate(t, memcluster.Scenario{One: script}, func(_ *testing.T, s *memcluster.Simulation) {
				c := selectInbox(s)
				c.Send("a " + command + "\r\n")
				expectTimeout(s, test.limit, test.timeout, 1)
				c.Run("S: * BYE [UNAVAILABLE] ...")
			})
		})
	}
}

func TestUntaggedBADShortensSlowCommandTimeout(t *testing.T) {
	script := lab.Script{On: map[string]lab.Handler{
		"EXPUNGE": lab.Respond("* BAD disk trouble", "$tag OK done"), "SEARCH": lab.Respond("* BAD what was that?"),
	}}
	memcluster.Simulate(t, memcluster.Scenario{One: script}, func(_ *testing.T, s *memcluster.Simulation) {
		c := selectInbox(s)
		c.OK("EXPUNGE")
		c.Send("a SEARCH ALL\r\n")
		expectTimeout(s, "backend_timeout", s.Limits.BackendTimeout, 1)
		c.Run("S: * BYE [UNAVAILABLE] ...")
	})
}

func TestUntaggedResponsesDoNotExtendBackendLogin(t *testing.T) {
	script := handle("AUTHENTICATE", func(c *lab.FakeConn) {
		for c.Send("* OK one moment\r\n") {
			select {
			case <-time.After(time.Second):
			case <-c.Done():
			}
		}
	})
	memcluster.Simulate(t, memcluster.Scenario{Two: script}, func(_ *testing.T, s *memcluster.Simulation) {
		c := s.Login("alice")
		c.Send("a STATUS Side (MESSAGES)\r\n")
		expectTimeout(s, "backend_timeout", s.Limits.LoginTimeout, 1)
		c.Run("S: a NO [UNAVAILABLE] ...")
	})
}

func TestOnlyAutologoutEndsSilentIdle(t *testing.T) {
	const renewalInterval = 29 * time.Minute // RFC 2177
	script := handle("IDLE", func(c *lab.FakeConn) {
		c.Respond("+ idling")
		time.Sleep(renewalInterval)
		c.Respond("* 1 EXISTS")
		if c.ReadLine() == "DONE" {
			c.Respond("$tag OK done")
		}
	})
	memcluster.Simulate(t, memcluster.Scenario{Two: script}, func(t *testing.T, s *memcluster.Simulation) {
		silent, idling, renewing := s.Login("alice"), s.Login("alice"), s.Login("alice")
		for _, c := range []*lab.Client{idling, renewing} {
			c.OK("SELECT Side")
			c.Run("C: a IDLE\nS: + ...")
		}
		time.Sleep(renewalInterval)
		s.ExpectHits("", 0)
		idling.Run("S: * 1 EXISTS")
		renewing.Run("S: * 1 EXISTS\nC: DONE\nS: a OK ...")
		expectTimeout(s, "autologout", s.Limits.Autologout-renewalInterval, 2)
		expectBye(t, silent, "Disconnected for inactivity")
		expectBye(t, idling, "Disconnected for inactivity")
		renewing.OK("NOOP")
	})
}

func TestIdleSideConnectionIsClosedAndReopened(t *testing.T) {
	memcluster.Simulate(t, memcluster.Scenario{}, func(t *testing.T, s *memcluster.Simulation) {
		c := selectInbox(s)
		c.OK("STATUS Side (MESSAGES)")
		expectTimeout(s, "side_idle_timeout", s.Limits.SideIdleTimeout, 1)
		if one, two := s.One.Snapshot().OpenCount, s.Two.Snapshot().OpenCount; one != 1 || two != 0 {
			t.Errorf("%d connections to the home and %d to the side backend, expected 1 and 0", one, two)
		}
		c.OK("STATUS Side (MESSAGES)")
	})
}

func TestFailedLoginsExpireAfterWindow(t *testing.T) {
	memcluster.Simulate(t, memcluster.Scenario{Configure: func(l *limits.Limits) { l.FailedLoginsPerAddress = 1 }}, func(_ *testing.T, s *memcluster.Simulation) {
		s.Dial().Run("C: a LOGIN \"\" guess\nS: a NO [AUTHENTICATIONFAILED] ...\nC: b LOGIN alice pass\nS: b NO [UNAVAILABLE] ...")
		time.Sleep(s.Limits.FailedLoginWindow)
		s.Login("alice")
	})
}
