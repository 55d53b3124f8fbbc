package extensions

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// Servers differ in whether they volunteer these, quote CHILDINFO, and in what order they list.
var volunteered = regexp.MustCompile(`(?i)\\Has(No)?Children|\\NoInferiors|\\NonExistent|\\(Un)?Marked|[" ]`)

// expectSameAnswers has one user talk to a server, and another through a proxy in front of it.
func expectSameAnswers(t *testing.T, server *lab.Server, commands ...string) {
	t.Helper()
	direct, proxied := server.Login(t, lab.NewUser(t)), lab.StartProxy(t, rig.NewSingleBackendCluster(server).YAML()).Login(t, lab.NewUser(t))
	gist := func(c *lab.Client, command string) string {
		reply := c.Do(command)
		lines := slices.DeleteFunc(reply.Untagged, func(line string) bool { return strings.HasPrefix(line, "* OK") || strings.Contains(line, "FLAGS") })
		for i, line := range lines {
			lines[i] = volunteered.ReplaceAllString(line, "")
		}
		slices.Sort(lines)
		return reply.Status + " " + strings.Join(lines, " ")
	}
	for _, command := range commands {
		if got, want := gist(proxied, command), gist(direct, command); got != want || !strings.HasPrefix(want, "OK") {
			t.Errorf("%q\n got %s\nwant %s", command, got, want)
		}
	}
}

var listings = []string{
	"CREATE Dir/", "CREATE Dir/sub", "SUBSCRIBE Dir/sub", `CREATE "R&-D"`, `XLIST "" *`, `LIST "" "R&*"`, `LIST "&" *`,
	`LIST (SUBSCRIBED RECURSIVEMATCH) "" D*`, `LIST (SUBSCRIBED RECURSIVEMATCH) "" D%`,
}

func TestWhatDovecotAcceptsTheProxyAccepts(t *testing.T) {
	t.Parallel()
	expectSameAnswers(t, lab.Shared(t, lab.Dovecot1), append([]string{
		`GETQUOTAROOT ""`, "NOOP ", "STATUS INBOX ( MESSAGES  UNSEEN )", `LSUB  ""  *`, "STATUS {5+}\r\nINBOX  (MESSAGES) ", `CREATE  "a  ( b )"`, `LIST "" "a  *"`,
		"APPEND INBOX  (\\Seen )  {3+}\r\na   ", "SELECT  INBOX ", "FETCH  1 ( BODY.PEEK[] ) ", "CLOSE ",
		`LIST (SUBSCRIBED) "" "*"RETURN (SUBSCRIBED)`, `LIST (SUBSCRIBED)"""*"`, `STATUS "INBOX"(MESSAGES)`,
	}, listings...)...)
}

func TestWhatCyrusAcceptsTheProxyAccepts(t *testing.T) {
	t.Parallel()
	expectSameAnswers(t, lab.Shared(t, lab.CyrusAlt), append(slices.Clip(listings), "STATUS Dir/sub/ (MESSAGES)", "SELECT INBOX/", "DELETE Dir/sub/")...)
}

func TestMetadataCommandsExpandPatternsAsTheServerDoes(t *testing.T) {
	t.Parallel()
	setup := []string{"CREATE Dir", "CREATE Dir/sub", `SETMETADATA Dir (/private/comment "one")`, `SETMETADATA Dir/sub (/private/comment "two")`}
	expectSameAnswers(t, lab.Shared(t, lab.CyrusAlt), append(slices.Clip(setup),
		`GETMETADATA "*" /private/comment`, `GETMETADATA "D%" /private/comment`, `GETMETADATA (MAXSIZE 100) "Dir/*" (/private/comment)`,
		`GETMETADATA (Dir Dir/sub) /private/comment`, `SETMETADATA "Dir*" (/private/comment "both")`, `GETMETADATA Dir/sub /private/comment`)...)
	expectSameAnswers(t, lab.Shared(t, lab.Dovecot1), append(setup, `GETMETADATA "Dir*" /private/comment`)...)
}

func TestAFinalDelimiterMakesAFolderForFoldersInMbox(t *testing.T) {
	t.Parallel()
	mbox := lab.StartDovecot(t, lab.DovecotOptions{Format: "mbox", Debian: lab.Debian12}) // 2.4 with ACLs refuses Dir/sub itself.
	expectSameAnswers(t, mbox, "CREATE Dir/", `LIST "" D*`, "CREATE Dir/sub", `LIST "" D*`)
}

func TestIdleIsKeptAliveWithNothingSelected(t *testing.T) {
	t.Parallel()
	server := lab.StartDovecot(t, lab.DovecotOptions{Extra: "imap_idle_notify_interval = 1 secs\n"})
	lab.StartProxy(t, rig.NewSingleBackendCluster(server).YAML()).Login(t, lab.NewUser(t)).Run("C: a IDLE\nS: + ...\nS: * OK Still here")
}

func TestABackendsLastAlertReachesTheUser(t *testing.T) {
	t.Parallel()
	fake := lab.StartFake(t, lab.Script{On: map[string]lab.Handler{"GETQUOTA": lab.Respond("* BYE [ALERT] Back at noon")}})
	p := lab.StartProxy(t, onlyBackend(fake.Entry()).YAML())
	p.Login(t, "alice").Run("C: a GETQUOTA x\nS: a NO [UNAVAILABLE] ...\nS: * OK [ALERT] Back at noon")
	c := p.Login(t, "alice")
	c.OK("SELECT INBOX")
	c.Run("C: a GETQUOTA x\nS: * BYE [ALERT] Back at noon")
}

