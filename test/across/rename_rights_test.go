package across

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func canRead(c *lab.Client, mailbox string) bool {
	return c.Do("EXAMINE "+lab.Quote(mailbox)).Status == "OK"
}

func TestRenameAcrossProductsKeepsEffectiveRights(t *testing.T) {
	t.Parallel()
	dovecot, cyrus := lab.StartDovecot(t, lab.DovecotOptions{Anonymous: true}), lab.Shared(t, lab.CyrusAlt)
	reader, excluded := lab.NewUser(t), lab.NewUser(t)
	c, _ := twoServers(t, dovecot, cyrus, "")
	expectRights := func(server *lab.Server, path string) {
		t.Helper()
		mailbox := server.OtherUsers + c.Get("user") + path
		if !canRead(server.Login(t, reader), mailbox) || canRead(server.Login(t, excluded), mailbox) {
			t.Errorf("expected that %s can read %s, and %s cannot", reader, mailbox, excluded)
		}
	}
	c.OK("SETACL Work authenticated lrs")
	c.OK("SETACL Work " + excluded + " l")
	expectRights(dovecot, "/Work")
	c.OK("RENAME Work Far/Work")
	expectRights(cyrus, "/Far/Work")
	c.OK("RENAME Far/Work Back")
	expectRights(dovecot, "/Back")
}

func TestRenameOfARestrictedSharedMailboxExposesNothing(t *testing.T) {
	t.Parallel()
	cyrus, user, stranger := lab.Shared(t, lab.CyrusAlt), lab.NewUser(t), lab.NewUser(t)
	// Both let every user into a public mailbox that has no entry for them. Only one accepts entries for anyone.
	stock, permissive := lab.Shared(t, lab.Dovecot23), lab.StartDovecot(t, lab.DovecotOptions{Anonymous: true, Debian: lab.Debian12})
	admin := lab.Dial(t, cyrus.Addr)
	admin.Login(lab.Admin, lab.MasterPassword)
	old := lab.Quote(cyrus.CreateShared(t, user))
	admin.OK("DELETEACL " + user + " anyone")
	admin.OK("SETACL " + user + " " + user + " lrswipkxte")
	c := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"cyrus": cyrus.Entry(), "stock": stock.Entry(), "permissive": permissive.Entry()},
		Routes:   map[string]string{"default": "cyrus", "shared/" + user + "-stock": "stock", "shared/" + user + "-permissive": "permissive"},
	}.YAML()).Login(t, user)
	message := lab.NewMessage("restricted")
	c.Append(cyrus.Shared+user, message)
	rename := func(suffix string) string {
		return c.Do("RENAME " + old + " " + lab.Quote(cyrus.Shared+user+suffix)).String()
	}

	if reply := rename("-permissive"); !strings.Contains(reply, "NO [NOPERM]") || !strings.Contains(reply, "the right a") {
		t.Errorf("without the right a: %s", reply)
	}
	admin.OK("SETACL " + user + " " + user + " +a")
	if reply := rename("-stock"); !strings.Contains(reply, "NO [NOPERM]") || !strings.Contains(reply, "would gain") {
		t.Errorf("to a server that keeps its default rights: %s", reply)
	}
	admin.OK("SETACL " + user + " anyone l")
	if reply := rename("-stock"); !strings.Contains(reply, "would gain") {
		t.Errorf("to a server that refuses the entry for anyone: %s", reply)
	}
	admin.OK("DELETEACL " + user + " anyone")
	rig.ExpectNames(t, stock.Login(t, user), `LIST "" shared/`+user+"*")
	reply := rename("-permissive")
	renamed := permissive.Shared + user + "-permissive"
	permissive.Login(t, user).ExpectMessages(renamed, message)
	if canRead(permissive.Login(t, stranger), renamed) {
		t.Errorf("%s can read %s after: %s", stranger, renamed, reply)
	}
}
