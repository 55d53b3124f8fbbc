package urlfetch_test

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"unicode"

	"github.com/imapproxy/imapproxy/internal/ops/urlfetch"
	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

// hosts maps the addresses in URLs to the test's own servers. No other is dialled.
type hosts map[string]string

// distant is a loopback connection that claims to come from far away.
type distant struct{ net.Conn }

func (distant) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1)} }

func (h hosts) fetch(t *testing.T, f urlfetch.Fetcher, url string) (string, error) {
	t.Helper()
	var out, notes strings.Builder
	f.Out, f.Notes, f.Timeout = &out, &notes, lab.Timeout
	f.Password = func(string, string) (string, error) { return lab.Password, nil }
	f.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		addr, known := h[strings.TrimSuffix(address, ":143")]
		if !known {
			return nil, fmt.Errorf("%s is down", address)
		}
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		if err == nil && strings.HasPrefix(address, "far.") {
			conn = distant{conn}
		}
		return conn, err
	}
	err := f.Fetch(t.Context(), url)
	return out.String(), err
}

// expect checks the output, or the error if want starts with "error: ".
func (h hosts) expect(t *testing.T, f urlfetch.Fetcher, url, want string) {
	t.Helper()
	got, err := h.fetch(t, f, url)
	if err != nil {
		got += "error: " + err.Error()
	}
	if !lab.Match(want, got) || (err != nil) != strings.HasPrefix(want, "error: ") {
		t.Errorf("%s\n got %q\nwant %q", url, got, want)
	}
}

const multipart = "Subject: =?utf-8?q?Gr=C3=BC=C3=9Fe=1B?=\r\nContent-Type: multipart/mixed; boundary=b\r\n\r\n" +
	"--b\r\nContent-Type: text/plain; charset=utf-8\r\n\r\nмир\r\n--b\r\n\r\nsecond part\r\n--b--\r\n"

func TestFetchesEveryFormFromRealServers(t *testing.T) {
	t.Parallel()
	for _, kind := range []lab.Kind{lab.Dovecot1, lab.CyrusAlt} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			server, user := lab.Shared(t, kind), lab.NewUser(t)
			c := server.Login(t, user)
			mail := []lab.Message{lab.NewMessage("budget"), lab.NewMessage("")}
			mail[1].Body = multipart
			c.Create("town hall", "town hall/&U,BTFw-")
			c.Append("town hall", mail...)
			c.OK(`SUBSCRIBE "town hall"`)
			c.Run(`
				C: a STATUS "town hall" (UIDVALIDITY)
				S: * STATUS "town hall" (UIDVALIDITY ${?v})
				S: a OK ...
			`)
			root := "imap://" + user + "@mail.example.org/"
			hall, first := root+"town%20hall", ";UIDVALIDITY="+c.Get("v")+"/;UID=1"
			second := strings.Replace(first, "UID=1", "UID=2", 1)
			for url, want := range map[string]string{
				root:                           root + "INBOX\tINBOX\n..." + hall + "\ttown hall\n" + hall + "/%E5%8F%B0%E5%8C%97\ttown hall/台北\n...",
				hall + "/%25;type=list":        hall + "/%E5%8F%B0%E5%8C%97\ttown hall/台北\n",
				root + "t*;TYPE=LSUB":          hall + "\ttown hall\n",
				hall + "/%E5%8F%B0%E5%8C%97":   "",
				hall:                           hall + first + "\tbudget\n" + hall + second + "\tGrüße \n",
				hall + "?SUBJECT%20budget":     hall + first + "\tbudget\n",
				hall + "?NONSENSE":             "error: ...BAD...",
				hall + first:                   mail[0].Body,
				hall + first + "/;PARTIAL=2.9": mail[0].Body[2:11],
				hall + first + "/;PARTIAL=7":   mail[0].Body[7:],
				hall + "/;uid=2/;section=2":    "second part",
				hall + "/;UID=3":               "error: ...no message with UID 3...",
				hall + ";UIDVALIDITY=1/;UID=1": "error: ...stale...",
				root + "Missing":               "error: ...opening Missing: NO...",

				hall + "?charset%20UTF-8%20BODY%20%7B6+%7D%0D%0A%D0%BC%D0%B8%D1%80": hall + second + "\t...",
				hall + "/;UID=1/;SECTION=HEADER.FIELDS%20(Subject)":                 "Subject: budget\r\n\r\n",
				"imap://;AUTH=PLAIN@mail.example.org/town%20hall/;UID=1":            mail[0].Body,
				"imap://;AUTH=GSSAPI@mail.example.org/":                             "error: ...asks for GSSAPI...",
				"imap://nobody@mail.example.org/;UID=1":                             "error: ...offset 31: no mailbox...^",
			} {
				hosts{"mail.example.org": server.Addr}.expect(t, urlfetch.Fetcher{User: user}, url, want)
			}
			c.ExpectMessages("town hall", mail...) // Nothing is \Seen.
		})
	}
}

