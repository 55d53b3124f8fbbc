package backends

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

const quickChecks = "limits: {health_interval: 50ms}\n"

func TestBackends(t *testing.T) {
	t.Parallel()
	rig.InParallel(t, lab.SharedConsul(t), map[string]func(*testing.T, *lab.Consul){
		"fail over to a read-only replica":   failOverToReadOnlyReplica,
		"fail over to a writable replica":    failOverToWritableReplica,
		"come from a service":                backendComesFromService,
		"in a pool are chosen alike":         poolPlacesUsersAlike,
		"in a pool are left by all proxies":  poolAgreesWhenOneProxyIsCutOff,
		"are drained":                        drainKeepsNewSessionsAway,
		"learn the client's address":         backendLearnsClientAddress,
		"are let go when idle, and reopened": idleSideIsReopened,
	})
}

func awaitHealth(t *testing.T, backend string, up float64, proxies ...*lab.Proxy) {
	t.Helper()
	for _, p := range proxies {
		lab.WaitUntil(t, fmt.Sprintf("%s to be up=%v", backend, up), func() bool {
			return p.Metric(t, "imapproxy_backend_up", `backend="`+backend+`"`) == up
		})
	}
}

// replicas are two servers, "old" and "new", each behind a relay, whose
// Boards tell them apart.
type replicas struct {
	*rig.LiveCluster
	relays map[string]*lab.Relay
}

func newReplicas(t *testing.T, consul *lab.Consul) replicas {
	servers := map[string]*lab.Server{"old": lab.Shared(t, lab.Dovecot1), "new": lab.Shared(t, lab.Dovecot2)}
	r := replicas{relays: map[string]*lab.Relay{"old": lab.StartRelay(t, servers["old"].Addr), "new": lab.StartRelay(t, servers["new"].Addr)}}
	r.LiveCluster = rig.NewLiveCluster(t, consul, map[string]string{"old": r.relays["old"].Addr, "new": r.relays["new"].Addr, "home": lab.Shared(t, lab.Dovecot3).Addr})
	for name, server := range servers {
		c := server.Login(t, r.User)
		c.Create("Board")
		c.Append("Board", lab.Message{Body: "Subject: " + name + "\r\n\r\n"})
		c.OK("SETMETADATA Board (/private/comment " + name + ")")
		c.Close()
	}
	return r
}

// servedBy says which replica a session finds the Board on.
func servedBy(c *lab.Client) string { return strings.Fields(c.Messages("Board")[0].Body)[1] }

// awaitServedBy waits until a new session finds the Board on expected. It selects
// nothing, since a session with the other replica's Board selected would be ended.
func (r replicas) awaitServedBy(t *testing.T, proxy *lab.Proxy, expected string) {
	t.Helper()
	lab.WaitUntil(t, "a session on "+expected, func() bool {
		return regexp.MustCompile(`\b` + expected + `"?\)`).MatchString(fmt.Sprint(proxy.Login(t, r.User).OK("GETMETADATA Board /private/comment")))
	})
}

func expectServedBy(t *testing.T, c *lab.Client, want string) {
	t.Helper()
	if got := servedBy(c); got != want {
		t.Errorf("the session is served by %s, want %s", got, want)
	}
}

func failOverToReadOnlyReplica(t *testing.T, consul *lab.Consul) {
	r := newReplicas(t, consul)
	r.Put("routes/default", "home")
	r.Put("routes/user/"+r.User+"/Board", "[old, new]")
	proxy := r.StartProxy("p", quickChecks)
	first, c := proxy.Login(t, r.User), proxy.Login(t, r.User)
	expectServedBy(t, first, "old")
	c.OK("STATUS Board (MESSAGES)")

	rig.Disconnect(r.relays["old"])
	rig.ExpectBye(t, first, "The server of the selected mailbox")
	awaitHealth(t, "old", 0, proxy)
	c.Run(`
		C: a SELECT Board
		S: ...
		S: a OK [READ-ONLY] ...
		C: b APPEND Board {1+}
		 | x
		S: b NO [UNAVAILABLE] ...
	`)
	c.Do(`STORE 1 +FLAGS (\Deleted)`)
	c.OK("CLOSE")

	r.relays["old"].Refuse(false)
	awaitHealth(t, "old", 1, proxy)
	expectServedBy(t, c, "new")
	expectServedBy(t, proxy.Login(t, r.User), "old")
}

