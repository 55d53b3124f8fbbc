package names

import (
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestDovecotWithSeveralPersonalNamespaces(t *testing.T) {
	t.Parallel()
	server, user := lab.StartDovecot(t, lab.DovecotOptions{Prefix: "INBOX.", Delimiter: ".", Debian: lab.Debian12, Extra: `
namespace old {
  prefix = Old.
  separator = .
  location = maildir:~/old
}
namespace past {
  prefix = Past.
  separator = .
  location = maildir:~/past
  list = no
}`}), lab.NewUser(t)
	direct, messages := server.Login(t, user), map[string]lab.Message{}
	mailboxes := map[string]string{"Old.2018": "Old/2018", "Past.2019": "Past/2019", "INBOX.Old": "Old="}
	for stored, shown := range mailboxes {
		messages[shown] = lab.NewMessage(stored)
		direct.Create(stored)
		direct.Append(stored, messages[shown])
	}
	c := lab.StartProxy(t, rig.NewSingleBackendCluster(server).YAML()).Login(t, user)
	c.Create("Sent")
	direct.OK("STATUS INBOX.Sent (MESSAGES)")
	for shown, message := range messages {
		c.ExpectMessages(shown, message)
	}
	rig.ExpectNames(t, c, `LIST "" *`, "INBOX", "Old", "Old/2018", "Old=", "Sent")
	rig.ExpectNames(t, c, `LIST "" Past/%`, "Past/2019")
}

func TestCyrusOpensSharedMailboxesThatItDoesNotList(t *testing.T) {
	t.Parallel()
	server, message := lab.StartCyrus(t, lab.CyrusOptions{Extra: "disable_shared_namespace: yes"}), lab.NewMessage("unlisted")
	server.Login(t, "alice").Append(server.CreateShared(t, "board"), message)
	c := lab.StartProxy(t, rig.NewSingleBackendCluster(server).YAML()).Login(t, "alice")
	rig.ExpectNames(t, c, `LIST "" *`, "INBOX")
	c.ExpectMessages("Shared Folders/board", message)
}

func TestCheckRefusesALayoutThatRFC2342Forbids(t *testing.T) {
	t.Parallel()
	for settings, expected := range map[string]string{
		`{namespaces: {spaces: [{class: personal, prefix: "", extensions: {PARAM: [A]}}]}}`:         `...FAIL settings: namespaces: extensions: "PARAM" must start with X-...`,
		`{namespaces_for: {user/ann: {spaces: [{class: personal, prefix: "#mh/", root: "~/mh"}]}}}`: `...FAIL settings: namespaces_for: user/ann: spaces: INBOX must be...`,
		`{appear_as: {namespace: '(("Mail/" "/")) NIL NIL'}}`:                                       `ok file: ...`,
	} {
		cluster, exitCode := lab.Cluster{Settings: settings, Backends: map[string]string{"one": lab.Entry("127.0.0.1:1")}, Routes: map[string]string{"default": "one"}}, 1
		if expected[0] == 'o' {
			exitCode = 0
		}
		rig.NewOperator(t, cluster.YAML()).Expect("check --offline", exitCode, expected)
	}
}