func TestURLAUTHLetsAnotherUserFetch(t *testing.T) {
	t.Parallel()
	server, owner, reader := lab.Shared(t, lab.CyrusAlt), lab.NewUser(t), lab.NewUser(t)
	c, message := server.Login(t, owner), lab.NewMessage("for you")
	c.Append("INBOX", message)
	host := strings.Fields(c.Greeting[strings.Index(c.Greeting, "]")+1:])[0] // Cyrus takes no other name for itself.
	rump := "imap://" + owner + "@" + host + "/INBOX/;uid=1;urlauth=user+" + reader
	url := strings.Trim(strings.TrimPrefix(c.OK(`GENURLAUTH "` + rump + `" INTERNAL`).Untagged[0], "* GENURLAUTH "), `"`)

	h := hosts{host: server.Addr}
	h.expect(t, urlfetch.Fetcher{}, url, message.Body)
	h.expect(t, urlfetch.Fetcher{User: owner}, url, "error: ...refused the URL...")
	h.expect(t, urlfetch.Fetcher{}, rump, "error: ...no token...")
}

func TestFollowsReferralsOnlyWithAPasswordThatItMayGive(t *testing.T) {
	t.Parallel()
	server, user := lab.Shared(t, lab.Dovecot1), lab.NewUser(t)
	c, message := server.Login(t, user), lab.NewMessage("found")
	c.Create("There")
	c.Append("There", message)
	there := "imap://" + user + ";AUTH=*@two.example.org/"
	trusting := urlfetch.Fetcher{MaxHops: 1, Trust: []string{"*.Example.org"}}

	for name, test := range map[string]struct {
		mailbox string
		script  lab.Script
	}{
		"mailbox": {"Here", lab.Script{On: map[string]lab.Handler{
			"EXAMINE": lab.Respond("$tag NO [REFERRAL imap://" + user + "@down.example.org/There " + there + "There] Elsewhere")}}},
		"login": {"There", lab.Script{On: map[string]lab.Handler{
			"AUTHENTICATE": lab.Respond("$tag NO [REFERRAL " + there + "] Elsewhere")}}},
		"login that succeeds": {"There", lab.Script{On: map[string]lab.Handler{
			"AUTHENTICATE": lab.Respond("$tag OK [REFERRAL " + there + "] Only public mail here"), "EXAMINE": lab.Respond("$tag NO No such mailbox")}}},
		"login that ends the connection": {"There", lab.Script{On: map[string]lab.Handler{
			"AUTHENTICATE": lab.Respond("* BYE [REFERRAL " + there + "] Elsewhere")}}},
		"greeting": {"There", lab.Script{Greet: lab.Respond("* BYE [REFERRAL imap://;AUTH=*@two.example.org/] Elsewhere")}},
	} {
		t.Run(name, func(t *testing.T) {
			relay := lab.StartRelay(t, server.Addr)
			h := hosts{"one.example.org": lab.StartFake(t, test.script).Addr, "two.example.org": relay.Addr}
			url := "imap://" + user + "@one.example.org/" + test.mailbox + "/;UID=1"

			h.expect(t, urlfetch.Fetcher{MaxHops: 1}, url, "error: ...--trust two.example.org")
			h.expect(t, urlfetch.Fetcher{MaxHops: 1, Trust: []string{"example.org", "*.o.example.org"}}, url, "error: ...--trust...")
			h.expect(t, urlfetch.Fetcher{MaxHops: 1, Confirm: func(_, _ string) bool { return false }}, url, "error: ...--trust...")
			h.expect(t, urlfetch.Fetcher{Trust: trusting.Trust}, url, "error: ...more than 0 hops...")
			if n := relay.Accepted(); n != 0 {
				t.Errorf("%d connections to a host that was not allowed", n)
			}
			h.expect(t, trusting, url, message.Body)
			h.expect(t, urlfetch.Fetcher{MaxHops: 1, Confirm: func(_, host string) bool { return host == "two.example.org" }}, url, message.Body)
		})
	}
}