func failOverToWritableReplica(t *testing.T, consul *lab.Consul) {
	r := newReplicas(t, consul)
	r.Put("routes/default", "{backends: [old, new], replicated: true}")
	proxy := r.StartProxy("p") // No health check comes in time, so logins find out.
	rig.Disconnect(r.relays["old"])
	c := proxy.Login(t, r.User)
	rig.ExpectAppendReaches(t, c, lab.Shared(t, lab.Dovecot2), "Fresh")

	rig.Disconnect(r.relays["new"])
	lab.Dial(t, proxy.Addr).Run("C: a LOGIN " + r.User + " pass\nS: a NO [UNAVAILABLE] ...")
	r.relays["old"].Refuse(false)
	expectServedBy(t, proxy.Login(t, r.User), "old")
}

func backendComesFromService(t *testing.T, consul *lab.Consul) {
	r := newReplicas(t, consul)
	register := func(node, relay, status string) {
		consul.API(t, "PUT", "/v1/catalog/register", fmt.Sprintf(`{"Node": "%[1]s-%[2]s", "Address": "127.0.0.1", "Service": {"Service": %[1]q, "Port": %[3]s},
			"Check": {"CheckID": "imap", "Name": "imap", "ServiceID": %[1]q, "Status": %[4]q}}`, r.User, node, lab.Port(r.relays[relay].Addr), status))
	}
	register("a", "old", "passing")
	register("b", "new", "passing")
	r.Put("backends/found", "{tls: none, service: "+r.User+"}")
	r.Put("routes/default", "[found, home]")
	proxy := r.StartProxy("p")
	expectServedBy(t, proxy.Login(t, r.User), "old")

	register("a", "old", "critical")
	r.awaitServedBy(t, proxy, "new")
	register("b", "new", "critical")
	awaitHealth(t, "found", 0, proxy)
	rig.ExpectMailboxes(t, proxy.Login(t, r.User), "LIST", "INBOX")
	register("a", "old", "passing")
	awaitHealth(t, "found", 1, proxy)
	expectServedBy(t, proxy.Login(t, r.User), "old")
}

func poolPlacesUsersAlike(t *testing.T, consul *lab.Consul) {
	r := newReplicas(t, consul)
	r.Put("routes/default", "{pool: [old, new]}")
	for name, relay := range r.relays {
		c := lab.Dial(t, relay.Addr)
		c.Login(r.User, lab.Password)
		c.Create("Only-" + name)
	}
	proxies := []*lab.Proxy{r.StartProxy("one", quickChecks), r.StartProxy("two", quickChecks)}
	sessionsOn := func(want string) (sessions []*lab.Client) {
		for _, proxy := range proxies {
			c := proxy.Login(t, r.User)
			expectServedBy(t, c, want)
			c.OK("UNSELECT")
			sessions = append(sessions, c)
		}
		return sessions
	}
	expectFollowed := func(sessions []*lab.Client, member string) {
		for _, c := range sessions {
			lab.WaitUntil(t, "the session to go to "+member, func() bool {
				return strings.Contains(c.Do("STATUS Only-"+member+" (MESSAGES)").String(), "MESSAGES 0")
			})
		}
	}
	own := servedBy(proxies[0].Login(t, r.User))
	other := slices.DeleteFunc([]string{"old", "new"}, func(name string) bool { return name == own })[0]
	sessions := sessionsOn(own)

	r.relays[other].Refuse(true)
	awaitHealth(t, other, 0, proxies...)
	r.relays[other].Refuse(false)
	awaitHealth(t, other, 1, proxies...)
	for _, c := range sessions {
		c.OK("NOOP") // Another member's failures are not this user's.
	}

	for _, change := range [][2]func(){
		{func() { r.relays[own].Refuse(true) }, func() { r.relays[own].Refuse(false) }},
		{func() { r.Expect("backend drain "+own, 0, "...") }, func() { r.Expect("backend undrain "+own, 0, "...") }},
		{func() { r.Put("routes/default", "{pool: ["+other+"]}") }, func() { r.Put("routes/default", "{pool: [new, old]}") }},
	} {
		change[0]()
		expectFollowed(sessions, other)
		sessions = append(sessions, sessionsOn(other)...)
		change[1]()
		expectFollowed(sessions, own)
		sessions = sessionsOn(own)
	}
}

