package table

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const cannotFollow = "cannot follow Consul"

func twoDovecots(t *testing.T) map[string]string {
	return map[string]string{"old": lab.Shared(t, lab.Dovecot1).Addr, "new": lab.Shared(t, lab.Dovecot2).Addr}
}

func TestConsulFailures(t *testing.T) {
	t.Parallel()
	rig.InParallel(t, lab.SharedConsul(t), map[string]func(*testing.T, *lab.Consul){
		"an outage":         servesThroughOutage,
		"a wiped prefix":    servesThroughWipe,
		"none: all agree":   proxiesAgreeOnImport,
		"a hold, restarted": holdSurvivesRestart,
	})
}

func servesThroughOutage(t *testing.T, consul *lab.Consul) {
	c, relay := rig.NewLiveCluster(t, consul, twoDovecots(t)), lab.StartRelay(t, consul.Addr)
	config := c.Section(relay.Addr, "p") + "state_dir: " + lab.Dir(t) + "\n"
	proxy := lab.StartProxy(t, config)
	session := proxy.Login(t, c.User)
	rig.Disconnect(relay)
	proxy.AwaitLog(t, cannotFollow)
	rig.ExpectAppendReaches(t, session, lab.Shared(t, lab.Dovecot1), "Fresh")
	proxy.Login(t, c.User)
	rig.ExpectHTTPStatus(t, proxy, "/readyz", http.StatusOK)
	proxy.Kill()

	stateless := lab.StartProxyWith(t, lab.ProxyOptions{Config: c.Section(relay.Addr, "stateless"), NotReady: true})
	stateless.AwaitLog(t, cannotFollow)
	rig.ExpectHTTPStatus(t, stateless, "/readyz", http.StatusServiceUnavailable)
	session = lab.StartProxy(t, config).Login(t, c.User)
	session.OK("SELECT INBOX")

	c.Put("routes/default", "new")
	relay.Refuse(false)
	rig.ExpectBye(t, session, rig.MovedByeText)
	stateless.AwaitLog(t, `"msg":"ready"`)
	rig.ExpectAppendReaches(t, stateless.Login(t, c.User), lab.Shared(t, lab.Dovecot2), "Fresh")
}

func servesThroughWipe(t *testing.T, consul *lab.Consul) {
	c := rig.NewLiveCluster(t, consul, twoDovecots(t))
	state := "state_dir: " + lab.Dir(t)
	proxy := c.StartProxy("p", state)
	session := proxy.Login(t, c.User)
	c.Remove("")
	proxy.AwaitLog(t, "there are no keys under")
	rig.ExpectAppendReaches(t, session, lab.Shared(t, lab.Dovecot1), "Fresh")
	proxy.Login(t, c.User)
	proxy.Kill()

	session = c.StartProxy("p", state).Login(t, c.User)
	session.OK("SELECT INBOX")
	c.Put("backends/new", lab.Shared(t, lab.Dovecot2).Entry())
	c.Put("routes/default", "new")
	c.Expect("table accept --yes", 0, "...Accepted...")
	rig.ExpectBye(t, session, rig.MovedByeText)
}

func proxiesAgreeOnImport(t *testing.T, consul *lab.Consul) {
	c, stays := rig.NewLiveCluster(t, consul, twoDovecots(t)), lab.NewUser(t)
	c.Put("routes/user/"+stays, "old")
	proxies := []*lab.Proxy{c.StartProxy("one"), c.StartProxy("two")}
	var moved, staying []*lab.Client
	for _, proxy := range proxies {
		moved, staying = append(moved, proxy.Login(t, c.User)), append(staying, proxy.Login(t, stays))
		moved[len(moved)-1].OK("SELECT INBOX")
		staying[len(staying)-1].OK("SELECT INBOX")
	}
	var rows strings.Builder
	for i := range 2000 {
		fmt.Fprintf(&rows, "user/imported%d,new\n", i)
	}
	fmt.Fprintf(&rows, "user/%s,new\nuser/%s,new\n", c.User, stays)
	c.Expect("route import --yes "+lab.WriteFile(t, c.Dir, "routes.csv", rows.String()), 0, "Imported 2002 routes...")
	for i, proxy := range proxies {
		rig.ExpectBye(t, moved[i], rig.MovedByeText)
		staying[i].OK("NOOP") // A written key wins.
		mailbox := fmt.Sprint("Through", i)
		proxy.Login(t, c.User).Create(mailbox)
		lab.Shared(t, lab.Dovecot2).Login(t, c.User).OK("SELECT " + mailbox)
	}
	// An imported user can be moved like any other.
	c.Expect("move user/"+c.User+" old", 0, "Moved ...")
	c.ExpectRoute("old")
}

