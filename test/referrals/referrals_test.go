package referrals

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// The examples of RFC 2193.
func TestReferralsOfRFC2193(t *testing.T) {
	t.Parallel()
	home, second, third, user := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.CyrusClassic), lab.Shared(t, lab.DovecotInbox), lab.NewUser(t)
	second.CreateShared(t, user)
	second.CreateShared(t, user+".foo")
	second.Login(t, user).Create("INBOX.Remote")
	c := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{
			"one": home.Entry("public: one.example.org"), "two": second.Entry("public: two.example.org"), "three": third.Entry(`public: "[2001:db8::3]:1143"`),
		},
		Routes: map[string]string{
			"default": "one", "shared/" + user: "{backends: [two], mode: refer}", "user/" + user + "/Remote": "{backends: [two, three], mode: refer}",
			"user/" + user + "/Local": "{backends: [one], mode: refer}",
		},
	}.YAML()).Login(t, user)
	c.Create("Foo", "Local") // What is at home is never referred.
	c.Append("INBOX", lab.NewMessage("to copy"))
	for name, host := range map[string]string{"one": "one.example.org", "two": "two.example.org", "three": "[2001:db8::3]:1143"} {
		c.Set(name, "imap://"+user+";AUTH=*@"+host)
	}
	c.Set("shared", "Shared Folders/"+user)
	for _, command := range []string{"SELECT $", "EXAMINE $", "DELETE $", "SUBSCRIBE $", "UNSUBSCRIBE $", "STATUS $ (MESSAGES)", "APPEND $ {5}", "CREATE $"} {
		c.Run("C: a " + strings.Replace(command, "$", `"${shared}/foo"`, 1) + `
			S: a NO [REFERRAL ${two}/${user}.foo] ...
			C: b ` + strings.Replace(command, "$", "Remote", 1) + `
			S: b NO [REFERRAL ${two}/INBOX.Remote ${three}/INBOX.Remote] ...`)
	}
	c.Run(`
		C: a CREATE "Remote/Entw&APw-rfe ]#1"
		S: a NO [REFERRAL ${two}/INBOX.Remote.Entw%C3%BCrfe%20%5D%231 ${three}/...] ...
		C: b RENAME Foo "${shared}/bar"
		S: b NO [REFERRAL ${one}/Foo ${two}/${user}.bar] ...
		C: c RENAME "${shared}/foo" "${shared}/bar"
		S: c NO [REFERRAL ${two}/${user}.foo ${two}/${user}.bar] ...
		C: d RENAME Remote/a Remote/b
		S: d NO [REFERRAL ${two}/INBOX.Remote.a ${two}/INBOX.Remote.b ${three}/INBOX.Remote.a ${three}/INBOX.Remote.b] ...
		C: e SELECT INBOX
		S: ...
		S: e OK ...
		C: f COPY 1 "${shared}/foo"
		S: f NO [REFERRAL ${two}/${user}.foo] ...
		C: g UID MOVE 1 "${shared}/foo"
		S: g NO [REFERRAL ${two}/${user}.foo] ...
		C: h LIST "" "${shared}/%"
		S: h OK ...
		C: i RLIST "" "${shared}/%"
		S: * LIST (\HasNoChildren) "/" "${shared}/foo"
		S: i OK ...`)

	// What a client then does with the URL works.
	remote := second.Login(t, user)
	remote.OK("SUBSCRIBE INBOX.Remote")
	remote.OK("DELETE " + user + ".foo")
	rig.ExpectNames(t, c, `LSUB "" *`)
	rig.ExpectNames(t, c, `RLSUB "" *`, "Remote")
	rig.ExpectNames(t, c, `RLIST "" "Shared Folders/`+user+`/%"`)
}