func TestBadReferralsEnd(t *testing.T) {
	t.Parallel()
	for referral, want := range map[string]string{
		"REFERRAL imap://alice@one.example.org/INBOX": "loop",
		"REFERRAL https://one.example.org/":           "imap://",
		"REFERRAL":                                    "no URL",
	} {
		fake := lab.StartFake(t, lab.Script{On: map[string]lab.Handler{"EXAMINE": lab.Respond("$tag NO [" + referral + "] Elsewhere")}})
		hosts{"one.example.org": fake.Addr}.expect(t, urlfetch.Fetcher{MaxHops: 5}, "imap://alice@one.example.org/INBOX", "error: ..."+want+"...")
	}
}

func TestAServersWordsAreShownWithoutControlCharacters(t *testing.T) {
	t.Parallel()
	const words = "not\x1b[2J\u009bnow"
	for _, script := range []lab.Script{
		{Greet: lab.Respond("* BYE " + words)},
		{On: map[string]lab.Handler{"AUTHENTICATE": lab.Respond("$tag NO " + words)}},
		{On: map[string]lab.Handler{"EXAMINE": lab.Respond("* BYE " + words)}},
		{On: map[string]lab.Handler{"UID FETCH": lab.Respond("$tag NO " + words)}},
	} {
		_, err := hosts{"h": lab.StartFake(t, script).Addr}.fetch(t, urlfetch.Fetcher{}, "imap://alice@h/INBOX/;UID=1")
		if err == nil || !lab.Match("h:143: ...not...[2J now", err.Error()) || strings.ContainsFunc(err.Error(), unicode.IsControl) {
			t.Errorf("got %q", err)
		}
	}
}

func TestAServerThatGreetsWithPreauthGetsNoPassword(t *testing.T) {
	t.Parallel()
	fake := lab.StartFake(t, lab.Script{Greet: lab.Respond("* PREAUTH Welcome")})
	hosts{"far.example.org": fake.Addr}.expect(t, urlfetch.Fetcher{}, "imap://alice@far.example.org/", "...\tINBOX\n")
	if sent := fake.Received(); strings.Contains(sent, "LOGIN") || strings.Contains(sent, "AUTHENTICATE") {
		t.Errorf("sent %q", sent)
	}
}

func TestAURLThatNamesNobodyLogsInAnonymously(t *testing.T) {
	t.Parallel()
	for capabilities, want := range map[string]string{
		"IMAP4rev1":                "LOGIN anonymous me@example.org",
		"IMAP4rev1 AUTH=ANONYMOUS": "AUTHENTICATE ANONYMOUS\r\nbWVAZXhhbXBsZS5vcmc=",
	} {
		fake := lab.StartFake(t, lab.Script{Capabilities: capabilities, On: map[string]lab.Handler{
			"UID FETCH": lab.Respond(`* 1 FETCH (FLAGS ())`, `* 2 FETCH (UID 20 BODY[]<0> "quoted")`, "$tag OK done"),
		}})
		hosts{"far.example.org": fake.Addr}.expect(t, urlfetch.Fetcher{Email: "me@example.org"}, "imap://far.example.org/hall/;UID=20/;PARTIAL=0.1024", "quoted")
		if got := fake.Received(); !lab.Match("..."+want+"...EXAMINE hall\r\n...UID FETCH 20 BODY.PEEK[]<0.1024>\r\n...", got) {
			t.Errorf("sent %q", got)
		}
	}
}

