package session_test

import (
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

// Each of these commands meets connpool.ErrPipelineBusy, and is run again.
func TestCommandBehindPendingReplyIsSentOnce(t *testing.T) {
	script := lab.Script{On: map[string]lab.Handler{"FETCH": func(c *lab.FakeConn) {
		time.Sleep(time.Second)
		c.Respond("$tag OK done")
	}}}
	for _, command := range []string{"CREATE Side/new", "CREATE New", "STATUS Side (MESSAGES)", "DELETE Side", "SUBSCRIBE Side", "COPY 1 Other", "GETQUOTA two:root"} {
		verb := strings.Fields(command)[0]
		t.Run(verb, func(t *testing.T) {
			memcluster.Simulate(t, memcluster.Scenario{One: script}, func(t *testing.T, s *memcluster.Simulation) {
				c := s.Login("alice")
				c.OK("SELECT INBOX")
				c.Run("C: a FETCH 1 FLAGS\nC: b " + command + "\nS: a OK ...\nS: b OK ...")
				if received := s.One.Snapshot().Received + s.Two.Snapshot().Received; strings.Count(received, " "+verb+" ") != 1 {
					t.Errorf("expected %s once in %q", verb, received)
				}
			})
		})
	}
}