func TestForeignServersAreReferredToAndNeverEntered(t *testing.T) {
	t.Parallel()
	foreign, user := lab.StartFake(t, lab.Script{}), lab.NewUser(t)
	c := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{
			"home":    lab.Shared(t, lab.Dovecot1).Entry(),
			"foreign": `{public: "` + foreign.Addr + `", namespaces: {style: classic, delimiter: "."}}`,
			"self":    `{public: "${imap}"}`,
		},
		Routes: map[string]string{"default": "home", "shared/partner": "{backends: [foreign], mode: refer}", "shared/loop": "{backends: [self], mode: refer}"},
	}.YAML()).Login(t, user)
	c.Set("foreign", foreign.Addr)
	c.Run(`
		C: a LIST "" "Shared Folders/partner*"
		S: a OK ...
		C: b RLIST "" "Shared Folders/partner*"
		S: * LIST (\HasNoChildren) "/" "Shared Folders/partner"
		S: b OK ...
		C: c SELECT "Shared Folders/partner/v1.0"
		S: c NO [REFERRAL imap://${user};AUTH=*@${foreign}/partner.v1%5E0] ...
		C: d SELECT "Shared Folders/loop"
		S: d NO [CANNOT] ...`)
	if n := foreign.Accepted(); n != 0 {
		t.Errorf("%d connections to the foreign server", n)
	}
}

// referring returns a script that answers commands with a referral to where $ stands.
func referring(url func() string, commands ...string) lab.Script {
	script := lab.Script{On: map[string]lab.Handler{}}
	for _, command := range commands {
		script.On[command] = func(c *lab.FakeConn) { c.Respond("$tag NO [REFERRAL " + url() + "] Remote mailbox") }
	}
	return script
}

func TestABackendsReferralToAConfiguredBackendIsFollowed(t *testing.T) {
	t.Parallel()
	for name, host := range map[string]string{"address": "", "public": "MAIL2.example.org:1143", "host alone": "mail2.example.org"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			holder, user, message := lab.Shared(t, lab.DovecotInbox), lab.NewUser(t), lab.NewMessage("followed")
			if host == "" {
				host = holder.Addr
			}
			holder.Login(t, user).Create("INBOX.Moved")
			front := lab.StartFake(t, referring(func() string {
				return "imap://elsewhere.example.com/x imap://" + user + ";AUTH=*@" + host + "/INBOX.Moved"
			}, "EXAMINE", "STATUS", "APPEND", "DELETE"))
			proxy := lab.StartProxy(t, lab.Cluster{
				Backends: map[string]string{"front": front.Entry(), "holder": holder.Entry(`public: "mail2.example.org:1143"`)},
				Routes:   map[string]string{"default": "front"},
			}.YAML())
			// Each in a new session, which knows nothing of the last referral.
			holder.Login(t, user).Append("INBOX.Moved", message)
			proxy.Login(t, user).ExpectMessages("Projects", message)
			proxy.Login(t, user).Run(`
				C: a STATUS Projects (MESSAGES)
				C: b NOOP
				S: * STATUS Projects (MESSAGES 1)
				S: a OK ...
				S: b OK ...`)
			c := proxy.Login(t, user)
			c.OK("STATUS Projects (MESSAGES)")
			c.Append("Projects", message)
			holder.Login(t, user).ExpectMessages("INBOX.Moved", message, message)
			proxy.Login(t, user).OK("DELETE Projects")
			rig.ExpectNames(t, holder.Login(t, user), `LIST "" INBOX.*`)
		})
	}
}

func TestABackendsReferralToAnotherHostIsPassedOnAsTheModeSays(t *testing.T) {
	t.Parallel()
	stranger := lab.StartFake(t, lab.Script{})
	url := "imap://alice;AUTH=*@" + stranger.Addr + "/x"
	front := lab.StartFake(t, referring(func() string { return url }, "SELECT"))
	// It names no port, and two backends are on its host.
	vague := lab.StartFake(t, referring(func() string { return "imap://127.0.0.1/x" }, "SELECT"))
	c := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"front": front.Entry(), "vague": vague.Entry()},
		Routes:   map[string]string{"default": "front", "user/alice/Proxied": "{backends: [front], mode: proxy}", "user/alice/Vague": "vague"},
	}.YAML()).Login(t, "alice")
	c.Set("url", url)
	c.Run(`
		C: a SELECT Auto
		S: a NO [UNAVAILABLE] ...
		C: b RLIST "" ""
		S: ...
		S: b OK ...
		C: c SELECT Auto
		S: c NO [REFERRAL ${url}] ...
		C: d SELECT Proxied
		S: d NO [UNAVAILABLE] ...
		C: e SELECT Vague
		S: e NO [REFERRAL imap://127.0.0.1/x] ...`)
	if n := stranger.Accepted(); n != 0 {
		t.Errorf("%d connections to a host that is not configured", n)
	}
}

