// Package site tests the routine jobs of a site: purge, user, rebalance, settings, and a site without Consul.
package site

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }

// A fixture is a cluster of two servers of its own, "old" and "new". The route default leads to "old".
type fixture struct {
	*rig.LiveCluster
	old, new *lab.Server
}

func newFixture(t *testing.T, oldServer, newServer *lab.Server) *fixture {
	f := &fixture{rig.NewLiveCluster(t, lab.SharedConsul(t), nil), oldServer, newServer}
	f.Put("backends/old", formatEntry(oldServer))
	f.Put("backends/new", formatEntry(newServer))
	return f
}

func formatEntry(s *lab.Server) string {
	return s.Entry("master: cluster", s.Control(), "sieve: {address: '"+s.Sieve+"'}", "lmtp: {address: '"+s.LMTP+"'}")
}

// startDovecot starts a server whose control entry lists users.
func startDovecot(t *testing.T, users ...string) *lab.Server {
	passwords := map[string]string{}
	for _, user := range users {
		passwords[user] = lab.Password
	}
	return lab.StartDovecot(t, lab.DovecotOptions{Endpoints: true, Control: true, Users: passwords})
}

func newDovecotFixture(t *testing.T, users ...string) *fixture {
	t.Parallel()
	return newFixture(t, startDovecot(t, users...), startDovecot(t, users...))
}

// runOnBothProducts runs test with a Dovecot as "old" and a Cyrus as "new", and the other way round.
func runOnBothProducts(t *testing.T, test func(*testing.T, *fixture)) {
	t.Parallel()
	for _, name := range []string{"from Dovecot", "from Cyrus"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			oldServer, newServer := startDovecot(t, "alice", "bob"), lab.StartCyrus(t, lab.CyrusOptions{Endpoints: true})
			if name == "from Cyrus" {
				oldServer, newServer = newServer, oldServer
			}
			test(t, newFixture(t, oldServer, newServer))
		})
	}
}

func newMessageOfSize(kilobytes int) lab.Message {
	message := lab.NewMessage("sized")
	message.Body += strings.Repeat(strings.Repeat("x", 98)+"\r\n", 10*kilobytes)
	return message
}
