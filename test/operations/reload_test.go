package operations

import (
	"bufio"
	"encoding/json"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// hangUp sends SIGHUP, and waits for the outcome to be logged once more.
func hangUp(t *testing.T, p *lab.Proxy, outcome string) {
	t.Helper()
	before := strings.Count(p.Log(), outcome)
	p.Signal(t, syscall.SIGHUP)
	lab.WaitUntil(t, outcome, func() bool { return strings.Count(p.Log(), outcome) > before })
}

func TestReloadChangesRoutesUnderARunningSession(t *testing.T) {
	t.Parallel()
	archive, user := lab.Shared(t, lab.Dovecot2), lab.NewUser(t)
	cluster := rig.NewSingleBackendCluster(lab.Shared(t, lab.Dovecot1))
	p := lab.StartProxy(t, cluster.YAML())
	c := p.Login(t, user)

	cluster.Backends["archive"], cluster.Routes["user/"+user+"/Archive"] = archive.Entry(), "archive"
	p.Rewrite(t, cluster.YAML())
	hangUp(t, p, "configuration reloaded")
	rig.ExpectAppendReaches(t, c, archive, "Archive")
}

func TestReloadAddsChangesAndRemovesListeners(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	secured := rig.FormatTLSConfig(ca.Issue(t)) + rig.OneDovecot(t)
	p := lab.StartProxy(t, rig.OneDovecot(t))

	for range 2 { // An address that was given up can be taken again.
		p.Rewrite(t, secured)
		hangUp(t, p, "configuration reloaded")
		lab.Dial(t, p.Addr).StartTLS(ca.Client())
		c := lab.DialTLS(t, p.AddrOf("imaps"), ca.Client())
		c.Login(lab.NewUser(t), lab.Password)

		p.Rewrite(t, rig.OneDovecot(t))
		hangUp(t, p, "configuration reloaded")
		if lab.IsListening(p.AddrOf("imaps")) {
			t.Error("a listener that was removed still takes connections")
		}
		if greeting := lab.Dial(t, p.Addr).Greeting; strings.Contains(greeting, "STARTTLS") {
			t.Errorf("STARTTLS is offered without a certificate: %s", greeting)
		}
		c.OK("SELECT INBOX")
	}
	if strings.Contains(p.Log(), `"level":"error"`) {
		t.Error("an error was logged")
	}
}

func TestBadReloadChangesNothing(t *testing.T) {
	t.Parallel()
	home, other := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2)
	p := lab.StartProxy(t, rig.NewSingleBackendCluster(home).YAML())
	const listen = `listen: [{address: "${extra}"}`

	for cause, mistake := range map[string]string{
		"lisen":                  listen + "]\nlisen: []\n",
		"absent.pem":             listen + "]\ntls: {certificates: [{cert: absent.pem, key: absent.key}]}\n",
		"address already in use": listen + `, {address: "` + home.Addr + `"}]` + "\n",
	} {
		p.Rewrite(t, mistake+rig.NewSingleBackendCluster(other).YAML())
		hangUp(t, p, "keeping the old configuration")
		if !strings.Contains(p.Log(), cause) {
			t.Errorf("the log does not mention %q", cause)
		}
		if lab.IsListening(p.AddrOf("extra")) {
			t.Errorf("%s: a listener of the refused configuration is open", cause)
		}
		rig.ExpectAppendReaches(t, p.Login(t, lab.NewUser(t)), home, "Kept")
	}
	if p.Metric(t, "imapproxy_config_reload_failed") != 1 {
		t.Error("the metric does not show the failure")
	}

	p.Rewrite(t, listen+"]\n"+rig.NewSingleBackendCluster(other).YAML())
	hangUp(t, p, "configuration reloaded")
	if p.Metric(t, "imapproxy_config_reload_failed") != 0 || !lab.IsListening(p.AddrOf("extra")) {
		t.Error("the mended configuration is not in force")
	}
}

func TestReloadRereadsTheTokenAndTheLogLevel(t *testing.T) {
	t.Parallel()
	p := rig.StartProxyWithAPI(t, rig.OneDovecot(t))
	lab.WriteFile(t, p.Dir, "admin.token", "rotated-token\n")
	p.Rewrite(t, rig.AdminSection+"log: {level: trace}\n"+rig.OneDovecot(t))
	hangUp(t, p, "configuration reloaded")

	for token, want := range map[string]int{rig.AdminToken: http.StatusUnauthorized, "rotated-token": http.StatusOK} {
		if status, _ := rig.CallAPI(t, p, http.MethodGet, "status", "Bearer "+token); status != want {
			t.Errorf("%s got %d, want %d", token, status, want)
		}
	}
	p.Login(t, lab.NewUser(t)).OK("NOOP")
	p.AwaitLog(t, `"level":"trace"`)
	p.Stop(t)
	for line := range strings.Lines(p.Log()) {
		if !json.Valid([]byte(line)) || strings.Contains(line, rig.AdminToken) || strings.Contains(line, "rotated-token") {
			t.Errorf("this line is not JSON, or holds a token: %s", line)
		}
	}
}

func TestReloadSwitchesBetweenTheFileAndConsul(t *testing.T) {
	t.Parallel()
	inFile, inConsul := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2)
	p := rig.StartProxyWithAPI(t, rig.NewSingleBackendCluster(inFile).YAML())
	consul := lab.StartConsul(t, lab.ConsulOptions{})
	section := rig.NewSingleBackendCluster(inConsul).Store(t, consul)

	for _, unusable := range []string{
		strings.Replace(section, consul.Addr, lab.FreeAddr(t), 1),
		strings.Replace(section, "prefix: imapproxy", "prefix: empty", 1),
		section + "state_dir: admin.token/state\n",
	} {
		p.Rewrite(t, rig.AdminSection+unusable)
		hangUp(t, p, "keeping the old configuration")
	}

	p.Rewrite(t, rig.AdminSection+section)
	hangUp(t, p, "configuration reloaded")
	lab.WaitUntil(t, "Consul's table", func() bool { return rig.GetAPI[apiBackends](t, p, "backends").Backends[0].Address == inConsul.Addr })
	rig.ExpectAppendReaches(t, p.Login(t, lab.NewUser(t)), inConsul, "There")

	p.Rewrite(t, rig.AdminSection+rig.NewSingleBackendCluster(inFile).YAML())
	hangUp(t, p, "configuration reloaded")
	rig.ExpectAppendReaches(t, p.Login(t, lab.NewUser(t)), inFile, "Back")
	if keys := consul.API(t, http.MethodGet, "/v1/kv/imapproxy/?keys", ""); strings.Contains(keys, "proxies/") {
		t.Errorf("the proxy is still registered, and would block live moves: %s", keys)
	}
}

// fillAdminPort takes every connection that the admin port allows, and keeps them open.
func fillAdminPort(t *testing.T, p *lab.Proxy) {
	t.Helper()
	const allowed = 256
	for range allowed {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", p.Admin)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		if _, err = conn.Write([]byte("GET /healthz HTTP/1.1\r\nHost: proxy\r\n\r\n")); err == nil {
			_, err = bufio.NewReader(conn).ReadString('\n')
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestAFullAdminPortHoldsUpNeitherReloadNorStop(t *testing.T) {
	t.Parallel()
	p := lab.StartProxy(t, rig.OneDovecot(t))
	fillAdminPort(t, p)
	hangUp(t, p, "configuration reloaded")
	p.Login(t, lab.NewUser(t))

	p = lab.StartProxy(t, rig.OneDovecot(t))
	fillAdminPort(t, p)
	p.Stop(t)
}