func TestBackendsThatReferToEachOtherEndInARefusal(t *testing.T) {
	t.Parallel()
	one := lab.StartFake(t, referring(func() string { return "imap://two.example.org/x" }, "SELECT", "STATUS"))
	two := lab.StartFake(t, referring(func() string { return "imap://one.example.org/x" }, "SELECT", "STATUS"))
	lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"one": one.Entry("public: one.example.org"), "two": two.Entry("public: two.example.org")},
		Routes:   map[string]string{"default": "one"},
	}.YAML()).Login(t, "alice").Run(`
		C: a SELECT x
		S: a NO [UNAVAILABLE] ...loop
		C: b STATUS x (MESSAGES)
		S: b NO [UNAVAILABLE] ...loop
		C: c NOOP
		S: c OK ...`)
}

func TestLoginReferralsComeOnlyAfterThePasswordIsVerified(t *testing.T) {
	t.Parallel()
	home, user, other := lab.Shared(t, lab.CyrusAlt), lab.NewUser(t), lab.NewUser(t)
	proxy := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"home": home.Entry("public: mail2.example.org")},
		Routes:   map[string]string{"default": "home", "user/" + user: "{backends: [home], login_referral: true}"},
	}.YAML()+"limits: {failed_login_delay: 0s}")
	c := lab.Dial(t, proxy.Addr)
	c.Set("user", user)
	c.Set("plain", lab.Plain("", user, lab.Password))
	c.Run(`
		C: a CAPABILITY
		S: * CAPABILITY ... LOGIN-REFERRALS...
		S: a OK ...
		C: b LOGIN ${user} wrong
		S: b NO [AUTHENTICATIONFAILED] Authentication failed
		C: c LOGIN ${user} pass
		S: c NO [REFERRAL imap://${user};AUTH=*@mail2.example.org/] ...
		C: d AUTHENTICATE PLAIN ${plain}
		S: d NO [REFERRAL imap://${user};AUTH=*@mail2.example.org/] ...
		C: e SELECT INBOX
		S: e BAD ...`)
	c.Login(other, lab.Password)
}

func TestABackendsLoginReferral(t *testing.T) {
	t.Parallel()
	home, stranger, user := lab.Shared(t, lab.Dovecot1), lab.StartFake(t, lab.Script{}), lab.NewUser(t)
	to := func(addr string) string {
		return lab.StartFake(t, referring(func() string { return "imap://;AUTH=*@" + addr + "/" }, "LOGIN", "AUTHENTICATE")).Entry()
	}
	proxy := lab.StartProxy(t, lab.Cluster{
		Backends: map[string]string{"home": home.Entry(), "inward": to(home.Addr), "outward": to(stranger.Addr)},
		Routes:   map[string]string{"default": "inward", "user/bob": "outward", "user/carol": "{backends: [outward], mode: proxy}"},
	}.YAML())
	message := lab.NewMessage("at home")
	proxy.Login(t, user).Append("INBOX", message)
	home.Login(t, user).ExpectMessages("INBOX", message)
	c := lab.Dial(t, proxy.Addr)
	c.Set("stranger", stranger.Addr)
	c.Run(`
		C: a LOGIN bob pass
		S: a NO [REFERRAL imap://;AUTH=*@${stranger}/] ...
		C: b LOGIN carol pass
		S: b NO [UNAVAILABLE] ...`)
	if n := stranger.Accepted(); n != 0 {
		t.Errorf("%d connections to a host that is not configured", n)
	}
}

func TestProxyAnnouncesReferralsAndNamespace(t *testing.T) {
	t.Parallel()
	lab.StartProxy(t, lab.Cluster{
		Settings: "{namespaces: {shared: Öffentlich}}", Backends: map[string]string{"one": lab.StartFake(t, lab.Script{}).Entry()}, Routes: map[string]string{"default": "one"},
	}.YAML()).Login(t, "alice").Run(`
		C: a CAPABILITY
		S: * CAPABILITY ... NAMESPACE ... MAILBOX-REFERRALS...
		S: a OK ...
		C: b NAMESPACE
		S: * NAMESPACE ... (("&ANY-ffentlich/" "/"))
		S: b OK ...`)
}
