// Package migrate tests the adoption of a running site, whole migrations, and the placing of new users.
package migrate

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMain(m *testing.M) { lab.MainWithoutRaceServer(m) }

// A site has its users on the Cyrus "old", which is the default, and the Dovecots "one" and "two".
type site struct {
	*rig.LiveCluster
	consul        *lab.Consul
	old, one, two *lab.Server
	users         []string
	mail          map[string]lab.Message
}

func newSite(t *testing.T, users int) *site {
	t.Parallel()
	s := &site{consul: lab.SharedConsul(t), mail: map[string]lab.Message{}}
	s.old, s.one, s.two = lab.StartCyrus(t, lab.CyrusOptions{Endpoints: true}), lab.Shared(t, lab.DovecotEndpoints1), lab.Shared(t, lab.DovecotEndpoints2)
	s.LiveCluster = rig.NewLiveCluster(t, s.consul, nil)
	s.Put("backends/old", s.old.Entry("master: cluster", s.old.Control(), fmt.Sprintf("lmtp: {address: %q}, sieve: {address: %q}", s.old.LMTP, s.old.Sieve)))
	s.Put("backends/one", rig.WithEndpoints(s.one))
	s.Put("backends/two", rig.WithEndpoints(s.two))
	for i := range users {
		user := lab.NewUser(t)
		s.users, s.mail[user] = append(s.users, user), lab.NewMessage(fmt.Sprint("for user ", i))
		c := s.old.Login(t, user)
		c.Append("INBOX", s.mail[user])
		c.Close()
	}
	return s
}

// useOwnDovecots is for a test that moves shared mailboxes, which every other test would see.
func (s *site) useOwnDovecots() {
	s.one, s.two = lab.StartDovecot(s, lab.DovecotOptions{Endpoints: true}), lab.StartDovecot(s, lab.DovecotOptions{Endpoints: true})
	s.Put("backends/one", rig.WithEndpoints(s.one))
	s.Put("backends/two", rig.WithEndpoints(s.two))
}

func (s *site) start(flags ...string) *lab.Process {
	return lab.Start(s, lab.Imapproxy(s, append([]string{"migrate", "--from", "old", "--to", "one,two", "--config", s.Config}, flags...)...))
}

// expectMail checks that each user finds their message, and nothing else.
func (s *site) expectMail(p *lab.Proxy) {
	s.Helper()
	for user, message := range s.mail {
		c := p.Login(s, user)
		c.ExpectMessages("INBOX", message)
		c.Close()
	}
}

// keys counts those in a folder of the cluster.
func (s *site) keys(dir string) int {
	return strings.Count(s.consul.API(s, "GET", "/v1/kv/"+s.User+"/?keys", ""), `"`+s.User+"/"+dir+"/")
}

type status struct {
	Total, Moved, Failed, Waiting int
	Workers                       []string
}

func (s *site) status() status {
	return append(rig.FromJSON[[]status](s.T, s.Expect("migrate status --json", 0, "...")), status{})[0]
}
