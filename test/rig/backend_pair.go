package rig

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// RemoteMailbox is a mailbox away from home, whose name there differs in its prefix
// and its delimiter.
const (
	RemoteMailbox          = "Archive/Entw&APw-rfe"
	RemoteMailboxInUTF8    = "Archive/Entwürfe"
	RemoteMailboxInURL     = "Archive/Entw%C3%BCrfe"
	RemoteMailboxOnBackend = "INBOX.Archive.Entw&APw-rfe"
)

// A BackendPair is a home, and a backend that encodes names in the classic way.
type BackendPair struct {
	Name         string
	Home, Remote *lab.Server
}

// Cluster has each user's Archive away from home.
func (p BackendPair) Cluster(users ...string) lab.Cluster {
	cluster := lab.Cluster{
		Backends: map[string]string{"home": p.Home.Entry(), "away": p.Remote.Entry()},
		Routes:   map[string]string{"default": "home"},
	}
	for _, user := range users {
		cluster.Routes["user/"+user+"/Archive"] = "away"
	}
	return cluster
}

// Start logs a new user in to a proxy of its own, with RemoteMailbox created.
func (p BackendPair) Start(t *testing.T) (*lab.Proxy, *lab.Client) {
	t.Helper()
	user := lab.NewUser(t)
	proxy := lab.StartProxy(t, p.Cluster(user).YAML()+NoLoginDelay)
	return proxy, LoginWithRemoteMailbox(t, proxy, user)
}

// NoLoginDelay is a section that makes a failed login cost no time.
const NoLoginDelay = "limits: {failed_login_delay: 0s}\n"

// LoginWithRemoteMailbox logs in, creates RemoteMailbox, and sets ${box} to its name.
func LoginWithRemoteMailbox(t *testing.T, proxy *lab.Proxy, user string) *lab.Client {
	t.Helper()
	c := proxy.Login(t, user)
	c.Create("Archive", RemoteMailbox)
	c.Set("box", RemoteMailbox)
	return c
}