func TestAMoveAcrossBackendsGivesTheHighestModSeq(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		_, c := pair.Start(t)
		c.Append("INBOX", lab.NewMessage("to move"))
		c.OK("ENABLE QRESYNC")
		c.OK("SELECT INBOX")
		expectAnswer(t, c, "MOVE 1 "+rig.RemoteMailbox, "...VANISHED 1...OK [HIGHESTMODSEQ ...] ...")
	})
}

func TestTextToSearchForTurnsNothingOn(t *testing.T) {
	t.Parallel()
	_, c := dovecotPair(t).Start(t)
	c.Append("INBOX", lab.NewMessage("any"))
	c.OK("SELECT INBOX")
	c.OK("SEARCH SUBJECT condstore")
	if reply := c.OK(`STORE 1 +FLAGS (\Flagged)`).String(); strings.Contains(reply, "MODSEQ") {
		t.Errorf("CONDSTORE is on: %s", reply)
	}
}

func TestQuotaResourcesAreOfferedAsTheBackendHasThem(t *testing.T) {
	t.Parallel()
	for stated, want := range map[string]string{
		"QUOTA=RES-STORAGE, QUOTA=RES-MAILBOX":                      "QUOTA=RES-STORAGE QUOTA=RES-MAILBOX -QUOTA=RES-MESSAGE -QUOTA=RES-ANNOTATION-STORAGE -QUOTASET",
		"QUOTA=RES-MESSAGE, QUOTA=RES-ANNOTATION-STORAGE, QUOTASET": "QUOTA=RES-MESSAGE QUOTA=RES-ANNOTATION-STORAGE QUOTASET -QUOTA=RES-STORAGE",
	} {
		entry := lab.Shared(t, lab.Dovecot1).Entry("capabilities: [IMAP4rev1, QUOTA, " + stated + "]")
		expectOffered(t, lab.StartProxy(t, onlyBackend(entry).YAML()).Login(t, lab.NewUser(t)), want)
	}
}

func TestAnEmptyTokenGetsTheErrorChallenge(t *testing.T) {
	t.Parallel()
	c := lab.Dial(t, lab.StartProxy(t, rig.OneDovecot(t)).Addr)
	c.Set("query", inBase64("n,a=alice,\x01host=mail.example.org\x01port=143\x01auth=\x01\x01"))
	c.Set("invalid", inBase64(`{"status":"invalid_token"}`))
	c.Run("C: a AUTHENTICATE OAUTHBEARER ${query}\nS: + ${invalid}\nC: AQ==\nS: a NO [AUTHENTICATIONFAILED] ...")
}

func TestTheProxyHeaderSaysWhetherTheClientHasTLS(t *testing.T) {
	t.Parallel()
	proxied, ca := lab.FreeAddr(t), lab.NewCA(t)
	listener := "haproxy_trusted_networks = 127.0.0.1\nservice imap-login {\n inet_listener proxied {\n port = " + lab.Port(proxied) + "\n haproxy = yes\n }\n}\n"
	dovecot := lab.StartDovecot(t, lab.DovecotOptions{
		Stock: true, Extra: listener + "login_log_format_elements = user=<%u> <%c>", Extra24: listener + "login_log_format_elements = user=<%{user}> <%{secured}>",
	})
	certificate := ca.Issue(t)
	p := lab.StartProxy(t, onlyBackend(lab.Entry(proxied, "forward: proxy")).YAML()+
		fmt.Sprintf("tls: {certificates: [{cert: %q, key: %q}]}\n", certificate.CertFile, certificate.KeyFile))
	for _, encrypted := range []bool{false, true} {
		c, user := lab.Dial(t, p.Addr), lab.NewUser(t)
		if encrypted {
			c.StartTLS(ca.Client())
		}
		c.Login(user, lab.Password)
		lab.WaitUntil(t, "the login in the log", func() bool { return strings.Contains(dovecot.Log(), "in: user=<"+user+">") })
		word := map[bool]string{false: "secured", true: "TLS"}[dovecot.IsDovecot24()]
		if strings.Contains(dovecot.Log(), "user=<"+user+">, <"+word+">") != encrypted {
			t.Errorf("with TLS %v, Dovecot says %s", encrypted, dovecot.Log())
		}
	}
}

func TestTLSClientLogsInToDovecotWithProxyHeaderAndStartTLS(t *testing.T) {
	t.Parallel()
	proxied, ca := lab.FreeAddr(t), lab.NewCA(t)
	certificate := ca.Issue(t)
	lab.StartDovecot(t, lab.DovecotOptions{
		Certificate: certificate,
		Extra:       "haproxy_trusted_networks = 127.0.0.1\nservice imap-login {\n inet_listener proxied {\n port = " + lab.Port(proxied) + "\n haproxy = yes\n }\n}\n",
	})
	p := lab.StartProxy(t, onlyBackend(fmt.Sprintf("{address: %q, forward: proxy, ca_file: %q}", proxied, ca.File)).YAML()+
		fmt.Sprintf("tls: {certificates: [{cert: %q, key: %q}]}\n", certificate.CertFile, certificate.KeyFile))
	c := lab.Dial(t, p.Addr)
	c.StartTLS(ca.Client())
	c.Login(lab.NewUser(t), lab.Password)
	c.OK("SELECT INBOX")
}
