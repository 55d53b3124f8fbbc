package operations

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func startTwoProxies(t *testing.T) (c *rig.LiveCluster, consul *lab.Consul, first, second *lab.Proxy) {
	t.Helper()
	consul = lab.StartConsul(t, lab.ConsulOptions{})
	c = rig.NewLiveCluster(t, consul, map[string]string{"old": lab.Shared(t, lab.Dovecot1).Addr})
	first, second = rig.StartProxyWithAPI(t, c.Section(consul.Addr, "first")), rig.StartProxyWithAPI(t, c.Section(consul.Addr, "second")+withPIDFile)
	return c, consul, first, second
}

func TestSessionCommandsReachEveryProcess(t *testing.T) {
	t.Parallel()
	c, _, first, second := startTwoProxies(t)
	clients := []*lab.Client{first.Login(t, c.User), second.Login(t, c.User)}
	upgradeProcess(t, second)
	clients = append(clients, second.Login(t, c.User))
	other := second.Login(t, lab.NewUser(t))

	result := sessionCLI(t, first, "list", "--user", c.User)
	if result.Code != 0 || !lab.Match("ID ... PROXY\n... first\n... second\n... second\n", result.Stdout) {
		t.Errorf("list: %+v", result)
	}
	var ids []string
	for after := ""; len(ids) == 0 || after != ""; {
		page := rig.GetAPI[apiSessions](t, first, "cluster/sessions?limit=1&after="+after)
		if len(page.Sessions) != 1 || page.Total != 4 || slices.Contains(ids, page.Sessions[0].ID) {
			t.Fatalf("the page after %q is %+v", after, page)
		}
		ids, after = append(ids, page.Sessions[0].ID), page.Next
	}
	if len(ids) != 4 {
		t.Errorf("the pages list %q, expected 4 sessions", ids)
	}

	trace := lab.Start(t, lab.Imapproxy(t, "session", "--config", first.Config, "trace", c.User))
	lab.WaitUntil(t, "three traces", func() bool { return strings.Count(trace.Log(), "the trace has begun") == 3 })
	for i, client := range clients {
		mailbox := fmt.Sprint("Traced", i)
		client.Create(mailbox)
		lab.WaitUntil(t, mailbox, func() bool { return strings.Contains(trace.Log(), mailbox) })
	}

	if result := sessionCLI(t, first, "kick", "--user", c.User); result.Code != 0 || result.Stdout != "sessions ended: 3\n" {
		t.Errorf("kick: %+v", result)
	}
	if result := sessionCLI(t, first, "kick", "--user", c.User); result.Stdout+result.Stderr != "sessions ended: 0\n" {
		t.Errorf("second kick: %+v", result)
	}
	for _, client := range clients {
		expectKicked(t, client)
	}
	other.OK("NOOP")
}

func TestKickReachesOldProcessWithoutConsul(t *testing.T) {
	t.Parallel()
	p, user := rig.StartProxyWithAPI(t, rig.OneDovecot(t)+withPIDFile), lab.NewUser(t)
	client := p.Login(t, user)
	upgradeProcess(t, p)
	lab.WaitUntil(t, "the predecessor", func() bool { return len(rig.GetAPI[struct{ Predecessors []int }](t, p, "status").Predecessors) == 1 })
	if result := sessionCLI(t, p, "kick", "--user", user); result.Code != 0 || result.Stdout != "sessions ended: 1\n" {
		t.Errorf("kick: %+v", result)
	}
	expectKicked(t, client)
}

func TestKickNamesUnreachableProxiesAndKeepsTokenFromThem(t *testing.T) {
	t.Parallel()
	c, consul, first, second := startTwoProxies(t)
	var requestCount atomic.Int32
	mock := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requestCount.Add(1)
		if strings.Contains(fmt.Sprint(r.URL, r.Header), rig.AdminToken) {
			t.Error("a registered address received the admin token")
		}
		http.NotFound(w, r)
	}))
	defer mock.Close()
	host, err := os.Hostname()
	rig.NoError(t, err)
	c.Put("proxies/mock/host-1", fmt.Sprintf(`{"host": %q, "pid": 1, "admin": %q}`, host, mock.Listener.Addr()))
	c.Put("proxies/remote/host-1", fmt.Sprintf(`{"host": "remote.invalid", "pid": 1, "admin": %q}`, mock.Listener.Addr()))
	c.Put("proxies/stopped/host-1", `{"stopped": true}`)
	third := lab.StartProxyWith(t, lab.ProxyOptions{Config: rig.AdminSection + c.Section(consul.Addr, "third"), Files: map[string]string{"admin.token": "another-admin-token"}})
	reachable, unreachable := second.Login(t, c.User), third.Login(t, c.User)

	result := sessionCLI(t, first, "kick", "--user", c.User)
	expected := "...proxy remote ...is on loopback...proxy mock ...status 404...proxy third ...it has a different admin token..."
	if result.Code != 1 || result.Stdout != "sessions ended: 1\n" || !lab.Match(expected, result.Stderr) || strings.Contains(result.Stderr, "stopped") || requestCount.Load() != 1 {
		t.Errorf("kick, with %d requests to the mock: %+v", requestCount.Load(), result)
	}
	expectKicked(t, reachable)
	unreachable.OK("NOOP")

	local := first.Login(t, c.User)
	consul.Kill()
	if result := sessionCLI(t, first, "kick", "--user", c.User); result.Code != 1 || !strings.Contains(result.Stderr, "list the other proxies") {
		t.Errorf("kick without Consul: %+v", result)
	}
	expectKicked(t, local)
}
