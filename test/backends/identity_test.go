package backends

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func canExamine(c *lab.Client, mailbox string) bool {
	return c.Do("EXAMINE "+lab.Quote(mailbox)).Status == "OK"
}

func TestMasterLoginYieldsNoAdministratorRights(t *testing.T) {
	t.Parallel()
	home, side, owner, user := lab.StartDovecot(t, lab.DovecotOptions{Users: map[string]string{lab.Admin: lab.Password}}), lab.Shared(t, lab.CyrusAlt), lab.NewUser(t), lab.NewUser(t)
	side.Login(t, owner).OK("SETACL INBOX " + user + " lr")
	side.Login(t, lab.Admin).OK("GETACL user/" + owner) // The master does get an administrator's session.
	proxy := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"home": home.Entry(), "side": side.Entry("master: cluster")},
		Routes:   map[string]string{"default": "home", "user/" + owner: "side"},
	}.YAML())
	mailbox, c := "Other Users/"+owner, proxy.Login(t, lab.Admin)
	if reply := c.Do("SETACL " + lab.Quote(mailbox) + " " + lab.Admin + " lrs"); reply.Status != "NO" || canExamine(c, mailbox) {
		t.Errorf("the namesake of an administrator reached %s: %s", mailbox, reply)
	}
	proxy.AwaitLog(t, "is an administrator on this server")
	rig.ExpectNames(t, c, `LIST "" *`, "INBOX")
	if !canExamine(proxy.Login(t, user), mailbox) {
		t.Error("an ordinary grantee was refused")
	}
}

func TestMasterLoginYieldsNoRightsOfTheMaster(t *testing.T) {
	t.Parallel()
	rules := lab.WriteFile(t, lab.Dir(t), "global-acl", "* user="+lab.Master+" lrwstipekxa\n")
	side := lab.StartDovecot(t, lab.DovecotOptions{Debian: lab.Debian12, MasterRights: true, Extra: "plugin {\n acl = vfile:" + rules + "\n}"})
	side.Login(t, "bob").Append("INBOX", lab.NewMessage("private"))
	if !canExamine(side.Login(t, "alice"), "user/bob") {
		t.Fatal("the master's rights do not apply on the server itself")
	}
	proxy := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"home": lab.Shared(t, lab.Dovecot1).Entry(), "side": side.Entry("master: cluster")},
		Routes:   map[string]string{"default": "home", "user/bob": "side"},
	}.YAML())
	if canExamine(proxy.Login(t, lab.NewUser(t)), "Other Users/bob") {
		t.Error("a user has read another's INBOX with the master's rights")
	}
	proxy.AwaitLog(t, "acl_user")
}

func TestNoSideLoginToAServerThatStripsTheDomain(t *testing.T) {
	t.Parallel()
	const stripDomains = "auth_username_format = %n\n"
	home := lab.Shared(t, lab.Dovecot1)
	for name, extra := range map[string]string{
		"with ACLs":    stripDomains,
		"without ACLs": stripDomains + "mail_plugins = quota\nprotocol imap {\n mail_plugins = quota imap_quota\n}",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			side, local := lab.StartDovecot(t, lab.DovecotOptions{Debian: lab.Debian12, Extra: extra}), lab.NewUser(t)
			user := local + "@a.example"
			lab.AddUser(t, user, lab.Password)
			side.Login(t, local).Create("Archive")
			login := func(settings, wideRoute, entry string) *lab.Client {
				return lab.StartProxy(t, lab.Cluster{
					Settings: settings, Backends: map[string]string{"a": home.Entry(), "b": entry},
					Routes: map[string]string{wideRoute: "b", "user/" + user: "a", "user/" + user + "/Archive": "b"},
				}.YAML()).Login(t, user)
			}
			entry := side.Entry("master: cluster")
			if !canExamine(login("", "domain/a.example", entry), "Archive") {
				t.Error("a server that has only the user's own domain was refused")
			}
			for _, wideRoute := range []string{"default", "domain/b.example"} {
				c := login("{allow_cross_domain_shares: true}", wideRoute, entry)
				c.Do(`SELECT "Other Users/nobody@b.example"`)
				if canExamine(c, "Archive") || c.Do(`GETQUOTA "b:User"`).Status == "OK" {
					t.Errorf("with the route %s, %s is logged in as the server's own %s", wideRoute, user, local)
				}
			}
			if name == "with ACLs" && canExamine(login("", "default", side.Entry()), "Archive") {
				t.Error("a namesake's equal password has opened their account")
			}
		})
	}
}