func TestAWildcardIsListedInEachNamespaceThatItMissed(t *testing.T) {
	t.Parallel()
	fake := lab.StartFake(t, lab.Script{On: map[string]lab.Handler{
		"NAMESPACE": lab.Respond(`* NAMESPACE (("" "/")) (("~" "/")) (("Public/" "/" "X" ("y"))("#news." "."))`, "$tag OK done"),
		"LIST": func(c *lab.FakeConn) {
			c.Respond(map[string][]string{
				`"" "*"`:     {`* LIST () "/" INBOX`, `* LIST () "/" Public/a`, "$tag OK done"},
				`~ "*"`:      {"$tag NO Users are not listed"},
				`#news. "*"`: {`* LIST () "." #news.b`, "$tag OK done"},
			}[c.Args]...)
		},
	}})
	hosts{"h": fake.Addr}.expect(t, urlfetch.Fetcher{}, "imap://h", "imap://h/%23news.b\t#news.b\nimap://h/INBOX\tINBOX\nimap://h/Public/a\tPublic/a\n")
}

func TestAPasswordLeavesLoopbackOnlyUnderVerifiedTLS(t *testing.T) {
	t.Parallel()
	plain := lab.StartFake(t, lab.Script{})
	hosts{"far.example.org": plain.Addr}.expect(t, urlfetch.Fetcher{}, "imap://alice@far.example.org/", "error: ...--insecure-auth...")
	if sent := plain.Received(); strings.Contains(sent, "LOGIN") || strings.Contains(sent, "AUTHENTICATE") {
		t.Errorf("sent %q", sent)
	}
	hosts{"far.example.org": plain.Addr}.expect(t, urlfetch.Fetcher{InsecureAuth: true}, "imap://alice@far.example.org/", "...\tINBOX\n")

	ca := lab.NewCA(t)
	server := lab.StartDovecot(t, lab.DovecotOptions{Certificate: ca.Issue(t, "far.example.org"), Extra: "auth_mechanisms = plain login"})
	h := hosts{"far.example.org": server.Addr, "far.example.org:993": server.TLSAddr, "far.example.net": server.Addr}
	var verifying urlfetch.Fetcher
	if err := verifying.UseCAFile(ca.File); err != nil {
		t.Fatal(err)
	}
	h.expect(t, verifying, "imap://alice@far.example.org/", "...\tINBOX\n...")
	h.expect(t, verifying, "imap://alice;AUTH=LOGIN@far.example.org:993/", "...\tINBOX\n...")
	h.expect(t, verifying, "imap://alice@far.example.net/", "error: ...certificate...")
	h.expect(t, urlfetch.Fetcher{InsecureAuth: true}, "imap://alice@far.example.org/", "error: ...certificate...")
}

func TestLoginIsNotSentUnderLoginDisabled(t *testing.T) {
	t.Parallel()
	const url = "imap://;AUTH=*@far.example.org/"
	allowed, disabled := lab.StartFake(t, lab.Script{Capabilities: "IMAP4rev1"}), lab.StartFake(t, lab.Script{Capabilities: "IMAP4rev1 LOGINDISABLED"})
	hosts{"far.example.org": allowed.Addr}.expect(t, urlfetch.Fetcher{}, url, "...\tINBOX\n")
	hosts{"far.example.org": disabled.Addr}.expect(t, urlfetch.Fetcher{}, url, "error: ...disabled LOGIN...")
	if !strings.Contains(allowed.Received(), "LOGIN anonymous") || strings.Count(allowed.Received(), " LIST ") != 1 || strings.Contains(disabled.Received(), "LOGIN") {
		t.Errorf("sent %q without LOGINDISABLED, and %q with it", allowed.Received(), disabled.Received())
	}
}
