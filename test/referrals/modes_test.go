package referrals

import (
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// startInMode gives the shared folder a mode, and its backend a public address and any more fields.
func startInMode(t *testing.T, mode string, fields ...string) (*rig.SplitUser, *lab.Client) {
	t.Helper()
	u := rig.NewSplitUser(t)
	u.Cluster.Backends["home"] = u.Home.Entry("public: mail1.example.org")
	u.Cluster.Backends["shared"] = u.Shared.Entry(append(fields, "public: mail3.example.org")...)
	u.Cluster.Routes[u.TeamRoute] = "{backends: [shared], mode: " + mode + "}"
	_, c := u.Start(t)
	c.Set("url", "imap://"+u.Name+";AUTH=*@mail3.example.org/"+u.TeamOnBackend)
	c.Append("INBOX", lab.NewMessage("to copy"))
	return u, c
}

func expectListedBy(t *testing.T, c *lab.Client, mailbox string, want map[string]bool) {
	t.Helper()
	for command, listed := range want {
		if names := c.Names(command + ` "" *`); slices.Contains(names, mailbox) != listed {
			t.Errorf("%s should show %s: %v; it shows %q", command, mailbox, listed, names)
		}
	}
}

func TestProxyModeNeverRefers(t *testing.T) {
	t.Parallel()
	u, c := startInMode(t, "proxy")
	c.OK("SUBSCRIBE " + lab.Quote(u.Team))
	expectListedBy(t, c, u.Team, map[string]bool{"LIST": true, "LSUB": true, "RLIST": true, "RLSUB": true})
	message := lab.NewMessage("proxied")
	c.Append(u.Team, message)
	c.ExpectMessages(u.Team, message)
}

func TestAutoModeRefersOnceTheClientShowsThatItCanFollow(t *testing.T) {
	t.Parallel()
	for _, sign := range []string{`RLIST "" INBOX`, `RLSUB "" INBOX`, `LIST (REMOTE) "" INBOX`} {
		t.Run(sign, func(t *testing.T) {
			t.Parallel()
			u, c := startInMode(t, "auto")
			c.OK("SELECT " + lab.Quote(u.Team))
			c.OK(sign)
			c.OK("SELECT INBOX")
			c.OK("COPY 1 " + lab.Quote(u.Team))
			c.OK("STATUS " + lab.Quote(u.Team) + " (MESSAGES)")
			c.Run(`
				C: a SELECT "${team}"
				S: ...
				S: a NO [REFERRAL ${url}] ...
				C: b FETCH 1 FLAGS
				S: b BAD ...
				C: c EXAMINE "${team}"
				S: c NO [REFERRAL ${url}] ...
				C: d APPEND "${team}" {5}
				S: d NO [REFERRAL ${url}] ...
				C: e DELETE "${team}"
				S: e NO [REFERRAL ${url}] ...`)
			c.OK("SELECT Archive") // its backend has no public address
			expectListedBy(t, c, u.Team, map[string]bool{"LIST": true, "RLIST": true})
		})
	}
}

func TestAutoModeDoesNotReferToABackendWithAMaster(t *testing.T) {
	t.Parallel()
	u, c := startInMode(t, "auto", "master: cluster")
	c.OK(`RLIST "" *`)
	c.OK("SELECT " + lab.Quote(u.Team))
}

func TestReferModeAlwaysRefers(t *testing.T) {
	t.Parallel()
	u, c := startInMode(t, "refer")
	c.Run(`
		C: a CAPABILITY
		S: * CAPABILITY ... MAILBOX-REFERRALS...
		S: a OK ...
		C: b SELECT "${team}"
		S: b NO [REFERRAL ${url}] ...
		C: c STATUS "${team}" (MESSAGES)
		S: c NO [REFERRAL ${url}] ...
		C: d CREATE "${team}/new one"
		S: d NO [REFERRAL ${url}/new%20one] ...
		C: e SUBSCRIBE "${team}"
		S: e NO [REFERRAL ${url}] ...
		C: f APPEND "${team}" {5+}
		C: hello
		S: f NO [REFERRAL ${url}] ...
		C: g SELECT INBOX
		S: ...
		S: g OK ...
		C: h COPY 1 "${team}"
		S: h NO [REFERRAL ${url}] ...`)
	direct := u.Shared.Login(t, u.Name)
	direct.ExpectMessages(u.TeamOnBackend)
	direct.OK("SUBSCRIBE " + u.TeamOnBackend)
	expectListedBy(t, c, u.Team, map[string]bool{"LIST": false, "LSUB": false, "RLIST": true, "RLSUB": true})
	if reply := c.OK(`LIST (REMOTE) "" *`).String(); strings.Count(reply, `\Remote`) != 1 || !strings.Contains(reply, `\Remote) "/" `+lab.Quote(u.Team)) {
		t.Errorf("only %s is remote: %s", u.Team, reply)
	}
}
