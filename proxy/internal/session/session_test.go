package session_test

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

func dial(t *testing.T) (*memcluster.Cluster, *lab.Client) {
	t.Helper()
	c := memcluster.Start(t)
	c.Fill("two", "Archive", "old")
	_, address := c.Proxy("default: one", "user/alice/Archive: two")
	return c, lab.Dial(t, address)
}

func TestEachCommandNeedsItsState(t *testing.T) {
	_, client := dial(t)
	client.Run(`
		C: a SELECT INBOX
		S: a BAD Log in first
		C: b login alice pass
		S: b OK ...
		C: c FETCH 1 FLAGS
		S: c BAD No mailbox is selected
		C: d LOGIN alice pass
		S: d BAD You are already logged in
		C: e XYZZY
		S: e BAD Unknown command
	`)
}

func TestRepliesComeInTheOrderOfTheCommands(t *testing.T) {
	_, client := dial(t)
	client.Run(`
		C: a LOGIN alice pass
		C: b STATUS Archive (MESSAGES)
		C: c STATUS INBOX (MESSAGES)
		C: d NAMESPACE
		S: a OK ...
		S: * STATUS ...Archive... (MESSAGES 1)
		S: b OK ...
		S: * STATUS INBOX (MESSAGES 0)
		S: c OK ...
		S: * NAMESPACE ...
		S: d OK ...
	`)
}

func TestTheLiteralOfARefusedCommandIsNeverRun(t *testing.T) {
	_, client := dial(t)
	client.Run(`
		C: a APPEND INBOX {10+}
		C: x LOGOUT
		C:
		C: b NOOP
		S: a BAD Log in first
		S: b OK ...
	`)
}

func TestOnlyTheSelectedBackendEndsTheSessionByFailing(t *testing.T) {
	c, client := dial(t)
	selecting := lab.Dial(t, client.Conn().RemoteAddr().String())
	client.Login("alice", memcluster.Password)
	selecting.Login("alice", memcluster.Password)
	selecting.OK("SELECT Archive")
	c.Stop("two")
	client.Run(`
		C: a STATUS Archive (MESSAGES)
		S: a NO [UNAVAILABLE] ...
		C: b NOOP
		S: b OK ...
	`)
	if last := selecting.ReadToEnd(); !strings.HasPrefix(last, "* BYE [UNAVAILABLE]") {
		t.Errorf("got %q", last)
	}
}
