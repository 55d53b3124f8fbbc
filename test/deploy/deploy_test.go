package deploy

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	consulstore "github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// shipped returns a file of deploy/, with this test's places for the real ones.
func shipped(t *testing.T, path string, replacements ...string) string {
	t.Helper()
	text := rig.ReadFile(t, "../../deploy/"+path)
	for i := 0; i < len(replacements); i += 2 {
		if !strings.Contains(text, replacements[i]) {
			t.Fatalf("%s no longer holds %q", path, replacements[i])
		}
	}
	return strings.NewReplacer(replacements...).Replace(text)
}

// With the shipped policies, and the configuration that the manifests mount.
func TestKubernetesConfigurationRunsUnderTheConsulPolicies(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	ca := lab.NewCA(t)
	home, consul := lab.Shared(t, lab.Dovecot1), lab.StartConsul(t, lab.ConsulOptions{ACL: true, CA: ca})
	proxyToken, operatorToken := consul.NewToken(t, shipped(t, "consul/proxy.hcl")), consul.NewToken(t, shipped(t, "consul/operator.hcl"))
	consul.API(t, http.MethodPut, "/v1/catalog/register",
		`{"Node": "mail", "Address": "127.0.0.1", "Service": {"Service": "imap", "Port": `+lab.Port(home.Addr)+`}}`)
	write := func(token, key, value string) int {
		cmd := exec.Command(lab.RequireProgram(t, "curl"), "--silent", "--fail", "--noproxy", "*", "--cacert", ca.File, "--request", "PUT", "--oauth2-bearer", token, "--data", value, consul.URL()+"/v1/kv/"+key)
		return lab.Try(t, cmd).Code
	}
	if write(operatorToken, "imapproxy/backends/mail1", "{service: imap, tls: none}")+write(operatorToken, "imapproxy/routes/default", "mail1") != 0 {
		t.Fatal("the operator cannot write the table")
	}
	if write(proxyToken, "imapproxy/routes/default", "other") == 0 || write(operatorToken, "elsewhere", "x") == 0 {
		t.Error("a policy allows more than it should")
	}

	certificate := ca.Issue(t)
	p := lab.StartProxyWith(t, lab.ProxyOptions{
		Config: shipped(t, "kubernetes/imapproxy.yaml", ":1143", "${imap}", ":1993", "${imaps}", ":9143", "${admin}",
			"consul-server.consul.svc:8501", consul.Addr),
		Files: map[string]string{
			"tls/tls.crt": rig.ReadFile(t, certificate.CertFile), "tls/tls.key": rig.ReadFile(t, certificate.KeyFile),
			"secrets/consul-ca.pem": rig.ReadFile(t, ca.File), "secrets/consul.token": proxyToken,
		},
	})
	c := lab.DialTLS(t, p.AddrOf("imaps"), ca.Client())
	c.Login(lab.NewUser(t), lab.Password)
	rig.ExpectAppendReaches(t, c, home, "Reached")

	operator := consulstore.Options{Address: consul.Addr, Token: operatorToken}
	operator.TLS.CAFile = ca.File
	if confirmed := rig.HoldSubtreeWith(t, operator, "user/moved"); fmt.Sprint(confirmed) != fmt.Sprint([]int{p.PID()}) {
		t.Errorf("processes %v confirmed a hold, want %d", confirmed, p.PID())
	}
	if errors := p.Metric(t, "imapproxy_consul_errors_total"); errors != 0 {
		t.Errorf("%v requests to Consul failed", errors)
	}
}

// Everything that compose.yaml starts but Prometheus, as plain processes.
func TestComposeClusterServesItsRoutes(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	consul, dir := lab.StartConsul(t, lab.ConsulOptions{}), lab.Dir(t)
	mail1, mail2 := startComposeDovecot(t), startComposeDovecot(t)
	script := exec.Command("sh", lab.WriteFile(t, dir, "routes.sh", shipped(t, "compose/routes.sh", "mail1:143", mail1, "mail2:143", mail2)))
	script.Env = append(consul.Env(), "PATH="+filepath.Dir(lab.ConsulBinary(t)))
	lab.Run(t, script)
	p := lab.StartProxyWith(t, lab.ProxyOptions{
		Config: shipped(t, "compose/proxy/imapproxy.yaml", ":1143", "${imap}", ":9143", "${admin}", "consul:8500", consul.Addr),
		Files:  map[string]string{"admin.token": shipped(t, "compose/proxy/admin.token"), "master.secret": shipped(t, "compose/proxy/master.secret")},
	})

	c, direct, message := p.Login(t, "alice"), lab.Dial(t, mail2), lab.NewMessage("composed")
	c.Create("Archive")
	c.Append("Archive", message)
	direct.Login("alice", lab.Password)
	direct.ExpectMessages("Archive", message)
}

func startComposeDovecot(t *testing.T) (addr string) {
	t.Helper()
	binary := lab.RequireProgram(t, "dovecot")
	if os.Geteuid() != 0 {
		lab.SkipMissing(t, "Dovecot needs root")
	}
	dir, addr := lab.Dir(t), lab.FreeAddr(t)
	lab.Run(t, exec.Command("install", "-d", "-o", "nobody", dir+"/mail"))
	for _, name := range []string{"masters", "users"} {
		lab.WriteFile(t, dir, name, shipped(t, "compose/dovecot/"+name))
	}
	config := shipped(t, "compose/dovecot/dovecot.conf", "/etc/dovecot", dir, "/srv/mail", dir+"/mail", "listen = *", "listen = 127.0.0.1") +
		fmt.Sprintf("base_dir = %[1]s/run\nstate_dir = %[1]s/state\nservice imap-login {\ninet_listener imap {\nport = %s\n}\n}\n", dir, lab.Port(addr))
	lab.Start(t, exec.Command(binary, "-F", "-c", lab.WriteFile(t, dir, "dovecot.conf", config)))
	lab.WaitUntil(t, "Dovecot", func() bool { return lab.IsListening(addr) })
	return addr
}

func TestPackagedConfigurationStarts(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	consul, files := lab.StartConsul(t, lab.ConsulOptions{ACL: true, CA: ca}), rig.AdminFiles()
	rig.NewSingleBackendCluster(lab.Shared(t, lab.Dovecot1)).Store(t, consul)
	files["consul.token"] = consul.NewToken(t, shipped(t, "consul/proxy.hcl"))
	p := lab.StartProxyWith(t, lab.ProxyOptions{
		Config: shipped(t, "systemd/imapproxy.yaml", `":143"`, `"${imap}"`, "127.0.0.1:9143", "${admin}", "127.0.0.1:8501", consul.Addr,
			"/etc/consul.d/consul-agent-ca.pem", ca.File, "/var/lib/imapproxy", "state"),
		Files: files,
	})
	p.Login(t, lab.NewUser(t)).OK("SELECT INBOX")
}
