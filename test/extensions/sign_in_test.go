package extensions

import (
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func inBase64(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

func TestPasswordMechanisms(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		proxy, first := pair.Start(t)
		user := first.Get("user")
		for _, transcript := range []string{
			"C: a AUTHENTICATE PLAIN ${plain}",
			"C: a authenticate plain\nS: + \nC: ${plain}",
			"C: a AUTHENTICATE LOGIN\nS: + VXNlcm5hbWU6\nC: ${name}\nS: + UGFzc3dvcmQ6\nC: cGFzcw==",
			"C: a AUTHENTICATE LOGIN ${name}\nS: + UGFzc3dvcmQ6\nC: cGFzcw==",
			"C: a LOGIN {6}\nS: + ...\nC: ${user} {4}\nS: + ...\nC: pass",
			`C: i ID ({4+}
			 | name {1+}
			 | x)
			 C: a LOGIN {6+}
			 | ${user} {4+}
			 | pass
			 S: * ID (...)
			 S: i OK ...`,
			`C: x LOGIN ${user} wrong
			 S: x NO [AUTHENTICATIONFAILED] ...
			 C: y AUTHENTICATE LOGIN
			 S: + ...
			 C: *
			 S: y BAD ...
			 C: z AUTHENTICATE PLAIN !!!
			 S: z BAD ...
			 C: w AUTHENTICATE CRAM-MD5
			 S: w NO ...
			 C: a LOGIN ${user} pass`,
		} {
			c := lab.Dial(t, proxy.Addr)
			c.Set("user", user)
			c.Set("name", inBase64(user))
			c.Set("plain", lab.Plain("", user, lab.Password))
			c.Run(transcript + "\nS: a OK [CAPABILITY IMAP4rev1 ...")
			c.OK("SELECT " + rig.RemoteMailbox)
		}
	})
}

