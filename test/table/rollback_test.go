package table

import (
	"net/http"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

func TestProxiesKeepAMoveThroughARestoreUntilAccepted(t *testing.T) {
	t.Parallel()
	consul, old, live := lab.StartConsul(t, lab.ConsulOptions{}), lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2)
	c, moved, later := rig.NewLiveCluster(t, consul, twoDovecots(t)), lab.NewMessage("moved"), lab.NewMessage("later")
	old.Login(t, c.User).Append("INBOX", moved)
	config := c.Section(consul.Addr, "p") + rig.AdminSection + "state_dir: " + lab.Dir(t) + "\n"
	start := func() *lab.Proxy {
		return lab.StartProxyWith(t, lab.ProxyOptions{Config: config, Files: rig.AdminFiles()})
	}
	p := start()
	snapshot := consul.API(t, "GET", "/v1/snapshot", "")
	c.Move("", 0, "Moved ...")
	p.Login(t, c.User).Append("INBOX", later)
	live.Login(t, c.User).ExpectMessages("INBOX", moved, later)

	consul.API(t, "PUT", "/v1/snapshot", snapshot)
	for range 2 {
		lab.WaitUntil(t, "the gauge", func() bool { return p.Metric(t, "imapproxy_table_rolled_back") == 1 })
		p.Login(t, c.User).ExpectMessages("INBOX", moved, later)
		p.Kill()
		p = start()
	}
	lab.WaitUntil(t, "the status page's problem", func() bool {
		_, reply := rig.CallAPI(t, p, http.MethodGet, "cluster", "Bearer "+rig.AdminToken)
		return strings.Contains(reply, "imapproxy table accept") && strings.Contains(reply, "differences")
	})
	c.Expect("check", 1, "...FAIL table: the table in Consul is older...table accept...")
	c.Move("", 1, "...table accept...")
	c.Expect("table accept", 1, "...route user/"+c.User+": new -> (none)...nothing was changed...--yes...")
	p.Login(t, c.User).ExpectMessages("INBOX", moved, later)

	c.Expect("table accept --yes", 0, "...Accepted...")
	lab.WaitUntil(t, "the older table", func() bool { return p.Metric(t, "imapproxy_table_routes") == 1 })
	if got := p.Metric(t, "imapproxy_table_rolled_back"); got != 0 {
		t.Errorf("the gauge is %v after table accept", got)
	}
	c.Expect("check", 0, "...ok table...")
}

func TestHugeValueIsOneBadEntry(t *testing.T) {
	t.Parallel()
	c := rig.NewLiveCluster(t, lab.SharedConsul(t), twoDovecots(t))
	state := "state_dir: " + lab.Dir(t)
	p := c.StartProxy("p", state)
	c.Put("routes/user/nested", strings.Repeat("- ", 100_000)+"x")
	c.Put("routes/user/aliased", "[&a "+strings.Repeat("x", 100_000)+strings.Repeat(",*a", 100_000)+"]")
	for range 2 {
		lab.WaitUntil(t, "both entries", func() bool { return p.Metric(t, "imapproxy_table_bad_entries_total") == 2 })
		p.Login(t, c.User)
		if allocated := p.Metric(t, "go_memstats_alloc_bytes_total"); allocated > 300<<20 {
			t.Errorf("the proxy has allocated %.0f bytes", allocated)
		}
		p.Kill()
		p = c.StartProxy("p", state)
	}
	c.Expect("route delete user/nested", 0, "Deleted...nested deeper than...")
	c.Expect("route delete user/aliased", 0, "Deleted...aliases...")
}
