package across

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestRenameOfEmptyMailboxesReportsProgressForEach(t *testing.T) {
	t.Parallel()
	const childCount = 4
	for interval, isReported := range map[string]bool{"1ns": true, "1h": false} {
		c, _ := twoServers(t, lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2), "limits: {progress_interval: "+interval+"}")
		for i := range childCount {
			c.Create(fmt.Sprint("Work/child", i))
		}
		// Each mailbox is checked, copied and removed.
		lineCount := strings.Count(c.OK("RENAME Work Far/Work").String(), "* OK Still working")
		if isReported && lineCount < 3*(childCount+1) || !isReported && lineCount > 0 {
			t.Errorf("%d progress lines with progress_interval %s", lineCount, interval)
		}
	}
}

func TestProgressIsReportedWhileBackendStalls(t *testing.T) {
	t.Parallel()
	for _, stall := range []struct{ command, backendCommand string }{
		{"RENAME Work Far/Work", "CREATE"},
		{"RENAME Far/Old Old", "DELETE"},
		{"RENAME Far/Old Far/New", "RENAME"},
		{"MOVE 1 Work", "EXPUNGE"},
	} {
		t.Run(stall.backendCommand, func(t *testing.T) {
			t.Parallel()
			c, relay := twoServers(t, lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2), "limits: {progress_interval: 200ms}")
			c.Create("Far/Old")
			c.Append("Far", lab.NewMessage("moved"))
			c.OK("SELECT Far")
			trap := relay.Inject(lab.Fault{Direction: lab.ToServer, After: " " + stall.backendCommand, Action: lab.Stall})
			c.Send("a " + stall.command + "\r\n")
			for lineCount := 0; lineCount < 3; {
				if c.Read() == "* OK Still working" {
					lineCount++
				}
			}
			trap.Resume()
			c.Run("S: ...\nS: a OK ...")
		})
	}
}
