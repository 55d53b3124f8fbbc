package proxy_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

func TestHeldCommandRunsOnNewBackendAfterRelease(t *testing.T) {
	memcluster.Simulate(t, memcluster.Scenario{}, func(t *testing.T, s *memcluster.Simulation) {
		c := s.Login("alice")
		s.SetHolds("user/alice/Side")
		c.OK("CREATE Other")
		c.Send("a CREATE Side/new\r\n")
		time.Sleep(s.Limits.HoldTimeout - margin)
		expectReceived(t, s.One, "Side/new", 0)
		s.SetRoutes("default: one")
		c.Run("S: a OK ...")
		expectReceived(t, s.One, "CREATE Side/new", 1)
		expectReceived(t, s.Two, "CREATE", 0)
		s.ExpectHits("", 0)
	})
}

func TestHeldCommandAndLoginTimeOut(t *testing.T) {
	memcluster.Simulate(t, memcluster.Scenario{}, func(t *testing.T, s *memcluster.Simulation) {
		c, loggingIn := s.Login("alice"), s.Dial()
		s.SetHolds("user/alice")
		c.Send("a CREATE New\r\n")
		loggingIn.Send("a LOGIN alice pass\r\n")
		expectTimeout(s, "hold_timeout", s.Limits.HoldTimeout, 2)
		c.Run("S: a NO [UNAVAILABLE] ...")
		loggingIn.Run("S: a NO [UNAVAILABLE] ...")
		expectReceived(t, s.One, "CREATE", 0)
		s.SetHolds()
		c.OK("CREATE New")
	})
}

func TestSettleWaitsForCommandThatPrecedesHold(t *testing.T) {
	script := handle("STORE", func(c *lab.FakeConn) {
		time.Sleep(10 * time.Second)
		c.Respond("$tag OK done")
	})
	memcluster.Simulate(t, memcluster.Scenario{One: script}, func(t *testing.T, s *memcluster.Simulation) {
		c := selectInbox(s)
		c.Send("a STORE 1 +FLAGS (x)\r\n")
		expectReceived(t, s.One, "STORE", 1)
		s.SetHolds("user/alice")
		ctx, cancel := context.WithTimeout(t.Context(), 9*time.Second)
		defer cancel()
		if err := s.Settle(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Settle during the command returned %v, expected a timeout", err)
		}
		c.Run("S: a OK ...")
		ctx, cancel = context.WithTimeout(t.Context(), margin)
		defer cancel()
		if err := s.Settle(ctx); err != nil {
			t.Errorf("Settle after the command: %v", err)
		}
	})
}
