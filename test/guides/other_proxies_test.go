package guides

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/ops/shell"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestImportingAnotherProxysMap(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ heading, file, user string }{
		{"From nginx", "routes.csv", "bob@example.net"},
		{"From Dovecot's proxy", "users", "bob@example.org"},
	} {
		t.Run(c.heading, func(t *testing.T) {
			s := newSite(t)
			s.put("backends/mail1", lab.Entry("127.0.0.1:1"))
			s.put("backends/mail2", lab.Entry("127.0.0.2:1"))
			page := guide(t, "from-other-proxies").Under(c.heading).With("/etc/dovecot/", "", "mail1.example.org", "127.0.0.1", "mail2.example.org", "127.0.0.2")
			s.write(c.file, page.File(c.file))
			s.RunPage(page)
			s.expectHome("alice@example.org", "mail1")
			s.expectHome(c.user, "mail2")
		})
	}
}

func (s *site) expectHome(user, backend string) {
	s.t.Helper()
	expectHolds(s.t, s.Run("imapproxy route get --json user/"+user, 0), `"backends":[{"name":"`+backend+`"`)
}

func TestPerditionsServersOnOneHostStayApart(t *testing.T) {
	lab.Slow(t)
	s := newSite(t)
	usual, other := lab.StartDovecot(t, lab.DovecotOptions{}), lab.StartDovecot(t, lab.DovecotOptions{})
	page := guide(t, "from-other-proxies").Under("From Perdition").With("mail1.example.org", "127.0.0.1", "mail2.example.org", "localhost",
		"1143", lab.Port(other.Addr), "143", lab.Port(usual.Addr), "backend set", "backend set --tls none")
	s.write("popmap", strings.ReplaceAll(page.File("popmap"), "\n", "\r\n"))
	s.RunPage(page)
	p := s.serve("")
	for user, server := range map[string]*lab.Server{"alice": usual, "bob": other, "carol": usual} {
		rig.ExpectAppendReaches(t, p.Login(t, user), server, "INBOX")
	}
}

func TestImportingCyrussListOfMailboxes(t *testing.T) {
	s, server := newSite(t), lab.StartCyrus(t, lab.CyrusOptions{})
	server.Login(t, "alice").Create("Drafts")
	s.put("backends/mail1", server.Entry())
	var tool []string
	for _, word := range server.ToolArgs("ctl_mboxlist") {
		tool = append(tool, shell.Quote(word))
	}
	s.RunPage(guide(t, "from-other-proxies").Under("From a Cyrus Murder").With("ctl_mboxlist", strings.Join(tool, " ")))
	s.expectHome("alice", "mail1")
}
