package extensions

import (
	"regexp"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const (
	dovecotURLAuth   = "imap_urlauth_host = *\n"
	dovecot24URLAuth = dovecotURLAuth + "imap_capability {\n URLAUTH = yes\n \"URLAUTH=BINARY\" = yes\n}\n"
)

// authorizeURL returns a URL with its token, whose text must start as the client wrote it.
func authorizeURL(t *testing.T, c *lab.Client, rump string) string {
	t.Helper()
	reply := c.OK("GENURLAUTH " + lab.Quote(rump) + " INTERNAL").String()
	match := regexp.MustCompile(`^\* GENURLAUTH "(` + regexp.QuoteMeta(rump) + `:(?i:internal):[0-9a-fA-F]{32,})"\n`).FindStringSubmatch(reply)
	if match == nil {
		t.Fatalf("GENURLAUTH %s: %s", rump, reply)
	}
	return match[1]
}

func expectURL(t *testing.T, c *lab.Client, url, content string) {
	t.Helper()
	data := "NIL"
	if content != "" {
		data = lab.Literal(content)
	}
	expectAnswer(t, c, "URLFETCH "+lab.Quote(url), "* URLFETCH "+lab.Quote(url)+" "+data+"\nOK ...")
}

func TestURLAuth(t *testing.T) {
	t.Parallel()
	dovecot := rig.BackendPair{
		Name:   "dovecot",
		Home:   lab.StartDovecot(t, lab.DovecotOptions{Extra: dovecotURLAuth, Extra24: dovecot24URLAuth}),
		Remote: lab.StartDovecot(t, lab.DovecotOptions{Delimiter: ".", Prefix: "INBOX.", Extra: dovecotURLAuth, Extra24: dovecot24URLAuth}),
	}
	for _, pair := range []rig.BackendPair{dovecot, cyrusPair(t)} {
		t.Run(pair.Name, func(t *testing.T) {
			t.Parallel()
			proxy, c := pair.Start(t)
			expectOffered(t, c, "URLAUTH URLAUTH=BINARY")
			near, far := lab.NewMessage("near"), lab.Message{Body: "Content-Transfer-Encoding: base64\r\n\r\nYQBi\r\n"}
			c.Append("INBOX", near)
			c.Append(rig.RemoteMailbox, far)
			server, access := "imap://"+c.Get("user")+"@"+proxy.Addr+"/", ";urlauth=user+"+c.Get("user")
			nearURL := authorizeURL(t, c, server+"inbox/;UID=1"+access)
			farURL := authorizeURL(t, c, server+"%41rchive/Entw%c3%bcrfe/;uid=1/;section=1;expire=2099-01-01T00:00:00Z"+access)

			for _, command := range []string{"NOOP", "SELECT INBOX", "SELECT " + rig.RemoteMailbox} {
				c.OK(command)
				expectURL(t, c, nearURL, near.Body)
				expectURL(t, c, farURL, "YQBi\r\n")
			}
			expectAnswer(t, c, "URLFETCH "+lab.Quote(farURL)+" nonsense "+lab.Literal(nearURL),
				"* URLFETCH "+lab.Quote(farURL)+" {6}...\n* URLFETCH \"nonsense\" NIL\n* URLFETCH "+lab.Quote(nearURL)+" {...\nOK ...")
			expectAnswer(t, c, "URLFETCH ("+lab.Quote(farURL)+" BINARY BODYPARTSTRUCTURE)",
				"* URLFETCH "+lab.Quote(farURL)+" (BODYPARTSTRUCTURE (...)...BINARY ~{3}\r\na\x00b)\nOK ...")
			expectURL(t, c, strings.Replace(farURL, "section=1", "section=HEADER", 1), "")
			expectURL(t, c, strings.Replace(farURL, "/Entw%c3%bcrfe", "", 1), "")
			expectURL(t, c, server+"INBOX/;UID=1", "")

			for _, mailbox := range []string{"INBOX", rig.RemoteMailbox} {
				c.OK("APPEND " + mailbox + " CATENATE (URL " + lab.Quote(nearURL) + " URL " + lab.Quote(farURL) + ")")
				if got := c.Messages(mailbox)[1].Body; got != near.Body+"YQBi\r\n" {
					t.Errorf("%s got %q", mailbox, got)
				}
			}
			for _, rump := range []string{"nonsense", server + "INBOX/;UID=1", server + "Archive/missing/;UID=1" + access, "imap://alice@host/INBOX/;UID=1" + access} {
				if reply := c.Do("GENURLAUTH " + lab.Quote(rump) + " INTERNAL"); reply.Status == "OK" || strings.Contains(reply.String(), "INBOX.") {
					t.Errorf("GENURLAUTH %s: %s", rump, reply)
				}
			}

			c.OK("RESETKEY " + rig.RemoteMailbox + " INTERNAL")
			expectURL(t, c, farURL, "")
			expectURL(t, c, nearURL, near.Body)
			expectAnswer(t, c, "APPEND INBOX CATENATE (URL "+lab.Quote(farURL)+")", "NO [BADURL "+farURL+"] ...")
			farURL = authorizeURL(t, c, server+rig.RemoteMailboxInURL+"/;UID=1"+access)
			expectURL(t, c, farURL, far.Body)
			c.OK("RESETKEY")
			expectURL(t, c, farURL, "")
			expectURL(t, c, nearURL, "")
		})
	}
}

func TestResetKeyReachesABackendThatDoesNotAnnounceIt(t *testing.T) {
	t.Parallel()
	proxy := lab.StartProxy(t, rig.NewSingleBackendCluster(lab.StartDovecot(t, lab.DovecotOptions{Debian: lab.Debian13, Extra: dovecotURLAuth})).YAML())
	user, message := lab.NewUser(t), lab.NewMessage("linked")
	c := proxy.Login(t, user)
	c.Append("INBOX", message)
	url := authorizeURL(t, c, "imap://"+user+"@"+proxy.Addr+"/INBOX/;UID=1;urlauth=user+"+user)
	expectURL(t, c, url, message.Body)
	c.OK("RESETKEY")
	expectURL(t, c, url, "")
}

func TestURLIsFetchedByAUserWithAnotherHome(t *testing.T) {
	t.Parallel()
	owner, reader, stranger := lab.NewUser(t), lab.NewUser(t), lab.NewUser(t)
	cluster := cyrusPair(t).Cluster(owner)
	// The reader's own names differ from the owner's, which are those of the URL.
	cluster.Settings = "{login: {default_domain: example.org}, other_users_on: [away], namespaces_for: {user/" + reader + ": {style: classic}}}"
	cluster.Backends["other"] = lab.Shared(t, lab.Dovecot1).Entry()
	cluster.Routes["user/"+reader] = "other"
	proxy, second := lab.StartProxy(t, cluster.YAML()), lab.StartProxy(t, cluster.YAML())

	c, message := rig.LoginWithRemoteMailbox(t, proxy, owner), lab.NewMessage("for one reader")
	r := second.Login(t, reader)
	r.Append("INBOX", lab.NewMessage("the reader's own"))
	for mailbox, inURL := range map[string]string{"INBOX": "INBOX", rig.RemoteMailbox: rig.RemoteMailboxInURL} {
		c.Append(mailbox, message)
		url := authorizeURL(t, c, "imap://"+owner+"%40example.org@mail.example.org/"+inURL+"/;UID=1;URLAUTH=user+"+reader+"%40example.org")
		expectURL(t, r, url, message.Body)
		expectURL(t, second.Login(t, stranger), url, "")
		r.OK(`APPEND INBOX " 3-Feb-2020 04:05:06 +0000" CATENATE (URL ` + lab.Quote(url) + ")")
	}
	if got := r.Messages("INBOX"); len(got) != 3 || !got[1].Equal(message) || !got[2].Equal(message) {
		t.Errorf("the reader has %v", got)
	}
}

func TestURLsFollowAMount(t *testing.T) {
	t.Parallel()
	pair, user, message := cyrusPair(t), lab.NewUser(t), lab.NewMessage("mounted")
	direct := pair.Remote.Login(t, user)
	direct.Create("INBOX.old", "INBOX.old.R&-D 100")
	direct.Append("INBOX.old.R&-D 100", message)
	cluster := pair.Cluster()
	cluster.Routes["user/"+user+"/Archive"] = "{backends: [away], mount: INBOX.old}"
	c := lab.StartProxy(t, cluster.YAML()).Login(t, user)

	path := "/Archive/R&D%20100/;UID=1"
	expectURL(t, c, authorizeURL(t, c, "imap://"+user+"@[2001:db8::1]:993"+path+";URLAUTH=authuser"), message.Body)
	c.OK(`APPEND Archive CATENATE (URL "` + path + `")`)
	if got := direct.Messages("INBOX.old"); len(got) != 1 || got[0].Body != message.Body {
		t.Errorf("the backend has %v", got)
	}
}
