package sieve

import (
	"fmt"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func (c client) expectScript(name, text string) {
	c.t.Helper()
	c.expect(fmt.Sprintf("GETSCRIPT %q", name), fmt.Sprintf("{%d}\r\n%s\nOK...", len(text), text))
}

func TestScriptsNameMailboxesAsListShowsThem(t *testing.T) {
	t.Parallel()
	for _, kind := range []lab.Kind{lab.DovecotEndpoints1, lab.CyrusEndpoints} {
		server, user := lab.Shared(t, kind), lab.NewUser(t)
		server.Login(t, user).OK("SELECT INBOX")
		cluster := lab.Cluster{Settings: "{namespaces: {style: classic, delimiter: .}}", Backends: map[string]string{"home": server.Entry(server.Fields())}, Routes: map[string]string{"default": "home"}}
		p := lab.StartProxy(t, cluster.YAML()+rig.AllProtocols)
		reader, mx, mailbox := p.Login(t, user), rig.DialLMTP(t, p.AddrOf("lmtp")), "INBOX.Bills.Beh&APY-rden"
		reader.Create(mailbox)
		var bodies []string
		for _, script := range []string{filingInto(mailbox), filingInto("INBOX.Bills.Behörden"), `require ["fileinto", "variables"]; set "f" "` + mailbox + `"; fileinto "${f}";`} {
			rig.ActivateScript(t, p.AddrOf("sieve"), user, script)
			login(t, p.AddrOf("sieve"), user).expectScript("main", script)
			bodies = append(bodies, lab.NewMessage("filed").Body)
			rig.Deliver(t, mx, bodies[len(bodies)-1], user)
		}
		rig.ExpectDelivered(t, reader, mailbox, bodies...)
		login(t, p.AddrOf("sieve"), user).expect(putScript("computed", `require ["fileinto", "variables"]; set "f" "a.b"; fileinto "INBOX.${f}";`), "NO ...computed mailbox name...")
	}
}

func TestAScriptThatCouldNotReachItsMailboxIsRefused(t *testing.T) {
	t.Parallel()
	home, user := lab.Shared(t, lab.DovecotEndpoints1), lab.NewUser(t)
	cluster := lab.Cluster{
		Backends: map[string]string{"home": home.Entry(home.Fields()), "side": rig.WithEndpoints(lab.Shared(t, lab.DovecotEndpoints2))},
		Routes:   map[string]string{"default": "home", "user/" + user + "/Archive": "side"},
	}
	c := login(t, lab.StartProxy(t, cluster.YAML()+rig.AllProtocols).AddrOf("sieve"), user)
	c.expect(putScript("main", filingInto("Work")), "OK...")
	c.expect(putScript("main", filingInto("Archive")), "NO ...on another server...")
}
