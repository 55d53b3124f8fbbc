package rig

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// A SplitUser has INBOX on one Dovecot, Archive on a second, and a shared mailbox
// on a third. The proxy reaches each through a relay of the test's own.
type SplitUser struct {
	Name                     string
	Home, Archive, Shared    SplitBackend
	Team                     string // the shared mailbox, as the proxy's clients name it
	TeamOnBackend, TeamRoute string
	Cluster                  lab.Cluster
}

// A SplitBackend is a server, and the relay through which the proxy reaches it.
type SplitBackend struct {
	*lab.Server
	Relay *lab.Relay
}

// EncodeName returns the name that the backend has for a personal mailbox.
func (b SplitBackend) EncodeName(name string) string {
	return b.Personal + strings.ReplaceAll(name, "/", b.Delimiter)
}

// NewSplitUser makes the mailboxes, empty, and a table for them that a test may change.
func NewSplitUser(t *testing.T) *SplitUser {
	t.Helper()
	behindRelay := func(kind lab.Kind) SplitBackend {
		server := lab.Shared(t, kind)
		return SplitBackend{server, lab.StartRelay(t, server.Addr)}
	}
	u := &SplitUser{Name: lab.NewUser(t), Home: behindRelay(lab.Dovecot1), Archive: behindRelay(lab.Dovecot2), Shared: behindRelay(lab.Dovecot3)}
	u.Archive.Login(t, u.Name).Create("Archive")
	u.Team, u.TeamRoute, u.TeamOnBackend = "Shared Folders/"+u.Name, "shared/"+u.Name, u.Shared.CreateShared(t, u.Name)
	u.Cluster = lab.Cluster{
		Backends: map[string]string{"home": u.Home.Relay.Entry(), "archive": u.Archive.Relay.Entry(), "shared": u.Shared.Relay.Entry()},
		Routes:   map[string]string{"user/" + u.Name: "home", "user/" + u.Name + "/Archive": "archive", u.TeamRoute: "shared"},
	}
	return u
}

// Start runs a proxy with the table, and logs in.
func (u *SplitUser) Start(t *testing.T) (*lab.Proxy, *lab.Client) {
	t.Helper()
	proxy := lab.StartProxy(t, u.Cluster.YAML())
	c := proxy.Login(t, u.Name)
	c.Set("team", u.Team)
	return proxy, c
}

// A SplitMailbox is a mailbox under both its names.
type SplitMailbox struct {
	Name, OnBackend string
	Backend         SplitBackend
}

// Mailboxes returns the user's mailbox on each backend.
func (u *SplitUser) Mailboxes() []SplitMailbox {
	return []SplitMailbox{{"INBOX", "INBOX", u.Home}, {"Archive", "Archive", u.Archive}, {u.Team, u.TeamOnBackend, u.Shared}}
}