func TestAPasswordGoesOnlyToARouteOrARecordedShare(t *testing.T) {
	t.Parallel()
	away, user, owner := lab.StartRelay(t, lab.Shared(t, lab.Dovecot2).Addr), lab.NewUser(t), lab.NewUser(t)
	proxy := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"home": lab.Shared(t, lab.Dovecot1).Entry(), "away": away.Entry()},
		Routes:   map[string]string{"default": "home", "user/" + owner: "away"},
	}.YAML()+"limits: {share_wait: 30s}")
	c := proxy.Login(t, user)
	for _, command := range []string{`LIST "" *`, `LSUB "" *`, `LIST "" "Other Users/%"`, `GETQUOTA "away:User"`, "RESETKEY", "NOTIFY SET (subscribed (MailboxName))", "NOTIFY NONE"} {
		if c.Do(command); rig.CountLogins(away) != 0 {
			t.Fatalf("%s has sent the password to another backend", command)
		}
	}
	proxy.Login(t, owner).OK("SETACL INBOX " + user + " lr")
	rig.ExpectNames(t, c, `LIST "" "Other Users/%"`, "Other Users/"+owner)
}

func TestTheClientAddressIsForwardedByDefault(t *testing.T) {
	t.Parallel()
	server := lab.StartDovecot(t, lab.DovecotOptions{Debian: lab.Debian12, NoPasswords: true, Extra: "passdb {\n driver = static\n args = password=pass allow_nets=127.0.0.1,192.0.2.1\n}"})
	proxy := lab.StartProxy(t, lab.Cluster{Backends: map[string]string{"home": server.Entry()}, Routes: map[string]string{"default": "home"}}.YAML()+
		`listen: [{address: "${imap}", proxy_from: 127.0.0.1, insecure_auth: true}]`)
	for address, expected := range map[string]string{"192.0.2.1": "OK", "192.0.2.2": "NO"} {
		conn := lab.Connect(t, proxy.Addr)
		fmt.Fprintf(conn, "PROXY TCP4 %s 127.0.0.1 40000 143\r\n", address)
		if reply := lab.NewClient(t, conn).Do("LOGIN alice pass"); reply.Status != expected {
			t.Errorf("a login from %s got %s, expected %s", address, reply, expected)
		}
	}
}

func TestAFailedLoginLogsOnlyTheNameOfAKnownUser(t *testing.T) {
	t.Parallel()
	routed, seen := lab.NewUser(t), lab.NewUser(t)
	proxy := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"home": lab.Shared(t, lab.Dovecot1).Entry()},
		Routes:   map[string]string{"domain/example.org": "home", "user/" + routed: "home", "default": "home"},
	}.YAML()+"limits: {failed_login_delay: 1ms}")
	proxy.Login(t, seen)
	for _, name := range []string{"hunter2", "hunter2@example.org", routed + "*hunter2", seen} {
		lab.Dial(t, proxy.Addr).Do("LOGIN " + lab.Quote(name) + " wrong")
	}
	proxy.Stop(t)
	var failures string
	for line := range strings.Lines(proxy.Log()) {
		if strings.Contains(line, "login failed") {
			failures += line
		}
	}
	if strings.Contains(proxy.Log(), "hunter2") || strings.Count(failures, "\n") != 4 || !strings.Contains(failures, routed) || !strings.Contains(failures, seen) {
		t.Errorf("expected four failures that name only %s and %s:\n%s", routed, seen, failures)
	}
}
