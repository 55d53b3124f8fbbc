package check

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestBackendSetMergesEndpointsIntoTheEntry(t *testing.T) {
	t.Parallel()
	consul := lab.StartConsul(t, lab.ConsulOptions{})
	o := rig.NewOperator(t, fmt.Sprintf("consul: {address: %q}", consul.Addr))
	expectKeys := func(expected string) {
		t.Helper()
		_, keys, _ := strings.Cut(consul.CLI(t, "kv", "get", "-recurse", "imapproxy/"), "\n") // The generation comes first.
		if got := strings.TrimSpace(keys); got != expected {
			t.Errorf("Consul holds\n%s\nexpected\n%s", got, expected)
		}
	}
	consul.Put(t, "imapproxy/backends/one", `{address: one.invalid, lmtp: {address: "one.invalid:24"}}`)
	consul.Put(t, "imapproxy/endpoints/one", `{"lmtp": {"address": "overridden.invalid"}, "pop3": {"address": "one.invalid:110"}, "weight": 3}`)
	o.Expect("backend set one --control doveadm --control-url https://one.invalid:8080 --lmtp-tls none", 0, "Changed...")
	expectKeys(`imapproxy/backends/one:{"address":"one.invalid","control":{"credentials":"doveadm","url":"https://one.invalid:8080"},` +
		`"lmtp":{"address":"one.invalid:24","tls":"none"},"pop3":{"address":"one.invalid:110"},"weight":3}`)

	o.Expect("backend set one --sieve-tls none", 1, "...sieve: needs an address")
	o.Expect("backend set one --control-url https://doveadm:hunter2@one.invalid", 1, "...control: url: may hold no login, query or fragment; the login belongs under credentials")
	o.Expect("backend set one --control= --lmtp= --pop3=", 0, "Changed...")
	expectKeys(`imapproxy/backends/one:{"address":"one.invalid","weight":3}`)
	consul.Put(t, "imapproxy/endpoints/one", `{"sieve": {"address": "one.invalid"}}`)
	o.Expect("backend delete one", 0, "Deleted...")
	expectKeys("")
}

func TestProxyNeedsOnlyTheSecretsOfMasters(t *testing.T) {
	t.Parallel()
	const credentials = "credentials: {cluster: {user: proxy, password_file: master.secret}, cyrus: {user: cyrus, password_file: absent}}\n"
	server := lab.Shared(t, lab.CyrusAlt)
	cluster := lab.Cluster{Backends: map[string]string{"home": server.Entry("master: cluster", server.Control())}, Routes: map[string]string{"default": "home"}}
	for _, section := range []string{cluster.YAML(), cluster.Store(t, lab.StartConsul(t, lab.ConsulOptions{}))} {
		proxy := lab.StartProxy(t, credentials+section)
		proxy.Login(t, lab.NewUser(t))

		if err := os.Remove(filepath.Join(proxy.Dir, "master.secret")); err != nil {
			t.Fatal(err)
		}
		proxy.Signal(t, syscall.SIGHUP)
		proxy.AwaitLog(t, "keeping the old configuration")
		proxy.Stop(t)
		if got := lab.Try(t, lab.Imapproxy(t, "serve", "--config", proxy.Config)); got.Code != 1 || !strings.Contains(got.Stderr, "master.secret") {
			t.Errorf("without its master's secret, serve exits with %d:\n%s", got.Code, got.Stderr)
		}
	}
}
