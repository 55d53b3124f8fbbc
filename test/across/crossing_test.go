package across

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// A crossing is a user whose mail is on one server, but for the tree Far.
type crossing struct {
	user      string
	near, far rig.SplitBackend
	cluster   lab.Cluster
	limits    string // the configuration's section, if any
}

// newCrossing also routes each of the user's other trees to "near" or "far".
func newCrossing(t *testing.T, near, far *lab.Server, treesAndBackends ...string) *crossing {
	t.Helper()
	x := &crossing{user: lab.NewUser(t), near: rig.SplitBackend{Server: near, Relay: lab.StartRelay(t, near.Addr)}, far: rig.SplitBackend{Server: far, Relay: lab.StartRelay(t, far.Addr)}}
	x.cluster = lab.Cluster{
		Backends: map[string]string{"near": x.near.Relay.Entry(), "far": x.far.Relay.Entry()},
		Routes:   map[string]string{"default": "near", "user/" + x.user + "/Far": "far"},
	}
	for i := 0; i < len(treesAndBackends); i += 2 {
		x.cluster.Routes["user/"+x.user+"/"+treesAndBackends[i]] = treesAndBackends[i+1]
	}
	return x
}

func (x *crossing) start(t *testing.T) *lab.Proxy {
	t.Helper()
	return lab.StartProxy(t, x.cluster.YAML()+x.limits)
}

func (x *crossing) login(t *testing.T) *lab.Client {
	t.Helper()
	return x.start(t).Login(t, x.user)
}

// acrossEachMix runs a test for each pair of server programs.
func acrossEachMix(t *testing.T, test func(t *testing.T, near, far *lab.Server)) {
	t.Helper()
	t.Parallel()
	for _, pair := range [][2]lab.Kind{
		{lab.Dovecot1, lab.DovecotInbox}, {lab.Dovecot1, lab.CyrusAlt}, {lab.CyrusClassic, lab.Dovecot2}, {lab.CyrusAlt, lab.CyrusClassic},
	} {
		t.Run(fmt.Sprintf("%s to %s", pair[0], pair[1]), func(t *testing.T) {
			t.Parallel()
			test(t, lab.Shared(t, pair[0]), lab.Shared(t, pair[1]))
		})
	}
}

// assortedMail returns messages that differ in all that a copy must keep.
func assortedMail(n int) []lab.Message {
	flags := [][]string{nil, {`\Flagged`, "$Label1"}, {`\Deleted`}, {`\Answered`, `\Seen`, "Work"}, {`\Draft`}}
	var mail []lab.Message
	for i := range n {
		m := lab.NewMessage(fmt.Sprint("number ", i+1))
		m.Body += "Caf\xe9 {3}\r\n)\r\n"
		m.Flags, m.Date = flags[i%len(flags)], m.Date.Add(time.Duration(i)*37*time.Hour)
		mail = append(mail, m)
	}
	return mail
}

// appendAtOnce is Append in one MULTIAPPEND.
func appendAtOnce(c *lab.Client, mailbox string, mail []lab.Message) {
	var command strings.Builder
	for _, m := range mail {
		fmt.Fprintf(&command, " (%s) %q {%d+}\r\n%s", strings.Join(m.Flags, " "), m.Date.Format("02-Jan-2006 15:04:05 -0700"), len(m.Body), m.Body)
	}
	c.OK("APPEND " + lab.Quote(mailbox) + command.String())
}

func expectNo(t *testing.T, c *lab.Client, command, code string) {
	t.Helper()
	if reply := c.Do(command); reply.Status != "NO" || !strings.HasPrefix(reply.Text, code) {
		t.Errorf("%s: got %s %s, want NO %s", command, reply.Status, reply.Text, code)
	}
}

// dovecotWithOnly starts a Dovecot that admits to few extensions, and has room for 100 KB a user.
func dovecotWithOnly(t *testing.T, extensions string) *lab.Server {
	t.Helper()
	return lab.StartDovecot(t, lab.DovecotOptions{Quota: "100K", Extra: "imap_capability = IMAP4rev1 SASL-IR NAMESPACE " + extensions})
}

// bulkyMail returns five messages of which the first three fit 100 KB.
func bulkyMail() []lab.Message {
	mail := assortedMail(5)
	for i := range mail {
		mail[i].Body += strings.Repeat("x CREATE Injected\r\n", 1500)
	}
	return mail
}

// limitCyrus gives a user of CyrusAlt room for 100 KB.
func limitCyrus(t *testing.T, server *lab.Server, user string) {
	t.Helper()
	server.Login(t, user).OK("STATUS INBOX (MESSAGES)")
	admin := lab.Dial(t, server.Addr)
	admin.Login(lab.Admin, lab.MasterPassword)
	admin.OK("SETQUOTA user/" + user + " (STORAGE 100)")
}
