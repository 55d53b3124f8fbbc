package sieve

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestAMoveCarriesTheScriptsAndWhichIsActive(t *testing.T) {
	for _, pair := range [][2]lab.Kind{
		{lab.DovecotEndpoints1, lab.CyrusEndpoints}, {lab.CyrusEndpoints, lab.DovecotEndpoints1}, {lab.DovecotEndpoints1, lab.DovecotEndpoints2},
	} {
		t.Run(string(pair[0]+" to "+pair[1]), func(t *testing.T) {
			t.Parallel()
			to := lab.Shared(t, pair[1])
			c := rig.NewLiveClusterWithEndpoints(t, lab.Shared(t, pair[0]), to)
			p := c.StartProxy("proxy", rig.AllProtocols)
			p.Login(t, c.User).Create("Work")
			session := login(t, p.AddrOf("sieve"), c.User)
			session.expect(putScript("main", filingInto("Work")), "OK...")
			session.expect(putScript("spare", "keep;\r\n"), "OK...")
			session.expect(`SETACTIVE "main"`, "OK...")

			c.Move("", 0, "Would move...", "--dry-run")
			login(t, to.Sieve, c.User).expect("LISTSCRIPTS", "OK...")
			c.Move("", 0, "Moved...")
			if last := session.ReadToEnd(); !strings.HasPrefix(last, "BYE (TRYLATER)") {
				t.Errorf("the open session got %q", last)
			}
			login(t, to.Sieve, c.User).expect(`GETSCRIPT "spare"`, "...keep;...OK...")
			body := lab.NewMessage("filtered").Body
			rig.Deliver(t, rig.DialLMTP(t, p.AddrOf("lmtp")), body, c.User)
			rig.ExpectDelivered(t, to.Login(t, c.User), "Work", body)
		})
	}
}

func TestARejectedScriptIsNamedAndAnActiveOneStopsTheMove(t *testing.T) {
	t.Parallel()
	from, to := lab.Shared(t, lab.DovecotEndpoints1), lab.Shared(t, lab.CyrusEndpoints)
	c := rig.NewLiveClusterWithEndpoints(t, from, to)
	session := login(t, from.Sieve, c.User)
	session.expect(putScript("modern", "require [\"mime\", \"foreverypart\"];\r\nforeverypart { keep; }\r\n"), "OK...")
	session.expect(putScript("plain", "keep;\r\n"), "OK...")
	session.expect(`SETACTIVE "modern"`, "OK...")
	c.Move("", 1, `...--accept-loss sieve ...new refuses the Sieve script "modern"...`, "--dry-run")
	c.Move("", 1, `...--accept-loss sieve ...new refuses the Sieve script "modern"...`)
	session.expect(putScript("plain", "require \"include\";\r\ninclude :personal \"modern\";\r\n"), "OK...")
	session.expect(`SETACTIVE "plain"`, "OK...")
	c.Move("", 1, `...--accept-loss sieve ...new refuses the Sieve script "modern"...`)
	session.expect(putScript("plain", "keep;\r\n"), "OK...")
	c.ExpectRoute("old")
	c.Move("", 0, `Moved ...new refuses the Sieve script "modern"...Switched...`, "--accept-loss=sieve")
	login(t, to.Sieve, c.User).expect("LISTSCRIPTS", "\"plain\" ACTIVE\nOK...")
}

func TestAMoveTranslatesMailboxNamesInBothDirections(t *testing.T) {
	t.Parallel()
	cyrus := lab.Shared(t, lab.CyrusEndpoints)
	c := rig.NewLiveClusterWithEndpoints(t, cyrus, lab.Shared(t, lab.DovecotEndpoints1))
	p, shared := c.StartProxy("proxy", rig.AllProtocols), cyrus.CreateShared(t, c.User)
	p.Login(t, c.User).Create("Beh&APY-rden")
	script := filingInto("Beh&APY-rden") + `fileinto "` + shared + `";`
	rig.ActivateScript(t, cyrus.Sieve, c.User, script)
	var bodies []string
	for _, backend := range []string{"new", "old"} {
		c.Expect("move user/"+c.User+" "+backend, 0, "Moved ...")
		login(t, p.AddrOf("sieve"), c.User).expectScript("main", script)
		bodies = append(bodies, lab.NewMessage("filed").Body)
		rig.Deliver(t, rig.DialLMTP(t, p.AddrOf("lmtp")), bodies[len(bodies)-1], c.User)
		for _, mailbox := range []string{"Beh&APY-rden", shared} {
			rig.ExpectDelivered(t, p.Login(t, c.User), mailbox, bodies...)
		}
	}
	rig.ActivateScript(t, cyrus.Sieve, c.User, `require ["fileinto", "variables"]; set "f" "Beh&APY-rden"; fileinto "Old/${f}";`)
	c.Move("", 1, `...the Sieve script "main" would not work on new: the computed mailbox name "Old/${f}"...`)
	c.ExpectRoute("old")
}

