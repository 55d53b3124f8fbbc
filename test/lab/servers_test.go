package lab_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

func TestSharedServersKeepMailAndEncodeNamesAsTheySay(t *testing.T) {
	t.Parallel()
	for _, kind := range lab.Flavors() {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			server, user := lab.Shared(t, kind), lab.NewUser(t)
			c := lab.Dial(t, server.Addr)
			c.Login(user, lab.Password)
			c.Run(strings.NewReplacer("/", server.Delimiter, "MINE", server.Personal, "THEIRS", server.OtherUsers, "OURS", server.Shared).Replace(`
				C: a NAMESPACE
				S: * NAMESPACE (("MINE" "/")) (("THEIRS" "/")) (("OURS" "/"))
				S: a OK ...`))

			message := lab.NewMessage("a {5}")
			message.Flags = []string{`\Flagged`, "$Label"}
			own, shared := server.Personal+"two words", server.CreateShared(t, user)
			c.Create(own)
			for _, mailbox := range []string{own, shared} {
				c.Append(mailbox, message)
				direct := server.Login(t, user)
				direct.ExpectMessages(mailbox, message)
				if names := direct.Names(`LIST "" *`); !slices.Contains(names, mailbox) {
					t.Errorf("%q is not in %q", mailbox, names)
				}
			}
		})
	}
}

func TestOwnServersHaveTLSOddLoginsAndRestart(t *testing.T) {
	t.Parallel()
	const user, password = "jo@example.org", `é "\%: x`
	ca, users := lab.NewCA(t), map[string]string{user: password}
	for name, start := range map[string]func(*testing.T) *lab.Server{
		"dovecot": func(t *testing.T) *lab.Server {
			return lab.StartDovecot(t, lab.DovecotOptions{Users: users, Certificate: ca.Issue(t)})
		},
		"cyrus": func(t *testing.T) *lab.Server {
			return lab.StartCyrus(t, lab.CyrusOptions{Users: users, Certificate: ca.Issue(t), VirtualDomains: true})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, message := start(t), lab.NewMessage("kept")
			lab.DialTLS(t, server.TLSAddr, ca.Client()).Login(user, password)
			c := lab.Dial(t, server.Addr)
			c.StartTLS(ca.Client())
			c.Run("C: a LOGIN nobody-at-all pass\nS: a NO ...")
			c.Login(user, password)
			c.Append("INBOX", message)

			server.Kill()
			c.ReadToEnd()
			server.Start(t)
			server.Login(t, user).ExpectMessages("INBOX", message)
			server.Stop(t)
			if lab.IsListening(server.Addr) {
				t.Error("still listening after Stop")
			}
		})
	}
}

func TestTwoDovecotsShareStorage(t *testing.T) {
	t.Parallel()
	first, user, message := lab.Shared(t, lab.Dovecot1), lab.NewUser(t), lab.NewMessage("both")
	second := lab.StartDovecot(t, lab.DovecotOptions{StorageOf: first, NoPasswords: true, Quota: "1K"})
	first.Login(t, user).Append("INBOX", message)
	c := second.Login(t, user)
	c.ExpectMessages("INBOX", message)
	if reply := c.Do("APPEND INBOX " + lab.Literal(strings.Repeat("x", 2000))); !lab.Match("[OVERQUOTA]...", reply.Text) {
		t.Errorf("APPEND past the quota: %v", reply)
	}
	if reply := lab.Dial(t, second.Addr).Do("LOGIN " + user + " " + lab.Password); !lab.Match("[AUTHENTICATIONFAILED]...", reply.Text) {
		t.Errorf("LOGIN without passwords: %v", reply)
	}
}

func TestConsulKeepsKeysAndTokensThroughARestart(t *testing.T) {
	t.Parallel()
	consul := lab.StartConsul(t, lab.ConsulOptions{Durable: true, ACL: true, CA: lab.NewCA(t)})
	consul.Put(t, "a/b", "value")
	token := consul.NewToken(t, `key_prefix "a/" { policy = "read" }`)
	consul.Kill()
	consul.Start(t)
	if got := consul.CLI(t, "kv", "get", "-token", token, "a/b"); got != "value\n" {
		t.Errorf("got %q", got)
	}
}

func TestPlainConsulGrantsSessionsAtOnce(t *testing.T) {
	t.Parallel()
	if got := lab.StartConsul(t, lab.ConsulOptions{}).API(t, http.MethodPut, "/v1/session/create", "{}"); !strings.Contains(got, `"ID"`) {
		t.Errorf("got %q", got)
	}
}
