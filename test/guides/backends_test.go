package guides

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// makePasswords makes new ones, so that those of the lab's own master and control are of no use.
func (s *site) makePasswords() rig.Page {
	lab.RequireProgram(s.t, "openssl")
	page := guide(s.t, "backends")
	s.RunPage(page.Under("The passwords"))
	s.configure(page.File("imapproxy.yaml"))
	return page
}

// expectUIDsKept moves Alice away from a backend and back, which needs all that the page sets up.
func (s *site) expectUIDsKept(backend string) {
	away := lab.StartDovecot(s.t, lab.DovecotOptions{Control: true, Users: map[string]string{"alice": lab.Password}})
	s.write("imapproxy.yaml", strings.Replace(s.read("imapproxy.yaml"), "credentials:\n", "credentials:\n  lab: {user: proxy, password_file: master.secret}\n", 1))
	s.put("backends/away", away.Entry("master: lab"))
	s.put("routes/user/alice", "away")
	away.Login(s.t, "alice").Append("INBOX", lab.NewMessage("kept"))
	expectHolds(s.t, s.Run("imapproxy move --keep-uids user/alice "+backend, 0), "UIDs are the same")
}

// useInbox leaves Alice's INBOX empty, with some of its UIDs spent.
func useInbox(t *testing.T, server *lab.Server, ca *lab.CA) {
	c := lab.DialTLS(t, server.TLSAddr, ca.Client())
	c.Login("alice", lab.Password)
	c.Append("INBOX", rig.WithFlags(lab.NewMessage("one"), `\Deleted`), rig.WithFlags(lab.NewMessage("two"), `\Deleted`))
	c.OK("SELECT INBOX")
	c.OK("CLOSE")
	c.OK("LOGOUT")
}

func TestPreparingDovecot(t *testing.T) {
	t.Parallel()
	for heading, debian := range map[string]lab.Debian{"Dovecot 2.3": lab.Debian12, "Dovecot 2.4": lab.Debian13} {
		t.Run(heading, func(t *testing.T) {
			s := newSite(t)
			control := lab.FreeAddr(t)
			page := s.makePasswords()
			s.RunPage(page.Under("The master's password"))
			config := page.Under(heading).With("/etc/dovecot", s.Dir, "10.0.0.0/24", "127.0.0.0/8", "8080", lab.Port(control),
				"CONTROL-SECRET", s.read("control.secret")).File("dovecot.conf")
			server := lab.StartDovecot(t, lab.DovecotOptions{
				Debian: debian, Certificate: s.ca.Issue(t), Extra: config,
				Stock: true, MasterRights: true, NoFiles: true, Control: true, OnlyUsers: true, Users: only("alice"),
			})
			useInbox(t, server, s.ca)
			s.RunPage(page.Under("Adding a Dovecot").With("mail1.example.org:143", server.Addr, "mail1.example.org:8080", control))
			s.expectUIDsKept("mail1")
		})
	}
}

func TestPreparingCyrus(t *testing.T) {
	t.Parallel()
	for version, debian := range map[string]lab.Debian{"3.6": lab.Debian12, "3.10": lab.Debian13} {
		t.Run(version, func(t *testing.T) {
			s := newSite(t)
			page := s.makePasswords()
			options := page.Under("Cyrus 3.6 and 3.10").File("imapd.conf")
			if debian == lab.Debian13 {
				options += page.Under("Cyrus 3.10 only").File("imapd.conf")
			}
			server := lab.StartCyrus(t, lab.CyrusOptions{Debian: debian, Certificate: s.ca.Issue(t)})
			server.Kill()
			labs := regexp.MustCompile(`(?m)^(admins|proxyservers|sasl_mech_list|allowstarttls|allowplaintext):.*$`)
			lab.WriteFile(t, filepath.Dir(server.Config), "imapd.conf", labs.ReplaceAllString(rig.ReadFile(t, server.Config), "")+options)
			server.AddUser(t, "proxy", s.read("proxy.secret"))
			server.AddUser(t, "cyrus", s.read("control.secret"))
			server.Start(t)
			useInbox(t, server, s.ca)
			s.RunPage(page.Under("Adding a Cyrus").With("cyrus1.example.org:143", server.Addr))
			s.expectUIDsKept("cyrus1")
		})
	}
}
