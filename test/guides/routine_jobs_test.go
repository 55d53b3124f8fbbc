package guides

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// startMailServers starts the Dovecots mail1 and mail2, and returns the replacements that put their addresses into a page.
func startMailServers(t *testing.T, ca *lab.CA, users ...string) (mail1, mail2 *lab.Server, replacements []string) {
	start := func(host string) *lab.Server {
		s := lab.StartDovecot(t, lab.DovecotOptions{Control: true, OnlyUsers: true, Users: only(users...), Certificate: ca.Issue(t)})
		replacements = append(replacements, host+":143", s.Addr, "https://"+host+":8080", "http://"+s.ControlAddr)
		return s
	}
	mail1, mail2 = start("mail1.example.org"), start("mail2.example.org")
	return mail1, mail2, replacements
}

func TestAdoptingASite(t *testing.T) {
	t.Parallel()
	api, imap, ca, message := lab.FreeAddr(t), lab.FreeAddr(t), lab.NewCA(t), lab.NewMessage("hello")
	mail1, mail2, replacements := startMailServers(t, ca, "alice", "bob@example.net")
	mail1.Login(t, "alice").Append("INBOX", message)
	mail2.Login(t, "bob@example.net").Append("INBOX", message)
	shell := rig.NewShell(t, api)
	shell.Env = append(shell.Env, "SSL_CERT_FILE="+ca.File, "IMAPPROXY_CONFIG=imapproxy.yaml")
	page := guide(t, "adopt-a-site").With(replacements...).With(`":143"`, `"`+imap+`"`, "/opt/consul", "consul-data")
	lab.WriteFile(t, shell.Dir, "imapproxy.yaml", page.File("imapproxy.yaml"))
	lab.WriteFile(t, shell.Dir, "proxy.secret", lab.MasterPassword)
	lab.WriteFile(t, shell.Dir, "control.secret", lab.MasterPassword)

	shell.RunPage(page.Under("2. Discover the routes"))
	shell.Start("cp imapproxy.yaml serving.yaml; exec imapproxy serve --config serving.yaml")
	lab.WaitUntil(t, "the proxy", func() bool { return lab.IsListening(imap) })
	loginAt(t, imap, "bob@example.net").ExpectMessages("INBOX", message)

	lab.WriteFile(t, shell.Dir, "consul.hcl", page.File("/etc/consul.d/consul.hcl"))
	shell.Start(fmt.Sprintf(`exec consul agent -config-file consul.hcl -hcl 'disable_update_check = true, performance { raft_multiplier = 1 }, `+
		`ports { http = %s, serf_lan = %s, server = %s, serf_wan = -1, dns = -1, grpc_tls = -1 }'`,
		lab.Port(api), lab.Port(lab.FreeAddr(t)), lab.Port(lab.FreeAddr(t)))).AwaitLog(t, "cluster leadership acquired")
	shell.RunPage(page.Under("3. Add one Consul server"))
	shell.Run("imapproxy move user/alice mail2", 0)
	mail2.Login(t, "alice").ExpectMessages("INBOX", message)
}

func TestRoutineJobs(t *testing.T) {
	lab.Slow(t)
	s := newSite(t)
	mail1, mail2, replacements := startMailServers(t, s.ca, "alice", "bob", "robert", "carol@example.com", "dave@example.net")
	page := guide(t, "routine-jobs").With(replacements...)
	s.put("backends/mail1", mail1.Entry("master: cluster", mail1.Control()))
	s.put("routes/default", "mail1")
	mail := map[string]lab.Message{"alice": lab.NewMessage("a"), "bob": lab.NewMessage(strings.Repeat("b", 400)), "carol@example.com": lab.NewMessage("c")}
	for user, message := range mail {
		mail1.Login(t, user).Append("INBOX", message)
	}
	p := s.serve("")
	s.write("admin.token", rig.AdminToken)
	s.configure(credentials + "admin: {address: '" + p.Admin + "', token_file: admin.token}\n")
	runJobs := func(headings ...string) {
		t.Helper()
		for _, heading := range headings {
			var output string
			for command := range strings.Lines(page.Under(heading).Script()) { // The lab's timeout is for one command.
				output += s.Run(command, 0)
			}
			page.Under(heading).ExpectOutput(output)
		}
	}

	runJobs("Add a user", "Find a user's mail")
	bob := p.Login(t, "bob")
	expectHolds(t, s.Run("imapproxy user show bob --json", 0), `"protocol":"imap"`)
	runJobs("Suspend a user")
	expectHolds(t, bob.ReadToEnd(), "* BYE")

	runJobs("Add a server", "Move a domain")
	mail2.Login(t, "bob").ExpectMessages("INBOX", mail["bob"])
	arrived := lab.NewMessage("since the migration")
	mail2.Login(t, "carol@example.com").Append("INBOX", arrived)
	runJobs("Roll back a migration", "Free a disk")
	mail1.Login(t, "carol@example.com").ExpectMessages("INBOX", mail["carol@example.com"], arrived)
	mail2.Login(t, "carol@example.com").ExpectMessages("INBOX")
	mail1.Login(t, "bob").ExpectMessages("INBOX")

	before, after, _ := strings.Cut(page.Under("Rename a user").Script(), "\n")
	s.Run(before, 0)
	if err := os.Rename(filepath.Dir(mail2.Maildir("bob")), filepath.Dir(mail2.Maildir("robert"))); err != nil {
		t.Fatal(err)
	}
	s.Run(after, 0)

	alice := p.Login(t, "alice")
	runJobs("Delete a user")
	expectHolds(t, alice.ReadToEnd(), "* BYE")
	mail1.Login(t, "alice").ExpectMessages("INBOX")

	runJobs("Retire a server", "Change a setting")
	mail1.Kill()
	p.Login(t, "robert").ExpectMessages("INBOX", mail["bob"])
	p.Login(t, "carol@example.com").ExpectMessages("INBOX", mail["carol@example.com"], arrived)
}
