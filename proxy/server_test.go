package proxy_test

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

func login(t *testing.T, address, user string) *lab.Client {
	t.Helper()
	client := lab.Dial(t, address)
	client.Login(user, memcluster.Password)
	return client
}

func expectBye(t *testing.T, client *lab.Client, words string) {
	t.Helper()
	if last := client.ReadToEnd(); !strings.HasPrefix(last, "* BYE") || !strings.Contains(last, words) {
		t.Errorf("got %q, expected a BYE with %q", last, words)
	}
}

func TestSessionsAreListedAndKicked(t *testing.T) {
	server, address := memcluster.Start(t).Proxy("default: one", "user/bob: two")
	alice, bob := login(t, address, "alice"), login(t, address, "bob")
	bob.OK("SELECT INBOX")
	sessions := server.Sessions()
	if len(sessions) != 2 || sessions[1].User != "bob" || sessions[1].Home != "two" || sessions[1].Selected != "user/bob" {
		t.Fatalf("got %+v", sessions)
	}
	if server.Kick("no such id") || !server.Kick(sessions[1].ID) {
		t.Error("Kick does not know its sessions")
	}
	expectBye(t, bob, "administrator")
	alice.OK("NOOP")
}

func TestANewTableEndsOnlyTheSessionsWhoseMailboxHasChanged(t *testing.T) {
	c := memcluster.Start(t)
	server, address := c.Proxy("default: one")
	alice, bob := login(t, address, "alice"), login(t, address, "bob")
	unselected := login(t, address, "bob")
	unselected.Create("OnOne")
	alice.OK("SELECT INBOX")
	bob.OK("SELECT INBOX")
	server.SetTable(c.Table("default: one", "user/bob: two"))
	expectBye(t, bob, "moved")
	unselected.Run("C: a STATUS OnOne (MESSAGES)\nS: a NO ...")
	alice.OK("NOOP")
}

func TestANewLimitAppliesToTheNextLogin(t *testing.T) {
	server, address := memcluster.Start(t).Proxy("default: one")
	login(t, address, "alice")
	l := limits.Default()
	l.ConnectionsPerUser = 1
	server.Reconfigure(proxy.Options{Limits: l})
	lab.Dial(t, address).Run("C: a LOGIN alice pass\nS: a NO [LIMIT] ...")
}

func TestShutdownSendsBye(t *testing.T) {
	server, address := memcluster.Start(t).Proxy("default: one")
	alice := login(t, address, "alice")
	if err := server.Shutdown(t.Context()); err != nil || len(server.Sessions()) > 0 {
		t.Errorf("%v, with %v left", err, server.Sessions())
	}
	expectBye(t, alice, "shutting down")
}

func TestExplainTakesTheClientsName(t *testing.T) {
	server, _ := memcluster.Start(t).Proxy("default: one", "shared/news: two")
	if got, err := server.Explain("alice", "Shared Folders/news/2020"); err != nil || got.Name.String() != "shared/news/2020" || got.Backends[0].Name != "two" {
		t.Errorf("got %+v, %v", got, err)
	}
}