func TestPasswordReachesEachBackendByteForByte(t *testing.T) {
	t.Parallel()
	// The weak Dovecot has no SASL-IR, and so is sent LOGIN.
	for _, pair := range []rig.BackendPair{{Name: "dovecot", Home: lab.Shared(t, lab.Dovecot1), Remote: cyrusPair(t).Remote}, {Name: "cyrus", Home: cyrusPair(t).Home, Remote: weakDovecot(t, "NAMESPACE")}} {
		passwords := map[string]string{}
		var users []string
		for _, password := range []string{`a\b`, `a"b\`, "100%s", " a b ", "é", "{4}", "NIL"} {
			user := lab.NewUser(t) + "p"
			lab.AddUser(t, user, password)
			passwords[user], users = password, append(users, user)
		}
		proxy := lab.StartProxy(t, pair.Cluster(users...).YAML())
		for user, password := range passwords {
			c := lab.Dial(t, proxy.Addr)
			c.Login(user, password)
			c.Create("Archive")
			lab.Dial(t, proxy.Addr).OK("AUTHENTICATE PLAIN " + lab.Plain("", user, password))
		}
	}
}

func TestCredentialsNeverBecomeACommand(t *testing.T) {
	t.Parallel()
	for _, capabilities := range []string{"IMAP4rev1", "IMAP4rev1 AUTH=PLAIN SASL-IR"} {
		refuse := lab.Respond("$tag NO wrong")
		fake := lab.StartFake(t, lab.Script{Capabilities: capabilities, On: map[string]lab.Handler{
			"LOGIN": refuse, "AUTHENTICATE": refuse,
			"DELETE": func(*lab.FakeConn) { t.Error("the backend was sent a second command") },
		}})
		proxy := lab.StartProxy(t, onlyBackend(fake.Entry()).YAML()+rig.NoLoginDelay)
		c := lab.Dial(t, proxy.Addr)
		for _, plain := range []string{
			lab.Plain("", "alice\r\nx DELETE INBOX", "pass"), lab.Plain("", "alice", "pass\r\nx DELETE INBOX\r\n"),
			lab.Plain("", "alice", "pass\"\r\nx DELETE \"INBOX"), lab.Plain("alice", "bob\r\nx DELETE INBOX", "pass"),
		} {
			expectAnswer(t, c, "AUTHENTICATE PLAIN "+plain, "NO ...")
		}
	}
}

func onlyBackend(entry string) lab.Cluster {
	return lab.Cluster{Backends: map[string]string{"home": entry}, Routes: map[string]string{"default": "home"}}
}

func TestHomeFailureIsNotAWrongPassword(t *testing.T) {
	t.Parallel()
	cyrus := lab.StartCyrus(t, lab.CyrusOptions{})
	proxy := lab.StartProxy(t, onlyBackend(cyrus.Entry()).YAML())
	c := lab.Dial(t, proxy.Addr)

	rig.NoError(t, os.Remove(filepath.Join(filepath.Dir(cyrus.Config), "saslauthd"))) // It cannot check passwords now.
	expectAnswer(t, c, "LOGIN alice pass", "NO [UNAVAILABLE] ...")
	cyrus.Kill()
	expectAnswer(t, c, "LOGIN alice pass", "NO [UNAVAILABLE] ...")
	expectAnswer(t, c, "AUTHENTICATE PLAIN "+lab.Plain("", "alice", "pass"), "NO [UNAVAILABLE] ...")
}

func TestLoginPassesOnAlertsButNotCapabilities(t *testing.T) {
	t.Parallel()
	fake := lab.StartFake(t, lab.Script{On: map[string]lab.Handler{
		"AUTHENTICATE": lab.Respond("* CAPABILITY IMAP4rev1 SORT X-RAW UIDONLY", "* OK [ALERT] Your password expires soon", "$tag OK in"),
	}})
	c := lab.Dial(t, lab.StartProxy(t, onlyBackend(fake.Entry()).YAML()).Addr)
	reply := c.OK("LOGIN alice pass").String()
	if !lab.Match("* OK [ALERT] Your password expires soon\nOK [CAPABILITY ... SORT...", reply) || strings.Contains(reply, "X-RAW") || strings.Contains(reply, "UIDONLY") {
		t.Error(reply)
	}
}

func TestLoginReferralNamesUserAndHost(t *testing.T) {
	t.Parallel()
	cluster := onlyBackend(lab.Shared(t, lab.Dovecot1).Entry("public: mail1.example.org"))
	cluster.Routes["default"] = "{backends: [home], login_referral: true}"
	c := lab.Dial(t, lab.StartProxy(t, cluster.YAML()+rig.NoLoginDelay).Addr)
	expectAnswer(t, c, "LOGIN alice wrong", "NO [AUTHENTICATIONFAILED] ...")
	expectAnswer(t, c, "LOGIN alice pass", "NO [REFERRAL imap://alice;AUTH=*@mail1.example.org/] ...")
}

func TestAdministratorActsForAUser(t *testing.T) {
	onEachPair(t, func(t *testing.T, pair rig.BackendPair) {
		proxy, owner := pair.Start(t)
		user, message := owner.Get("user"), lab.NewMessage("private")
		owner.Append(rig.RemoteMailbox, message)

		c := lab.Dial(t, proxy.Addr)
		expectAnswer(t, c, "AUTHENTICATE PLAIN "+lab.Plain(user, lab.NewUser(t), lab.Password), "NO [AUTH...")
		expectAnswer(t, c, "AUTHENTICATE PLAIN "+lab.Plain(user, lab.Master, lab.Password), "NO [AUTH...")
		c.OK("AUTHENTICATE PLAIN " + lab.Plain(user, lab.Master, lab.MasterPassword))
		c.ExpectMessages(rig.RemoteMailbox, message)

		lab.Dial(t, proxy.Addr).OK("AUTHENTICATE PLAIN " + lab.Plain(user, user, lab.Password))
	})
}

func TestAnonymousMechanism(t *testing.T) {
	t.Parallel()
	dovecot := lab.StartDovecot(t, lab.DovecotOptions{Anonymous: true})
	dovecot.CreateShared(t, "news")
	dovecot.Login(t, "alice").OK("SETACL shared/news anyone lr")
	cluster := onlyBackend(dovecot.Entry())
	c := lab.Dial(t, lab.StartProxy(t, cluster.YAML()+rig.NoLoginDelay).Addr)
	expectOffered(t, c, "-AUTH=ANONYMOUS")
	expectAnswer(t, c, "AUTHENTICATE ANONYMOUS "+inBase64("guest"), "NO ...")

	cluster.Settings = "{login: {anonymous: true}}"
	c = lab.Dial(t, lab.StartProxy(t, cluster.YAML()).Addr)
	expectOffered(t, c, "AUTH=ANONYMOUS")
	c.OK("AUTHENTICATE ANONYMOUS " + inBase64("guest"))
	c.OK(`EXAMINE "Shared Folders/news"`)
}

func TestGreetingOffersWhatTheConnectionAllows(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	certificate := ca.Issue(t, "localhost")
	proxy := lab.StartProxy(t, onlyBackend(lab.Shared(t, lab.CyrusAlt).Entry()).YAML()+fmt.Sprintf(`
listen: [{address: "${imap}", proxy_from: [127.0.0.1/32]}]
tls: {certificates: [{cert: %q, key: %q}]}
`, certificate.CertFile, certificate.KeyFile))
	conn := lab.Connect(t, proxy.Addr)
	_, err := io.WriteString(conn, "PROXY TCP4 192.0.2.1 192.0.2.2 1024 143\r\n") // The client seems remote.
	rig.NoError(t, err)
	c, user := lab.NewClient(t, conn), lab.NewUser(t)
	if !lab.Match("* OK [CAPABILITY IMAP4rev1 ... IDLE ...STARTTLS LOGINDISABLED] ...", c.Greeting) {
		t.Error(c.Greeting)
	}
	expectAnswer(t, c, "AUTHENTICATE LOGIN", "NO [PRIVACYREQUIRED] ...")
	c.StartTLS(ca.Client())
	expectOffered(t, c, "AUTH=PLAIN AUTH=LOGIN SASL-IR -STARTTLS -LOGINDISABLED -AUTH=XOAUTH2")
	c.Login(user, lab.Password)
	expectOffered(t, c, "IDLE -LOGINDISABLED -STARTTLS -AUTH=PLAIN")
}