func poolAgreesWhenOneProxyIsCutOff(t *testing.T, consul *lab.Consul) {
	r := newReplicas(t, consul)
	r.Put("routes/default", "{pool: [old, new]}")
	first := r.StartProxy("one", quickChecks)
	own := servedBy(first.Login(t, r.User))
	other := map[string]string{"old": "new", "new": "old"}[own]

	// A registration stands for a second proxy, which cannot reach that member.
	r.Put("proxies/two/host-1", `{"unreachable": ["`+own+`"]}`)
	r.awaitServedBy(t, first, other)
	r.Put("proxies/two/host-1", "{}")
	r.awaitServedBy(t, first, own)
	first.Stop(t)

	// Now the real proxy loses the member. It reports that before it leaves it, and without Consul it refuses.
	link := lab.StartRelay(t, consul.Addr)
	second := lab.StartProxy(t, r.Section(link.Addr, "one"))
	rig.Disconnect(link)
	rig.Disconnect(r.relays[own])
	lab.Dial(t, second.Addr).Run("C: a LOGIN " + r.User + " pass\nS: a NO [UNAVAILABLE] ...")
	link.Refuse(false)
	lab.WaitUntil(t, "the report", func() bool { return strings.Contains(r.Expect("proxy list", 0, "..."), "cannot reach "+own) })
	expectServedBy(t, second.Login(t, r.User), other)
}

func drainKeepsNewSessionsAway(t *testing.T, consul *lab.Consul) {
	r := newReplicas(t, consul)
	r.Put("routes/default", "{backends: [old, new], replicated: true}")
	r.Put("routes/user/alice", "old")
	proxy := r.StartProxy("p")
	before := proxy.Login(t, r.User)
	r.Expect("backend drain old", 0, "...")
	r.awaitServedBy(t, proxy, "new")
	expectServedBy(t, before, "old")
	proxy.Login(t, "alice") // She has nowhere else to go.

	during := proxy.Login(t, r.User)
	r.Expect("backend undrain old", 0, "...")
	r.awaitServedBy(t, proxy, "old")
	expectServedBy(t, during, "new")
}

func backendLearnsClientAddress(t *testing.T, consul *lab.Consul) {
	behindProxy := lab.FreeAddr(t)
	dovecot := lab.StartDovecot(t, lab.DovecotOptions{Extra: "haproxy_trusted_networks = 127.0.0.1\n" +
		"service imap-login {\n inet_listener proxied {\n port = " + lab.Port(behindProxy) + "\n haproxy = yes\n }\n}\n"})
	c := rig.NewLiveCluster(t, consul, map[string]string{"old": dovecot.Addr})
	c.Put("backends/id", dovecot.Entry("forward: id"))
	c.Put("backends/header", lab.Entry(behindProxy, "forward: proxy"))
	c.Put("backends/old", dovecot.Entry("forward: none"))
	c.Put("routes/user/alice", "id")
	c.Put("routes/user/bob", "header")
	proxy := c.StartProxy("p", quickChecks)
	for user, want := range map[string]string{"alice": "127.0.0.77", "bob": "127.0.0.77", "carol": "127.0.0.1"} {
		conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 77)}}).Dial("tcp", proxy.Addr)
		rig.NoError(t, err)
		client := lab.NewClient(t, conn)
		client.OK(`ID ("x-originating-ip" "127.0.0.99")`)
		client.Login(user, lab.Password)
		lab.WaitUntil(t, user+" to be logged from "+want, func() bool {
			return strings.Contains(dovecot.Log(), "in: user=<"+user+">, method=PLAIN, rip="+want+",")
		})
	}
	if failed := proxy.Metric(t, "imapproxy_backend_errors_total"); failed != 0 {
		t.Errorf("%v connections or health checks failed", failed)
	}
}

func idleSideIsReopened(t *testing.T, consul *lab.Consul) {
	r := newReplicas(t, consul)
	r.Put("routes/user/"+r.User+"/Board", "new")
	c := r.StartProxy("p", "limits: {side_idle_timeout: 100ms, health_interval: 1h}").Login(t, r.User)
	for range 2 {
		expectServedBy(t, c, "new")
		c.OK("UNSELECT")
		lab.WaitUntil(t, "the side connection to close", func() bool { return r.relays["new"].Open() == 0 })
	}
	if side, home := rig.CountLogins(r.relays["new"]), rig.CountLogins(r.relays["old"]); side != 2 || home != 1 {
		t.Errorf("%d logins to the side and %d to home, want 2 and 1", side, home)
	}
}
