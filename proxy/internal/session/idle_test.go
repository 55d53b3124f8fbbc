package session_test

import (
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

// Cyrus cancels NOTIFY when an IDLE ends.
func TestNotifyIsRenewedAfterIdle(t *testing.T) {
	for name, test := range map[string]struct {
		awaitEnd   func(*lab.FakeConn)
		transcript string
	}{
		"ended by client":  {func(c *lab.FakeConn) { c.ReadLine() }, "C: a IDLE\nS: + ...\nC: DONE\nS: a OK ..."},
		"ended by backend": {func(*lab.FakeConn) { time.Sleep(time.Second) }, "C: a IDLE\nS: + ...\nS: a OK ..."},
	} {
		t.Run(name, func(t *testing.T) {
			script := lab.Script{Capabilities: "IMAP4rev1 SASL-IR IDLE NAMESPACE NOTIFY AUTH=PLAIN", On: map[string]lab.Handler{"IDLE": func(c *lab.FakeConn) {
				c.Respond("+ idling")
				test.awaitEnd(c)
				c.Respond("$tag OK done")
			}}}
			memcluster.Simulate(t, memcluster.Scenario{One: script, Routes: "default: one"}, func(t *testing.T, s *memcluster.Simulation) {
				c := s.Login("alice")
				c.OK("SELECT INBOX")
				c.OK("NOTIFY SET (SELECTED (MessageNew MessageExpunge))")
				c.Run(test.transcript)
				if _, after, _ := strings.Cut(s.One.Snapshot().Received, " IDLE\r\n"); !strings.Contains(after, "NOTIFY SET (SELECTED") {
					t.Errorf("after IDLE the backend received %q, expected NOTIFY SET", after)
				}
			})
		})
	}
}