// A proxy that has confirmed a hold must keep it even if it starts again without Consul.
func holdSurvivesRestart(t *testing.T, consul *lab.Consul) {
	c, relay := rig.NewLiveCluster(t, consul, twoDovecots(t)), lab.StartRelay(t, consul.Addr)
	config := c.Section(relay.Addr, "p") + "limits: {hold_timeout: 100ms}\nstate_dir: " + lab.Dir(t) + "\n"
	proxy := lab.StartProxy(t, config)
	_, finish := c.PauseMove()
	c.AwaitConfirmed(1)
	proxy.Kill()
	rig.Disconnect(relay)
	finish(0)
	proxy = lab.StartProxy(t, config)
	lab.Dial(t, proxy.Addr).Run("C: a LOGIN " + c.User + " pass\nS: a NO [UNAVAILABLE] ...")
	proxy.Login(t, "alice")
}

func TestConsulWithACLsAndTLS(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	consul := lab.StartConsul(t, lab.ConsulOptions{ACL: true, CA: ca})
	c := rig.NewLiveCluster(t, consul, twoDovecots(t))
	section := func(id, token string) string {
		return c.Section(consul.Addr, id, fmt.Sprintf("tls: {ca_file: %q}, token_file: %q", ca.File, lab.WriteFile(t, c.Dir, id+".token", token)))
	}
	rule := func(prefix, policy string) string {
		return fmt.Sprintf("key_prefix %q { policy = %q }\n", c.User+"/"+prefix, policy)
	}
	expectNotReady := func(config, says string) {
		proxy := lab.StartProxyWith(t, lab.ProxyOptions{Config: config, NotReady: true})
		proxy.AwaitLog(t, says)
		rig.ExpectHTTPStatus(t, proxy, "/readyz", http.StatusServiceUnavailable)
		proxy.Kill()
	}
	c.Operator = rig.NewOperator(t, section("operator", consul.NewToken(t, rule("", "write")+`session_prefix "" { policy = "write" }`))+"state_dir: state\n")
	expectNotReady(section("blind", consul.NewToken(t, `key_prefix "other/" { policy = "read" }`)), "ACL token")
	expectNotReady(c.Section("https://"+consul.Addr, "distrustful"), "certificate")

	token := consul.NewToken(t, rule("", "read")+rule("proxies/", "write"))
	proxy := lab.StartProxy(t, section("full", token))
	readerConfig := section("reader", consul.NewToken(t, rule("", "read"))) + "state_dir: " + lab.Dir(t) + "\n"
	reader := lab.StartProxy(t, readerConfig)
	session := reader.Login(t, c.User)

	// No move could wait for the reader, so either moves or the reader must give way.
	c.Move("", 1, "...settings set require_registration true...", "--dry-run")
	c.Move("", 1, "...settings set require_registration true...")
	c.Put("settings", "{require_registration: true}")
	rig.ExpectBye(t, session, rig.MovedByeText)
	lab.Dial(t, reader.Addr).Run("C: a LOGIN " + c.User + " pass\nS: a NO [UNAVAILABLE] ...")
	reader.AwaitLog(t, "the ACL token lacks write on")
	rig.ExpectHTTPStatus(t, reader, "/readyz", http.StatusServiceUnavailable)
	reader.Kill()
	expectNotReady(readerConfig, "the ACL token lacks write on")
	c.Move("", 0, "Moved ...Proxies that have confirmed: 1...")
	proxy.Login(t, c.User) // It waits out the hold, which a proxy that is cut off too soon would rightly keep.

	// A token that loses its rights sees no keys, which must not pass for an empty table.
	for _, known := range rig.FromJSON[[]struct{ AccessorID, SecretID string }](t, consul.API(t, "GET", "/v1/acl/tokens", "")) {
		if known.SecretID == token {
			consul.API(t, "PUT", "/v1/acl/token/"+known.AccessorID, `{"Policies": []}`)
		}
	}
	c.Put("routes/user/alice", "new")
	proxy.AwaitLog(t, cannotFollow)
	rig.ExpectAppendReaches(t, proxy.Login(t, c.User), lab.Shared(t, lab.Dovecot2), "Fresh")
	c.Expect("move user/"+c.User+" old --confirm-timeout 200ms", 1, "...no confirmation from full...")
	if strings.Contains(proxy.Log(), token) {
		t.Error("the token is in the log")
	}
}
