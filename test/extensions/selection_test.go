package extensions

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestFailedSelectLeavesNothingSelected(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		user, message := lab.NewUser(t), lab.NewMessage("kept")
		dead := lab.StartRelay(t, pair.Remote.Addr)
		dead.Refuse(true)
		cluster := pair.Cluster(user)
		cluster.Backends["dead"], cluster.Backends["public"] = dead.Entry(), pair.Remote.Entry("public: mail2.example.org")
		cluster.Routes["user/"+user+"/Dead"], cluster.Routes["user/"+user+"/Referred"] = "dead", "{backends: [public], mode: refer}"
		c := lab.StartProxy(t, cluster.YAML()).Login(t, user)
		message.Flags = []string{`\Deleted`}
		c.Append("INBOX", message)
		for mailbox, answer := range map[string]string{
			"Dead": "NO [UNAVAILABLE]", "Referred": "NO [REFERRAL", "missing": "NO", "Archive/missing": "NO", "&bad": "NO", "INBOX (X-UNKNOWN)": "BAD",
		} {
			c.OK("SELECT INBOX")
			expectAnswer(t, c, "SELECT "+mailbox, "* OK [CLOSED] ...\n"+answer+" ...")
			expectAnswer(t, c, `STORE 1 +FLAGS (\Seen)`, "BAD No mailbox is selected")
		}
		c.ExpectMessages("INBOX", message)
	})
}

func TestEnableReachesABackendThatIsOpenedLater(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		proxy, c := pair.Start(t)
		c.Append(rig.RemoteMailbox, greetingsMessage())
		c = proxy.Login(t, c.Get("user"))
		c.OK("ENABLE QRESYNC")
		c.OK("SELECT INBOX")
		expectAnswer(t, c, "SELECT "+rig.RemoteMailbox, "* OK [CLOSED] ...[HIGHESTMODSEQ ...")
		expectAnswer(t, c, "EXPUNGE", "* VANISHED 1\n...")
	})
}

func TestRefusalsCarryTheSameCodeFromAnyBackend(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		_, c := pair.Start(t)
		expectAnswer(t, c, "CREATE "+rig.RemoteMailbox, "NO [ALREADYEXISTS] ...")
		expectAnswer(t, c, "DELETE Archive/missing", "NO [NONEXISTENT] ...")
		if reply := c.Do("SELECT Archive/missing"); reply.Status != "NO" || strings.Contains(reply.Text, "INBOX.") {
			t.Errorf("the backend's name shows in %q", reply.Text)
		}
	})
}
