package clients

import (
	"crypto/tls"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/backend/imap2/imap2test"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const imap2Listeners = "listen: [{address: \"${imap}\"}, {address: \"${imap2}\", protocol: imap2}]\n"

// A recordedConn keeps all that is read from it.
type recordedConn struct {
	net.Conn
	read strings.Builder
}

func (c *recordedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.read.Write(p[:n])
	return n, err
}

// oldClient speaks IMAP2 on conn. Every reply that it gets must fit RFC 1176.
func oldClient(t *testing.T, conn net.Conn) *lab.Client {
	t.Helper()
	recorded := &recordedConn{Conn: conn}
	c := lab.NewClient(t, recorded)
	t.Cleanup(func() {
		if err := imap2test.Check(recorded.read.String()); err != nil {
			t.Error(err)
		}
	})
	return c
}

func oldLogin(t *testing.T, proxy *lab.Proxy, user string) *lab.Client {
	t.Helper()
	c := oldClient(t, lab.Connect(t, proxy.AddrOf("imap2")))
	c.Login(user, lab.Password)
	return c
}

func TestIMAP2ClientOverModernBackends(t *testing.T) {
	t.Parallel()
	for _, kinds := range [][2]lab.Kind{{lab.Dovecot1, lab.CyrusAlt}, {lab.CyrusAlt, lab.Dovecot1}} {
		t.Run(string(kinds[0]), func(t *testing.T) {
			t.Parallel()
			home, side, user := lab.Shared(t, kinds[0]), lab.Shared(t, kinds[1]), lab.NewUser(t)
			proxy := lab.StartProxy(t, imap2Listeners+lab.Cluster{
				Backends: map[string]string{"home": home.Entry(), "side": side.Entry(), "far": `{public: "far.example.org"}`},
				Routes: map[string]string{
					"default": "home", "user/" + user + "/FOO-BAR": "side", "shared/" + user: "side",
					"user/" + user + "/Far": "{backends: [far], mode: refer}",
				},
			}.YAML())
			t.Run("scenario", func(t *testing.T) { imap2Scenario(t, proxy, home) })
			t.Run("search", func(t *testing.T) { imap2Search(t, proxy, home) })
			t.Run("syntax", func(t *testing.T) { imap2Syntax(t, proxy) })
			t.Run("read-only", func(t *testing.T) { imap2ReadOnly(t, proxy, home) })
			t.Run("across", func(t *testing.T) { imap2AcrossBackends(t, proxy, home, side, user) })
		})
	}
}

// imap2Scenario has the commands of RFC 1176's scenario and sample session.
func imap2Scenario(t *testing.T, proxy *lab.Proxy, home *lab.Server) {
	user := lab.NewUser(t)
	mail := make([]lab.Message, 19)
	for i := range mail {
		mail[i] = lab.NewMessage("hello")
	}
	mail[15].Flags = []string{"Meeting", `\Draft`}
	mail[15].Body = "From: \"A \\\"B\\\" C\" <a@example.org>\r\nTo: team: b@example.org;\r\nCc: nobody:;\r\nSubject: 100%\r\n\r\nGrüße\r\n"
	direct := home.Login(t, user)
	direct.Append("INBOX", mail...)

	c := oldClient(t, lab.Connect(t, proxy.AddrOf("imap2")))
	c.Set("user", user)
	c.Run(`
		C: A001 LOGIN ${user} pass
		S: A001 OK ...
		C: A002 SELECT INBOX
		U: * FLAGS (\Answered \Flagged \Deleted \Seen Meeting)
		U: * 19 EXISTS
		U: * 19 RECENT
		S: A002 OK [READ-WRITE] ...
	`)
	if all := c.OK("FETCH 1:19 ALL").Untagged; len(all) != 19 || !strings.Contains(all[0], `INTERNALDATE " 3-Feb-20 04:05:06-GMT"`) {
		t.Errorf("got %q", all)
	}
	c.Run(`
		C: A004 FETCH 8 RFC822.TEXT
		S: * 8 FETCH (...\Seen...RFC822.TEXT {22}
		 | This is about hello.
		 | )
		S: ...
		S: A004 OK ...
		C: a003 fetch 16 (envelope rfc822.size)
		S: * 16 FETCH (...ENVELOPE (NIL {4}
		 | 100% (({7}
		 | A "B" C NIL "a" "example.org")) ... ((NIL NIL "b" "example.org")) NIL NIL NIL NIL)...)
		S: a003 OK ...
	`)
	header, _, _ := strings.Cut(mail[15].Body, "Grüße")
	for item, want := range map[string]string{"rfc822": mail[15].Body, "rfc822.header": header} {
		if got := c.OK("fetch 16 " + item).String(); !strings.Contains(got, lab.Literal(want)) {
			t.Errorf("%s: got %q", item, got)
		}
	}
	c.OK(`STORE 16 FLAGS (\RECENT \FLAGGED \ANSWERED)`)
	c.OK(`STORE 16 -FLAGS \ANSWERED`)
	c.OK(`FETCH 2,4:7 FAST`)
	c.Run(`
		C: A005 STORE 8 +Flags \Deleted
		S: * 8 FETCH (FLAGS (...\Deleted...))
		S: A005 OK ...
		C: A006 EXPUNGE
		S: * 8 EXPUNGE
		S: ...
		U: * 18 EXISTS
		S: A006 OK ...
		C: A007 CHECK
		S: * 18 EXISTS
		S: * 18 RECENT
		S: A007 OK ...
		C: A008 NOOP
		C: A009 LOGOUT
		S: A008 OK ...
		S: * BYE ...
		S: A009 OK ...
	`)
	if rest := c.ReadToEnd(); rest != "" {
		t.Errorf("after LOGOUT: %q", rest)
	}
	mail[15].Flags = []string{`\Draft`, `\Flagged`}
	direct.ExpectMessages("INBOX", slices.Delete(mail, 7, 8)...)
}

func imap2Search(t *testing.T, proxy *lab.Proxy, home *lab.Server) {
	user, old, recent := lab.NewUser(t), lab.NewMessage("first"), lab.NewMessage("second")
	old.Body = "From: smith@example.org\r\nTo: t@example.org\r\nCc: c@example.org\r\nBcc: b@example.org\r\nSubject: a(b]\r\n\r\nbody\r\n"
	old.Date, old.Flags = old.Date.AddDate(-33, 0, 0), []string{"Work", `\Answered`, `\Deleted`, `\Flagged`, `\Seen`}
	home.Login(t, user).Append("INBOX", old, recent)
	c := oldLogin(t, proxy, user)
	c.OK("SELECT INBOX")
	for want, searches := range map[string][]string{
		"* SEARCH 1": {
			"ANSWERED", "DELETED", "FLAGGED", "SEEN", "KEYWORD Work", `KEYWORD \SEEN`, "FROM smith", `TO "t@example.org" CC c@example.org`,
			"BCC b@example.org", "SUBJECT a(b]", "BODY {4}\r\nbody", "TEXT SMITH", "BEFORE 1-Jan-00", "ON 3-FEB-87",
			`ON " 3-Feb-87 23:00:00-PST"`, `DELETED FROM "SMITH" SINCE 3-FEB-87`,
		},
		"* SEARCH 2": {
			"UNANSWERED", "UNDELETED", "UNFLAGGED", "UNSEEN", "UNKEYWORD Work", `UNKEYWORD \Seen`, "NEW", "SINCE 1-OCT-87", "ON 03-Feb-2020",
		},
		"* SEARCH 1 2": {"ALL", "RECENT"},
		"":             {"OLD", "SEEN UNSEEN"},
	} {
		for _, search := range searches {
			if got := strings.Join(c.OK("SEARCH "+search).Untagged, "\n"); got != want {
				t.Errorf("SEARCH %s: got %q, want %q", search, got, want)
			}
		}
	}
}

func imap2Syntax(t *testing.T, proxy *lab.Proxy) {
	user := lab.NewUser(t) + "x"
	lab.AddUser(t, user, "a(b]*")
	c := oldClient(t, lab.Connect(t, proxy.AddrOf("imap2")))
	c.Set("user", user)
	c.Run(`
		C: a CAPABILITY
		S: a BAD ...
		C: b SELECT INBOX
		S: b BAD ...
		C: * NOOP
		S: * BAD ...
		C: c LOGIN ${user} {999999}
		S: c NO The literal is too long
		C: +d LOGIN {7}
		S: + ...
		C: ${user} a(b]*
		S: +d OK ...
		C: e FETCH 1 ALL
		S: e BAD ...
	`)
	c.OK("SELECT INBOX")
	for _, command := range []string{
		"UID FETCH 1 FLAGS", `LIST "" *`, "FETCH 1 FLAGS", "FETCH 1:* FLAGS", "SEARCH NOT SEEN", "SEARCH ON yesterday", "SEARCH", "FIND ALL *",
	} {
		if reply := c.Do(command); reply.Status != "BAD" {
			t.Errorf("%s: got %s", command, reply)
		}
	}
}

func imap2ReadOnly(t *testing.T, proxy *lab.Proxy, home *lab.Server) {
	owner, reader, message := lab.NewUser(t), lab.NewUser(t), lab.NewMessage("look")
	direct := home.Login(t, owner)
	direct.Create("Docs")
	direct.Append("Docs", message)
	direct.OK("SETACL Docs " + reader + " lr")
	c := oldLogin(t, proxy, reader)
	c.Set("owner", owner)
	c.Run(`
		C: a SELECT "Other Users/${owner}/Docs"
		S: ...
		S: a OK [READ-ONLY] ...
		C: b STORE 1 +FLAGS \Deleted
		S: b NO ...
		C: c EXPUNGE
		S: c NO ...
		C: d COPY 1 INBOX
		S: * 1 COPY
		S: d OK ...
	`)
	direct.ExpectMessages("Docs", message)
	home.Login(t, reader).ExpectMessages("INBOX", message)
}

func imap2AcrossBackends(t *testing.T, proxy *lab.Proxy, home, side *lab.Server, user string) {
	atHome, atSide := home.Login(t, user), side.Login(t, user)
	mail := []lab.Message{lab.NewMessage("1"), lab.NewMessage("2"), lab.NewMessage("3"), lab.NewMessage("4")}
	atHome.Append("INBOX", mail...)
	atHome.Create("FOOBAR", "FOOD-ON-THE-BAR")
	atSide.Append(side.CreateShared(t, user), lab.NewMessage("notice"))

	c := oldLogin(t, proxy, user)
	c.OK("SELECT INBOX")
	c.Run(`
		C: a COPY 1,3 FOO-BAR
		S: ...
		U: * 1 COPY
		U: * 3 COPY
		S: a OK ...
		C: b COPY 3:4 "MY MEETING"
		S: ...
		U: * 3 COPY
		U: * 4 COPY
		S: b OK ...
		C: c FIND MAILBOXES FOO*BAR
		U: * MAILBOX FOOBAR
		U: * MAILBOX FOOD-ON-THE-BAR
		U: * MAILBOX FOO-BAR
		S: c OK ...
		C: d FIND MAILBOXES FOO%BAR
		S: * MAILBOX FOO-BAR
		S: d OK ...
		C: e FIND MAILBOXES *N%
		S: * MAILBOX "MY MEETING"
		S: e OK ...
		C: f FIND MAILBOXES INBOX
		S: f OK ...
		C: g FIND BBOARDS ${user}*
		S: * BBOARD ${user}
		S: g OK ...
		C: h BBOARD ${user}
		S: ...
		U: * FLAGS (...)
		U: * 1 EXISTS
		U: * 1 RECENT
		S: h OK [READ-WRITE] ...
		C: i SELECT Far
		S: i NO That is on another server: imap://${user};AUTH=*@far.example.org/Far
		C: j CHECK
		S: j BAD ...
	`)
	seen := func(i int) lab.Message { return rig.WithFlags(mail[i], `\Seen`) }
	atHome.ExpectMessages("INBOX", seen(0), mail[1], seen(2), seen(3))
	atSide.ExpectMessages("FOO-BAR", mail[0], mail[2])
	atHome.ExpectMessages("MY MEETING", seen(2), mail[3])
}

func TestIMAP2ListenerKeepsThePasswordRule(t *testing.T) {
	t.Parallel()
	ca, user := lab.NewCA(t), lab.NewUser(t)
	certificate, home := ca.Issue(t), lab.StartFake(t, lab.Script{})
	proxy := lab.StartProxy(t, `
listen:
  - {address: "${imap}", protocol: imap2, proxy_from: [127.0.0.1/32]}
  - {address: "${imaps}", protocol: imap2, tls: implicit, proxy_from: [127.0.0.1/32]}
tls: {certificates: [{cert: `+certificate.CertFile+`, key: `+certificate.KeyFile+`}]}
`+lab.Cluster{Backends: map[string]string{"home": home.Entry()}, Routes: map[string]string{"default": "home"}}.YAML())
	fromAfar := func(addr string) net.Conn {
		conn := lab.Connect(t, addr)
		if _, err := conn.Write([]byte("PROXY TCP4 192.0.2.1 192.0.2.2 1234 143\r\n")); err != nil {
			t.Fatal(err)
		}
		return conn
	}

	if reply := oldClient(t, fromAfar(proxy.Addr)).Do("LOGIN " + user + " pass"); reply.Status != "NO" || strings.Contains(home.Received(), "AUTHENTICATE") {
		t.Errorf("got %s; the backend got %q", reply, home.Received())
	}
	oldClient(t, tls.Client(fromAfar(proxy.AddrOf("imaps")), ca.Client())).Login(user, lab.Password)
}

func TestIMAP2ServerBehindTheProxy(t *testing.T) {
	t.Parallel()
	for _, kind := range []lab.Kind{lab.Dovecot2, lab.CyrusAlt} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			home, store, user := lab.Shared(t, lab.Dovecot1), lab.Shared(t, kind), lab.NewUser(t)
			old := lab.StartProxy(t, imap2Listeners+lab.Cluster{
				Backends: map[string]string{"store": store.Entry()}, Routes: map[string]string{"default": "store"},
			}.YAML())
			proxy := lab.StartProxy(t, imap2Listeners+lab.Cluster{
				Backends: map[string]string{"home": home.Entry(), "old": lab.Entry(old.AddrOf("imap2"), "protocol: imap2")},
				Routes:   map[string]string{"default": "home", "user/" + user + "/Archive": "old", "shared/" + user: "old"},
			}.YAML())

			mail := []lab.Message{lab.NewMessage("unread"), rig.WithFlags(lab.NewMessage("read"), "Work", `\Seen`), lab.NewMessage("long")}
			mail[2].Body += strings.Repeat("Grüße {5}\r\n", 50_000)
			direct := store.Login(t, user)
			direct.Create("Archive", "Archive/Entw&APw-rfe")
			direct.Append("Archive", mail...)
			direct.Append(store.CreateShared(t, user), mail[0])

			c := proxy.Login(t, user)
			if got, want := c.Names(`LIST "" Arch*`), []string{"Archive", "Archive/Entw&APw-rfe"}; !slices.Equal(got, want) {
				t.Errorf("listed %q, want %q", got, want)
			}
			c.ExpectMessages("Shared Folders/"+user, mail[0])
			c.ExpectMessages("Archive", mail...)
			c.Run(`
				C: a UID SEARCH OR SUBJECT long KEYWORD Work
				S: * SEARCH 2 3
				S: a OK ...
				C: b STATUS Archive/Entw&APw-rfe (MESSAGES)
				S: * STATUS Archive/Entw&APw-rfe (MESSAGES 0)
				S: b OK ...
				C: c UID COPY 1:* INBOX
				S: c OK ...
				C: d CREATE Archive/New
				S: d NO [CANNOT] ...
			`)
			c.ExpectMessages("INBOX", mail...)
			for _, command := range []string{"COPY 1 Archive", "APPEND Archive " + lab.Literal(mail[0].Body), "DELETE Archive"} {
				if reply := c.Do(command); reply.Status != "NO" || !strings.Contains(reply.Text, "IMAP2") {
					t.Errorf("%.20s: got %s", command, reply)
				}
			}
			direct.ExpectMessages("Archive", mail...)

			// An old client may also change what is there.
			c = oldLogin(t, proxy, user)
			c.OK("SELECT Archive")
			c.Run(`
				C: a FIND MAILBOXES Archive/*
				S: * MAILBOX Archive/Entw&APw-rfe
				S: a OK ...
				C: b COPY 1 Archive/New
				S: ...
				U: * 1 COPY
				S: b OK ...
				C: c STORE 2 +FLAGS \Deleted
				S: * 2 FETCH (FLAGS (...\Deleted...))
				S: c OK ...
				C: d EXPUNGE
				S: * 2 EXPUNGE
				S: ...
				S: d OK ...
			`)
			direct.ExpectMessages("Archive", rig.WithFlags(mail[0], `\Seen`), mail[2])
			direct.ExpectMessages("Archive/New", mail[0])
		})
	}
}
