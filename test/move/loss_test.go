package move

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestMoveStopsAtLoss(t *testing.T) {
	t.Parallel()
	rig.InParallel(t, lab.SharedConsul(t), map[string]func(*testing.T, *lab.Consul){
		"every kind is listed":           testMoveListsEveryLossKind,
		"scripts without an address":     testMoveFindsScriptsThroughControl,
		"UIDLs from Cyrus to Dovecot":    testMoveSuggestsUIDLFormat,
		"a child that is not listed":     testMoveStopsAtUnlistedChild,
		"an ACL that relies on priority": testMoveKeepsUserEntryRestrictive,
		"the destination's global ACL":   testMoveRefusesGainFromGlobalACL,
	})
}

func putActiveScript(t *testing.T, server *lab.Server, user string) {
	c := lab.Dial(t, server.Sieve)
	defer c.Close()
	for _, command := range []string{"", fmt.Sprintf(`AUTHENTICATE "PLAIN" %q`, lab.Plain("", user, lab.Password)), "PUTSCRIPT \"main\" {5+}\r\nkeep;", `SETACTIVE "main"`} {
		if command != "" { // The first response is the greeting.
			c.Send(command + "\r\n")
		}
		for line := ""; !strings.HasPrefix(line, "OK"); {
			if line = c.Read(); strings.HasPrefix(line, "NO") {
				t.Fatalf("%s: %s", command, line)
			}
		}
	}
}

func testMoveListsEveryLossKind(t *testing.T, _ *lab.Consul) {
	from, to := lab.Shared(t, lab.DovecotEndpoints1), lab.Shared(t, lab.DovecotEndpoints2)
	c := rig.NewLiveClusterWithEndpoints(t, from, to)
	c.Put("backends/new", to.Entry("master: cluster"))
	from.Login(t, c.User).Append("INBOX", lab.NewMessage("kept"))
	putActiveScript(t, from, c.User)
	const expected = "...--accept-loss lmtp,pop3,sieve ..."
	c.Move("", 1, expected, "--dry-run")
	c.Move("", 1, expected, "--inexact")
	c.Move("", 1, expected, "--accept-loss", "pop3,sieve")
	c.Move("", 2, `...unknown kind "all"; the kinds are acl,encryption,...`, "--accept-loss", "all")
	c.ExpectRoute("old")
	to.Login(t, c.User).ExpectMessages("INBOX")
	c.Move("", 0, "Moved ...warning: new has no lmtp address...", "--accept-loss", "lmtp,pop3,sieve")
}

func testMoveFindsScriptsThroughControl(t *testing.T, consul *lab.Consul) {
	for _, from := range []*lab.Server{lab.StartDovecot(t, lab.DovecotOptions{Endpoints: true, Control: true}), lab.Shared(t, lab.CyrusEndpoints)} {
		m := newMoving(t, consul, from, lab.Shared(t, lab.Dovecot2))
		m.Put("backends/old", from.Entry("master: cluster", from.Control()))
		m.old.Append("INBOX", lab.NewMessage("kept"))
		m.Move("", 0, "Would move ...", "--dry-run")
		putActiveScript(t, from, m.User)
		m.Move("", 1, "...--accept-loss sieve sieve: old has no sieve address, so the Sieve scripts there...")
		m.ExpectRoute("old")
	}
}

func testMoveSuggestsUIDLFormat(t *testing.T, _ *lab.Consul) {
	from := lab.Shared(t, lab.CyrusEndpoints)
	c := rig.NewLiveClusterWithEndpoints(t, from, lab.Shared(t, lab.DovecotEndpoints1))
	c.Move("", 0, "Would move ...", "--dry-run")
	from.Login(t, c.User).Append("INBOX", lab.NewMessage("fetched"))
	c.Move("", 1, "...--accept-loss uidls ...pop3_uidl_format = %v.%u...")
}

func testMoveStopsAtUnlistedChild(t *testing.T, consul *lab.Consul) {
	from := lab.StartCyrus(t, lab.CyrusOptions{})
	m, admin := newMoving(t, consul, from, lab.Shared(t, lab.Dovecot23)), from.Login(t, lab.Admin)
	m.Put("backends/old", from.Entry("master: cluster", from.Control()))
	for _, command := range []string{"CREATE team", "CREATE team/board", "DELETEACL team anyone", "DELETEACL team/board anyone", "SETACL team " + m.User + " lrswipkxtea"} {
		admin.OK(command)
	}
	flags := []string{"--source-user", m.User, "--destination-user", m.User}
	m.Move("shared/team", 1, "...--accept-loss mailboxes mailboxes: shared/team/board is left behind...", flags...)
	admin.OK("SETACL team/board " + m.User + " lrswipkxtea")
	m.Move("shared/team", 0, "Would move ...(mailboxes: 2...", append(flags, "--dry-run")...)
}

// On Dovecot a user's entry replaces that of authenticated. Cyrus takes their union.
func testMoveKeepsUserEntryRestrictive(t *testing.T, consul *lab.Consul) {
	from, to := lab.StartDovecot(t, lab.DovecotOptions{Anonymous: true}), lab.StartCyrus(t, lab.CyrusOptions{})
	m, restricted, other := newMoving(t, consul, from, to), lab.NewUser(t), lab.NewUser(t)
	m.old.Create("Team")
	m.old.Append("Team", lab.NewMessage("restricted"))
	m.old.OK("SETACL Team authenticated lrs")
	m.old.OK("SETACL Team " + restricted + " l")
	m.Move("", 0, "Moved ...", "--accept-loss", "other-users")
	name := lab.Quote("Other Users/" + m.User + "/Team")
	to.Login(t, other).OK("EXAMINE " + name)
	if reply := to.Login(t, restricted).Do("EXAMINE " + name); reply.Status != "NO" {
		t.Errorf("EXAMINE by the restricted user: expected NO, got %s", reply)
	}
}

func testMoveRefusesGainFromGlobalACL(t *testing.T, consul *lab.Consul) {
	globalACL := lab.WriteFile(t, lab.Dir(t), "global-acl", "* user=auditor lr\n")
	to := lab.StartDovecot(t, lab.DovecotOptions{Extra: "plugin {\nacl = vfile:" + globalACL + "\n}", Extra24: "acl_global_path = " + globalACL})
	m := newMoving(t, consul, lab.Shared(t, lab.CyrusAlt), to)
	m.Move("", 1, `...auditor would gain the rights "lr"...`, "--inexact", "--accept-loss", "acl,shares")
	m.ExpectRoute("old")
	m.old.OK("SETACL INBOX auditor lr")
	m.Move("", 0, "Moved ...", "--accept-loss", "shares")
}
