package rig

import (
	"fmt"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
)

// FormatTLSConfig returns the sections for a proxy that has certificates, and implicit TLS on ${imaps}.
func FormatTLSConfig(certificates ...*lab.Certificate) string {
	config := `listen: [{address: "${imap}"}, {address: "${imaps}", tls: implicit}]` + "\ntls:\n  certificates:\n"
	for _, c := range certificates {
		config += fmt.Sprintf("    - {cert: %q, key: %q}\n", c.CertFile, c.KeyFile)
	}
	return config
}

// StartProxyWithAllMetrics returns a proxy in which every metric has a series. It runs
// the given imapproxy binary, and its API takes AdminToken.
func StartProxyWithAllMetrics(t *testing.T, binary string) (*lab.Proxy, *lab.Client) {
	t.Helper()
	user, other := lab.NewUser(t), lab.Shared(t, lab.Dovecot2)
	cluster := NewSingleBackendCluster(lab.Shared(t, lab.Dovecot1))
	cluster.Backends["mail2"] = other.Entry(`public: "mail2.example.org"`)
	cluster.Backends["dead"] = lab.Entry(lab.FreeAddr(t), fmt.Sprintf("lmtp: {address: %q}", lab.FreeAddr(t)), "standby: standby")
	cluster.Backends["standby"] = lab.Entry(lab.FreeAddr(t))
	cluster.Routes["user/"+user+"/Archive"], cluster.Routes["user/"+user+"/Lost"] = "mail2", "dead"
	cluster.Routes["shared/lists"] = "{backends: [mail2], mode: refer}"
	config := AdminSection + "limits: {connections_per_user: 1, failed_login_delay: 0s}\n" + FormatTLSConfig(lab.NewCA(t).Issue(t))
	config = strings.Replace(config, "listen: [", `listen: [{address: "${lmtp}", protocol: lmtp}, `, 1)
	consul := lab.StartConsul(t, lab.ConsulOptions{})
	consul.Put(t, "imapproxy/migrations/dead/plan", `{"format": 1, "to": ["mail1"], "total": 1}`)
	p := lab.StartProxyWith(t, lab.ProxyOptions{Binary: binary, Config: config + cluster.Store(t, consul), Files: AdminFiles()})
	mx := DialLMTP(t, p.AddrOf("lmtp"))
	Deliver(t, mx, lab.NewMessage("deferred").Body, user)
	mx.Run("C: QUIT\nS: 221 ...")
	mx.ReadToEnd()
	lab.WaitUntil(t, "the migration's metrics", func() bool { return p.Metric(t, "imapproxy_migration_users") > 0 })

	c := p.Login(t, user)
	c.Create("Archive")
	c.Append("INBOX", lab.NewMessage("counted"))
	c.OK("SELECT INBOX")
	c.OK("COPY 1 Archive")
	c.Do("SELECT Lost")
	c.Do(`SELECT "Shared Folders/lists"`)
	_, _ = lab.Dial(t, p.Addr).Try("LOGIN " + user + " " + lab.Password)
	return p, c
}