func TestRelocationLeavesTheCopiesOfMovesAlone(t *testing.T) {
	t.Parallel()
	home := lab.Shared(t, lab.DovecotEndpoints1)
	c := rig.NewLiveClusterWithEndpoints(t, home, lab.Shared(t, lab.DovecotEndpoints2))
	p, name := c.StartProxy("proxy", rig.AllProtocols), "user/"+c.User+"/Lists"
	mx := rig.DialLMTP(t, p.AddrOf("lmtp"))
	deliver := func(mx *lab.Client, subject string) string {
		body := lab.NewMessage(subject).Body
		rig.Deliver(t, mx, body, c.User)
		return body
	}
	p.Login(t, c.User).Create("Lists")
	rig.ActivateScript(t, home.Sieve, c.User, filingInto("Lists"))
	expunged := deliver(mx, "expunged")
	c.Move(name, 0, "Moved ...")
	user := p.Login(t, c.User)
	user.OK("SELECT Lists")
	user.OK(`STORE 1 +FLAGS (\Deleted)`)
	user.OK("CLOSE")

	bodies := []string{deliver(rig.DialLMTP(t, home.LMTP), "backlog"), deliver(mx, "relocated")}
	rig.ExpectDelivered(t, user, "Lists", bodies...)
	rig.ExpectDelivered(t, home.Login(t, c.User), "Lists", expunged)
	c.Expect("audit user/"+c.User, 0, "...")

	bodies = append(bodies, deliver(rig.DialLMTP(t, home.LMTP), "repaired"))
	c.Expect("audit user/"+c.User, 1, "..."+name+"...")
	c.Expect("audit --repair user/"+c.User, 0, "Copied the mail of "+name+"...")
	bodies = append(bodies, deliver(mx, "after the repair"))
	rig.ExpectDelivered(t, user, "Lists", bodies...)

	// A move back that fails before its switch leaves its copies in the staging mailbox.
	c.Put("proxies/slow/host-1", "{}")
	c.Expect("move "+name+" old --confirm-timeout=100ms", 1, "...The route is unchanged...")
	c.Remove("proxies/slow")
	bodies = append(bodies, deliver(mx, "during the move"))
	rig.ExpectDelivered(t, user, "Lists", bodies...)
	c.Expect("move "+name+" old", 0, "Moved ...")
	moved := p.Login(t, c.User).Messages("Lists") // Without control, their order may change.
	for _, body := range bodies {
		if len(moved) != len(bodies) || !slices.ContainsFunc(moved, func(m lab.Message) bool { return strings.HasSuffix(m.Body, body) }) {
			t.Fatalf("Lists has %v, expected %q", moved, bodies)
		}
	}
}

func TestTheFormerHomeRunsNoScript(t *testing.T) {
	t.Parallel()
	former := lab.Shared(t, lab.DovecotEndpoints1)
	c := rig.NewLiveClusterWithEndpoints(t, former, lab.Shared(t, lab.DovecotEndpoints2))
	c.Put("routes/user/"+c.User+"/Archive", "old")
	p := c.StartProxy("proxy", rig.AllProtocols)
	p.Login(t, c.User).Create("Archive", "Work")
	rig.ActivateScript(t, former.Sieve, c.User, filingInto("Work"))
	c.Move("", 0, "Moved ...", "--accept-loss=uidls")
	login(t, p.AddrOf("sieve"), c.User).expect(`SETACTIVE ""`, "OK...")
	body := lab.NewMessage("detail").Body
	rig.Deliver(t, rig.DialLMTP(t, p.AddrOf("lmtp")), body, c.User+"+Archive")
	rig.ExpectDelivered(t, p.Login(t, c.User), "Archive", body)
}

func TestRepairDrainsStagingMailboxesWithoutConsul(t *testing.T) {
	t.Parallel()
	home, side, user := lab.Shared(t, lab.DovecotEndpoints1), lab.Shared(t, lab.DovecotEndpoints2), lab.NewUser(t)
	shared := side.CreateShared(t, user)
	cluster := lab.Cluster{
		Backends: map[string]string{"home": rig.WithEndpoints(home), "side": rig.WithEndpoints(side)},
		Routes:   map[string]string{"default": "home", "shared/" + user: "side", "user/" + user + "/Archive": "side", "user/" + user + "/News": "{backends: [home], mount: Stored}"},
	}
	staged, message := home.Login(t, user), lab.NewMessage("staged")
	destinations := map[string]string{"Archive": "Archive", "News": "News", "imapproxy-outbox/shared/" + user: "Shared Folders/" + strings.TrimPrefix(shared, "shared/")}
	for name := range destinations {
		staged.Create(name)
		staged.Append(name, message)
	}
	operator, metrics := rig.NewOperator(t, cluster.YAML()), filepath.Join(lab.Dir(t), "audit.prom")
	for _, step := range []struct {
		flags              string
		code, mailboxCount int
	}{{"", 1, 3}, {" --repair", 0, 0}, {" --repair", 0, 0}} {
		operator.Expect("audit user/"+user+" --metrics-file "+metrics+step.flags, step.code, "...")
		if text := rig.ReadFile(t, metrics); !strings.Contains(text, fmt.Sprintf(`imapproxy_audit_unreachable_mailboxes{backend="home"} %d`, step.mailboxCount)) {
			t.Errorf("after audit%s, the metrics are %s", step.flags, text)
		}
	}
	reader := lab.StartProxy(t, cluster.YAML()).Login(t, user)
	for _, name := range destinations {
		reader.ExpectMessages(name, message)
	}
}
