package guides

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// One server stands for the three, beside one client agent.
func TestSettingUpConsul(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	api, serverAPI, gossip, imap, ca := lab.FreeAddr(t), lab.FreeAddr(t), lab.FreeAddr(t), lab.FreeAddr(t), lab.NewCA(t)
	mail1 := lab.StartDovecot(t, lab.DovecotOptions{Certificate: ca.Issue(t)})
	shell := rig.NewShell(t, api)
	shell.Env = append(shell.Env, "SSL_CERT_FILE="+ca.File)
	page := guide(t, "consul").With("/etc/consul.d", shell.Dir, "/etc/imapproxy/", "", "/var/lib/imapproxy", "state",
		"/usr/share/doc/imapproxy-router", lab.Root(), "8501", lab.Port(api), `":143"`, `"`+imap+`"`, "mail1.example.org:143", mail1.Addr,
		"10.0.0.11", "127.0.0.1", `"consul1.example.org", "consul2.example.org", "consul3.example.org"`, `"`+gossip+`"`,
		"bootstrap_expect = 3", "bootstrap_expect = 1", "$(hostname)", "client")
	shell.RunPage(page.Under("2. Make the keys"))

	for _, name := range []string{"consul.hcl", "server.hcl", "client.hcl"} {
		lab.WriteFile(t, shell.Dir, name, page.File(filepath.Join(shell.Dir, name)))
	}
	agent := func(role, https, serf string) *lab.Process {
		return shell.Start(fmt.Sprintf(`exec consul agent -config-file consul.hcl -config-file gossip.hcl -config-file %[1]s.hcl -node %[1]s -data-dir %[1]s `+
			`-hcl 'disable_update_check = true, performance { raft_multiplier = 1 }, `+
			`ports { https = %s, serf_lan = %s, server = %s, serf_wan = -1, dns = -1, grpc_tls = -1 }'`, role, lab.Port(https), lab.Port(serf), lab.Port(lab.FreeAddr(t))))
	}
	server := agent("server", serverAPI, gossip)
	server.AwaitLog(t, "cluster leadership acquired")
	agent("client", api, lab.FreeAddr(t))
	server.AwaitLog(t, "marking health alive: member=client")
	lab.WaitUntil(t, "the client agent", func() bool { return lab.IsListening(api) })

	// The reader's variables last from one step to the next.
	config := lab.WriteFile(t, shell.Dir, "imapproxy.yaml", page.File("imapproxy.yaml"))
	pointing := page.Under("5. Point the proxy at it")
	pointing.ExpectOutput(shell.Run(page.Under("4. Make the tokens").Script()+pointing.Script()+"export -p >variables", 0))
	later := func(script string, code int) string { return shell.Run("source variables\n"+script, code) }

	shell.Start("exec imapproxy serve --config " + config)
	lab.WaitUntil(t, "the proxy registers", func() bool { return strings.Contains(later("imapproxy proxy list", 0), lab.Port(imap)) })
	lab.WaitUntil(t, "a login", func() bool { return lab.Dial(t, imap).Do("LOGIN alice "+lab.Password).Status == "OK" })

	expectHolds(t, later("imapproxy route set user/bob mail1 --config imapproxy.yaml", 1), "lacks a right")
	expectHolds(t, later("CONSUL_HTTP_TOKEN_FILE= consul kv put imapproxy/routes/default other", 1), "Permission denied")

	mail2 := lab.Shared(t, lab.Dovecot23)
	loginAt(t, imap, "alice").Append("INBOX", lab.NewMessage("moved"))
	lab.WriteFile(t, shell.Dir, "master.secret", lab.MasterPassword)
	later("echo '"+lab.Credentials+"' >>operator.yaml\nimapproxy backend set mail1 --master cluster\n"+
		"imapproxy backend set new --entry '"+mail2.Entry("master: cluster")+"'", 0)
	expectHolds(t, later("imapproxy move user/alice new", 1), "require_registration")
	later(page.Under("6. Allow moves").Script(), 0)
	expectHolds(t, later("imapproxy move user/alice new", 0), "Moved user/alice")
	settings := shell.Run(page.Under("In every new shell").Script()+"imapproxy settings set login.default_domain example.org\nconsul kv get imapproxy/settings", 0)
	expectHolds(t, settings, "require_registration: true\nlogin:")

	later(fmt.Sprintf("consul services register -name imap-mail2 -address 127.0.0.1 -port %s\n", lab.Port(mail1.Addr))+
		page.With("mail2.example.org", "localhost").Under("Backends from services").Script(), 0)
	lab.WaitUntil(t, "the service's address", func() bool {
		return strings.Contains(later("imapproxy check || true", 0), "ok    backend mail2: "+mail1.Addr)
	})
}

func expectHolds(t *testing.T, output, want string) {
	t.Helper()
	if !strings.Contains(output, want) {
		t.Errorf("got %s\nwant %q in it", output, want)
	}
}
