package table

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestShippedPolicyFindsLostManifestAndTokenFileIsReloaded(t *testing.T) {
	t.Parallel()
	consul := lab.StartConsul(t, lab.ConsulOptions{ACL: true})
	c := rig.NewLiveCluster(t, consul, twoDovecots(t))
	newToken := func(policy string) string {
		return consul.NewToken(t, strings.ReplaceAll(rig.ReadFile(t, "../../deploy/consul/"+policy), `"imapproxy/`, `"`+c.User+"/"))
	}
	dir := lab.Dir(t)
	operator := rig.NewOperator(t, c.Section(consul.Addr, "operator", fmt.Sprintf("token_file: %q", lab.WriteFile(t, dir, "operator.token", newToken("operator.hcl")))))
	operator.Expect("route import --yes "+lab.WriteFile(t, dir, "map.csv", "user/"+c.User+",new\n"), 0, "Imported ...")
	oldToken := newToken("proxy.hcl")
	env := []string{"CONSUL_HTTP_TOKEN_FILE=" + lab.WriteFile(t, dir, "proxy.token", oldToken)}
	running := lab.StartProxyWith(t, lab.ProxyOptions{Config: c.Section(consul.Addr, "running"), Env: env})

	lab.WriteFile(t, dir, "proxy.token", newToken("proxy.hcl"))
	running.Signal(t, syscall.SIGHUP)
	running.AwaitLog(t, "configuration reloaded")
	for _, token := range rig.FromJSON[[]struct{ AccessorID, SecretID string }](t, consul.API(t, "GET", "/v1/acl/tokens", "")) {
		if token.SecretID == oldToken {
			consul.API(t, "DELETE", "/v1/acl/token/"+token.AccessorID, "")
			oldToken = ""
		}
	}
	if oldToken != "" {
		t.Fatal("the old token was not deleted")
	}

	c.Remove("manifest")
	fresh := lab.StartProxyWith(t, lab.ProxyOptions{Config: c.Section(consul.Addr, "fresh"), Env: env})
	c.Put("routes/user/alice", "new")
	for _, p := range []*lab.Proxy{running, fresh} {
		lab.WaitUntil(t, "table_damaged", func() bool { return p.Metric(t, "imapproxy_table_damaged") == 1 })
	}
	running.AwaitLog(t, `"route":"user/alice"`)
}

func TestImportBacksOffUnderRPCRateLimit(t *testing.T) {
	lab.Slow(t)
	t.Parallel()
	agent, _ := lab.StartConsulCluster(t, lab.ConsulOptions{Extra: "limits { rpc_rate = 20, rpc_max_burst = 5 }"})
	relay := lab.StartRelay(t, agent.Addr)
	operator := rig.NewOperator(t, fmt.Sprintf("consul: {address: %q}\n", relay.Addr))
	var routes strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&routes, "user/u%d,mail1\n", i)
	}
	operator.Expect("backend set mail1 "+lab.FreeAddr(t), 0, "...")
	operator.Expect("route import --yes "+lab.WriteFile(t, operator.Dir, "map.csv", routes.String()), 0, "Imported 1...000 routes...")
	operator.Expect("route get user/u999", 0, "...mail1...")
	if !strings.Contains(relay.Traffic(lab.ToClient), "429 Too Many Requests") {
		t.Error("Consul has never answered 429")
	}
}
