package session

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestEverySpellingOfALoginReachesOneHome(t *testing.T) {
	t.Parallel()
	u, message := rig.NewSplitUser(t), lab.NewMessage("at home")
	u.Home.Login(t, u.Name).Append("INBOX", message)
	u.Archive.Login(t, u.Name).Append("Archive", message)
	// A spelling that missed its route would find an empty INBOX here.
	u.Cluster.Routes["default"] = "shared"
	u.Cluster.Settings = "{login: {default_domain: example.org}}"
	proxy := lab.StartProxy(t, u.Cluster.YAML())

	upper := strings.ToUpper(u.Name)
	for name, login := range map[string]string{
		"LOGIN":           "C: a LOGIN ${user} pass",
		"capitals":        "C: a login " + upper + " pass",
		"default domain":  `C: a LOGIN "${user}@example.org" "pass"`,
		"both":            "C: a LOGIN " + upper + "@Example.ORG pass",
		"literals":        "C: a LOGIN {6}\nS: + ...\nC: " + upper + " {4}\nS: + ...\nC: pass",
		"LITERAL+":        "C: a LOGIN {6+}\nC: " + upper + " {4+}\nC: pass",
		"SASL":            "C: a AUTHENTICATE PLAIN\nS: +...\nC: " + lab.Plain("", upper, lab.Password),
		"SASL-IR":         "C: a AUTHENTICATE plain " + lab.Plain("", u.Name+"@example.org", lab.Password),
		"SASL as oneself": "C: a AUTHENTICATE PLAIN " + lab.Plain(upper+"@example.org", u.Name, lab.Password),
	} {
		t.Run(name, func(t *testing.T) {
			c := lab.Dial(t, proxy.Addr)
			c.Set("user", u.Name)
			c.Run(login + "\nS: ...\nS: a OK ...")
			c.ExpectMessages("INBOX", message)
			c.ExpectMessages("Archive", message)
		})
	}

	t.Run("another domain is another user", func(t *testing.T) {
		lab.AddUser(t, u.Name+"@example.com", lab.Password)
		proxy.Login(t, u.Name+"@example.com").ExpectMessages("INBOX")
	})
}

func TestOddPasswordsReachEveryBackendUnchanged(t *testing.T) {
	t.Parallel()
	cluster := lab.Cluster{Backends: map[string]string{}, Routes: map[string]string{"default": string(lab.Dovecot1)}}
	for _, kind := range []lab.Kind{lab.Dovecot1, lab.CyrusAlt} {
		cluster.Backends[string(kind)] = lab.Shared(t, kind).Entry()
	}
	passwords := map[string]string{}
	for _, password := range []string{`back\slash`, `"quoted"`, "100% sure ", "café", "{4}", "(NIL"} {
		user := lab.NewUser(t)
		lab.AddUser(t, user, password)
		passwords[user], cluster.Routes["user/"+user+"/Side"] = password, string(lab.CyrusAlt)
	}
	proxy := lab.StartProxy(t, cluster.YAML())
	for user, password := range passwords {
		c := lab.Dial(t, proxy.Addr)
		c.Login(user, password)
		c.Create("Side")
		c = lab.Dial(t, proxy.Addr)
		c.OK("AUTHENTICATE PLAIN " + lab.Plain("", user, password))
		c.OK("SELECT Side")
	}
}

func TestAWrongPasswordAndADeadHomeAreToldApart(t *testing.T) {
	t.Parallel()
	u := rig.NewSplitUser(t)
	proxy := lab.StartProxy(t, u.Cluster.YAML())
	c := lab.Dial(t, proxy.Addr)
	c.Set("user", u.Name)
	c.Run(`
		C: a LOGIN ${user} wrong
		S: a NO [AUTHENTICATIONFAILED] ...
		C: b LOGIN ${user} pass
		S: b OK ...`)

	u.Home.Relay.Refuse(true)
	lab.Dial(t, proxy.Addr).Run("C: a LOGIN " + u.Name + " pass\nS: a NO [UNAVAILABLE] ...")
	u.Home.Relay.Refuse(false)
	lab.WaitUntil(t, "a login once home is back", func() bool {
		c := lab.Dial(t, proxy.Addr)
		defer c.Close()
		return c.Do("LOGIN "+u.Name+" pass").Status == "OK"
	})
}

func TestMasterLoginActsForTheUserWhomHomeVerified(t *testing.T) {
	t.Parallel()
	const password = "known-only-at-home"
	home := lab.StartDovecot(t, lab.DovecotOptions{NoPasswords: true})
	for _, kind := range []lab.Kind{lab.Dovecot2, lab.CyrusAlt} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			side, user, message := lab.Shared(t, kind), lab.NewUser(t), lab.NewMessage("by the master")
			home.AddUser(t, user, password)
			side.Login(t, user).Create("Archive")
			relay := lab.StartRelay(t, side.Addr)
			proxy := lab.StartProxy(t, lab.Cluster{
				Backends: map[string]string{"home": home.Entry(), "side": relay.Entry("master: cluster")},
				Routes:   map[string]string{"default": "home", "user/" + user + "/Archive": "side"},
			}.YAML())

			c := lab.Dial(t, proxy.Addr)
			c.Run("C: a LOGIN " + user + " pass\nS: a NO [AUTHENTICATIONFAILED] ...")
			if sent := relay.Traffic(lab.ToServer); strings.Contains(sent, "AUTHENTICATE") {
				t.Errorf("before home said OK: %q", sent)
			}
			c.Login(strings.ToUpper(user), password)
			c.Append("Archive", message)
			side.Login(t, user).ExpectMessages("Archive", message)
			if sent := relay.Traffic(lab.ToServer); !strings.Contains(sent, lab.Plain(user, lab.Master, lab.MasterPassword)) {
				t.Errorf("no master login in %.500q", sent)
			}
			if log := proxy.Log(); strings.Contains(log, password) {
				t.Errorf("the password is in the log:\n%s", log)
			}
		})
	}
}
