package backends

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestABackendsConnectionLimitReachesTheClientAsALimit(t *testing.T) {
	t.Parallel()
	for name, limited := range map[string]*lab.Server{
		"Dovecot": lab.StartDovecot(t, lab.DovecotOptions{Extra: "mail_max_userip_connections = 1"}),
		"Cyrus":   lab.StartCyrus(t, lab.CyrusOptions{Extra: "maxlogins_per_user: 1"}),
	} {
		resident, visitor, replica := lab.NewUser(t), lab.NewUser(t), lab.StartRelay(t, lab.Shared(t, lab.Dovecot2).Addr)
		p := lab.StartProxy(t, lab.Cluster{
			Backends: map[string]string{"limited": limited.Entry(), "replica": replica.Entry(), "home": lab.Shared(t, lab.Dovecot1).Entry()},
			Routes:   map[string]string{"default": "home", "user/" + resident: "[limited, replica]", "user/" + visitor + "/Archive": "[limited, replica]"},
		}.YAML()+"limits: {failed_logins_per_address: 1}")
		p.Login(t, resident).OK("SELECT INBOX")
		for range 3 {
			lab.Dial(t, p.Addr).Run("C: a LOGIN " + resident + " pass\nS: a NO [LIMIT] ...connections...")
		}
		occupant := limited.Login(t, visitor)
		occupant.Create("Archive")
		occupant.OK("SELECT INBOX")
		c := p.Login(t, visitor)
		c.Run("C: a SELECT Archive\nS: a NO [LIMIT] ...\nC: b LIST \"\" Archive\nS: b NO [LIMIT] ...")
		occupant.OK("LOGOUT")
		lab.WaitUntil(t, "the limit to pass", func() bool { return c.Do("SELECT Archive").Status == "OK" })
		if rig.CountLogins(replica) > 0 || p.Metric(t, "imapproxy_backend_up", `backend="limited"`) != 1 {
			t.Errorf("%s was taken to be down", name)
		}
	}
}

func TestASuspendedAccountKeepsDovecotsWords(t *testing.T) {
	t.Parallel()
	dir := lab.Dir(t)
	lab.WriteFile(t, dir, "suspended", "sam:{PLAIN}pass::::::nologin=y reason=Pay_your_bill\n")
	s := lab.StartDovecot(t, lab.DovecotOptions{
		Extra:   "passdb {\n  driver = passwd-file\n  args = " + dir + "/suspended\n}",
		Extra24: "passdb suspended {\n  driver = passwd-file\n  passwd_file_path = " + dir + "/suspended\n}",
	})
	direct := lab.Dial(t, s.Addr).Do("LOGIN sam pass")
	p := lab.StartProxy(t, rig.NewSingleBackendCluster(s).YAML()+rig.NoLoginDelay)
	if got := lab.Dial(t, p.Addr).Do("LOGIN sam pass"); !strings.Contains(got.Text, "Pay_your_bill") || got.Text != direct.Text {
		t.Errorf("got %s, and Dovecot says %s", got, direct)
	}
	lab.Dial(t, p.Addr).Run("C: a LOGIN sam wrong\nS: a NO [AUTHENTICATIONFAILED] ...")
}

func TestAChangedPasswordEndsTheSessionThatNeedsIt(t *testing.T) {
	t.Parallel()
	user, pair := lab.NewUser(t), rig.BackendPair{Home: lab.Shared(t, lab.CyrusAlt), Remote: lab.Shared(t, lab.CyrusClassic)}
	c := lab.StartProxy(t, pair.Cluster(user).YAML()).Login(t, user)
	lab.AddUser(t, user, "another")
	c.Send("a SELECT Archive\r\n")
	if rest := c.ReadToEnd(); !strings.HasPrefix(rest, "* BYE [EXPIRED] ") {
		t.Errorf("got %q", rest)
	}
}

func TestABackendsOwnMasterSyntaxIsRoutedAsItsUser(t *testing.T) {
	t.Parallel()
	home, message := lab.StartDovecot(t, lab.DovecotOptions{Extra: "auth_master_user_separator = *"}), lab.NewMessage("bob's")
	home.Login(t, "bob").Append("INBOX", message)
	p := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"first": lab.Shared(t, lab.Dovecot1).Entry(), "home": home.Entry("master: cluster")},
		Routes:   map[string]string{"default": "first", "user/bob": "home"},
	}.YAML()+rig.NoLoginDelay)
	c := lab.Dial(t, p.Addr)
	c.Run("C: a LOGIN \"bob*proxy\" pass\nS: a NO [AUTHENTICATIONFAILED] ...")
	c.Login("Bob*proxy", lab.MasterPassword)
	c.Create("Work")
	c.ExpectMessages("INBOX", message)
}
