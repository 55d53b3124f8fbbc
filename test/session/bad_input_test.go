package session

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestAMalformedCommandGetsBADAndTheSessionGoesOn(t *testing.T) {
	t.Parallel()
	u := rig.NewSplitUser(t)
	proxy := lab.StartProxy(t, u.Cluster.YAML())
	for state, commands := range map[string][]string{
		"not authenticated": {"FROBNICATE", "SELECT INBOX", "LOGIN", "LOGIN one", "LOGIN a b c", `LOGIN "a b`, "AUTHENTICATE", "AUTHENTICATE PLAIN !!!", "NOOP now"},
		"authenticated": {
			"FROBNICATE {3+}\r\nabc", "FETCH 1 FLAGS", "CLOSE", "LOGIN a b", "SELECT", `SELECT "INBOX`, "SELECT (INBOX)", "SELECT INBOX junk",
			`LIST ""`, `LIST "" * RETURN (`, "STATUS INBOX", "STATUS INBOX (NONSENSE)", "RENAME Archive", "APPEND INBOX", "CREATE", "UID",
		},
		"selected": {"FETCH", "FETCH 1 (FLAGS", "FETCH x FLAGS", "UID FROBNICATE 1", "COPY 1", "COPY x Archive", "COPY 0 Archive", "STORE 1", "SEARCH NONSENSE", "IDLE now"},
	} {
		for _, command := range commands {
			t.Run(state+"/"+command, func(t *testing.T) {
				c := lab.Dial(t, proxy.Addr)
				if state != "not authenticated" {
					c.Login(u.Name, lab.Password)
				}
				if state == "selected" {
					c.OK("SELECT INBOX")
				}
				if reply := c.Do(command); reply.Status != "BAD" {
					t.Errorf("got %v", reply)
				}
				c.OK("NOOP")
			})
		}
	}
}

func TestALineWithoutACommandGetsBAD(t *testing.T) {
	t.Parallel()
	_, c := rig.NewSplitUser(t).Start(t)
	c.Run(`
		C: lonely
		S: ... BAD ...
		C: + NOOP
		S: * BAD ...
		C: a NOOP
		S: a OK ...`)
}

func TestLostFramingEndsTheSession(t *testing.T) {
	t.Parallel()
	u := rig.NewSplitUser(t)
	_, c := u.Start(t)
	c.Send("a APPEND INBOX {99999999999999999999+}\r\nb CREATE Smuggled\r\n")
	if rest := c.ReadToEnd(); strings.Contains(rest, "b OK") {
		t.Errorf("got %q", rest)
	}
	if names := u.Home.Login(t, u.Name).Names(`LIST "" Smuggled`); names != nil {
		t.Errorf("the literal was obeyed: %q", names)
	}
}

func TestServeExplainsAnErrorInTheFile(t *testing.T) {
	t.Parallel()
	const good = `listen:
  - address: "127.0.0.1:0"
cluster:
  backends:
    one: {address: "127.0.0.1:1", tls: none}
  routes:
    default: one
`
	for name, c := range map[string]struct{ old, mistake, want string }{
		"unknown key":     {"  routes:", "  ruotes:", "...6...ruotes...routes..."},
		"bad value":       {"tls: none", "tls: maybe", "...5...tls...starttls..."},
		"missing backend": {"default: one", "default: two", "...7...default...two..."},
	} {
		t.Run(name, func(t *testing.T) {
			file := lab.WriteFile(t, lab.Dir(t), "bad.yaml", strings.Replace(good, c.old, c.mistake, 1))
			if result := lab.Try(t, lab.Imapproxy(t, "serve", "--config", file)); result.Code != 1 || !lab.Match("...bad.yaml"+c.want, result.Stderr) {
				t.Errorf("got %+v, want %s", result, c.want)
			}
		})
	}
}

func TestABadValueInConsulAffectsOnlyItsEntry(t *testing.T) {
	t.Parallel()
	u, consul := rig.NewSplitUser(t), lab.StartConsul(t, lab.ConsulOptions{})
	proxy := lab.StartProxy(t, u.Cluster.Store(t, consul))
	c, message := proxy.Login(t, u.Name), lab.NewMessage("still here")
	c.Create("Fresh")
	c.Append("Archive", message)

	routes := "imapproxy/routes/user/" + u.Name
	consul.Put(t, routes+"/Archive", "{backends: [")
	consul.Put(t, routes+"/Fresh", "{mode: sideways}")
	lab.WaitUntil(t, "both to be counted", func() bool { return proxy.Metric(t, "imapproxy_table_bad_entries_total") >= 2 })
	proxy.AwaitLog(t, u.Name+"/Fresh")

	// One keeps its last good value. The other never had one, and must not fall through to home.
	lab.WaitUntil(t, "Fresh to be unavailable", func() bool { return lab.Match("[UNAVAILABLE]...", c.Do("EXAMINE Fresh").Text) })
	c.ExpectMessages("Archive", message)
	c.OK("SELECT INBOX")

	consul.Put(t, routes+"/Fresh", "home")
	lab.WaitUntil(t, "Fresh to be mended", func() bool { return c.Do("EXAMINE Fresh").Status == "OK" })
}
