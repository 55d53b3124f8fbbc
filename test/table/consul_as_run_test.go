package table

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// importsAndMoves imports many routes and moves a user, with a consul section
// that has more fields. Meanwhile is called when the import has begun to write, and in the move's hold.
func importsAndMoves(t *testing.T, store *lab.Consul, addr string, meanwhile func(), fields ...string) {
	from, to, message := lab.Shared(t, lab.Dovecot1), lab.Shared(t, lab.Dovecot2), lab.NewMessage("moved")
	c := rig.NewLiveCluster(t, store, map[string]string{"old": from.Addr, "new": to.Addr})
	relay := lab.StartRelay(t, addr)
	c.Operator = rig.NewOperator(t, c.Section(relay.Addr, "operator", fields...)+"state_dir: state\n")
	proxy := lab.StartProxy(t, c.Section(addr, "p", fields...))
	from.Login(t, c.User).Append("INBOX", message)

	var routes strings.Builder
	for i := range 2000 {
		fmt.Fprintf(&routes, "user/imported%d,old\n", i)
	}
	trap := relay.Inject(lab.Fault{Direction: lab.ToServer, After: "/100.000", Action: lab.Stall})
	importer := lab.Start(t, lab.Imapproxy(t, "route", "import", lab.WriteFile(t, c.Dir, "map.csv", routes.String()), "--config", c.Config))
	lab.WaitUntil(t, "a pack", func() bool { return trap.Triggered() || importer.Exited() })
	meanwhile()
	if trap.Resume(); importer.Wait(t) != 0 {
		t.Fatalf("import: %s", importer.Log())
	}
	lab.WaitUntil(t, "the routes", func() bool { return proxy.Metric(t, "imapproxy_table_routes") == 2001 })

	_, finish := c.PauseMove("--max-hold=3m")
	meanwhile()
	lab.WaitUntil(t, "a leader", store.HasLeader)
	finish(0)
	c.ExpectRoute("new")
	proxy.Login(t, c.User).ExpectMessages("INBOX", message)
	c.Expect("check", 0, "...ok table: 2002 routes...")
}

func TestImportAndMoveWorkInAnotherDatacenter(t *testing.T) {
	t.Parallel()
	near, far := lab.StartConsulDatacenters(t)
	importsAndMoves(t, far, near.Addr, func() {}, "datacenter: far")
}

func TestImportAndMoveWorkWithARaisedSessionTTL(t *testing.T) {
	t.Parallel()
	consul := lab.StartConsul(t, lab.ConsulOptions{Extra: `session_ttl_min = "45s"`})
	importsAndMoves(t, consul, consul.Addr, func() {})
}

func TestImportAndMoveOutlastTheLeader(t *testing.T) {
	t.Parallel()
	lab.Slow(t)
	agent, servers := lab.StartConsulCluster(t, lab.ConsulOptions{DefaultTimings: true})
	var dead *lab.Consul
	killLeader := func() {
		if dead != nil {
			dead.Start(t)
		}
		lab.WaitUntil(t, "a leader", func() bool {
			at := slices.IndexFunc(servers, (*lab.Consul).IsLeader)
			if at >= 0 {
				dead = servers[at]
			}
			return at >= 0
		})
		dead.Kill()
	}
	importsAndMoves(t, agent, agent.Addr, killLeader)

	// Commands that start during an election, and a migration that is in its hold.
	from := lab.Shared(t, lab.Dovecot1)
	c := rig.NewLiveCluster(t, agent, map[string]string{"old": from.Addr, "new": lab.Shared(t, lab.Dovecot2).Addr})
	from.Login(t, c.User).Append("INBOX", lab.NewMessage("migrated"))
	c.Put("proxies/slow/host-1", "{}")
	start := func(args ...string) *lab.Process {
		return lab.Start(t, lab.Imapproxy(t, append(args, "--config", c.Config)...))
	}
	commands := []*lab.Process{start("migrate", "--from", "old", "--to", "new", "--confirm-timeout=1m", "--max-hold=3m", "--users", lab.WriteFile(t, c.Dir, "users", c.User+"\n"))}
	lab.WaitUntil(t, "the hold", func() bool { return strings.Contains(agent.API(t, "GET", "/v1/kv/"+c.User+"/?keys", ""), "/holds/") })
	killLeader()
	for i := range 18 {
		commands = append(commands, start("route", "set", "--yes", fmt.Sprint("user/other", i), "old"))
	}
	for _, command := range slices.Backward(commands) {
		if command == commands[0] {
			c.Remove("proxies/slow")
		}
		if command.Wait(t) != 0 {
			t.Errorf("a command has failed: %s", command.Log())
		}
	}
	c.ExpectRoute("new")
}

func TestATableThatNeverRestsIsReadAtABoundedRate(t *testing.T) {
	t.Parallel()
	consul := lab.SharedConsul(t)
	c, relay := rig.NewLiveCluster(t, consul, map[string]string{"old": lab.Shared(t, lab.Dovecot1).Addr}), lab.StartRelay(t, consul.Addr)
	began := time.Now()
	p := lab.StartProxy(t, c.Section(relay.Addr, "p"))
	const changes = 400
	for i := range changes {
		c.Put(fmt.Sprint("routes/user/churn", i), "old")
	}
	lab.WaitUntil(t, "the last route", func() bool { return p.Metric(t, "imapproxy_table_routes") == changes+1 })
	reads := strings.Count(relay.Traffic(lab.ToServer), `"get-tree","Key":"`+c.User+`/routes/"`)
	if allowed := 6 + int(4*time.Since(began).Seconds()); reads == 0 || reads > allowed {
		t.Errorf("the table was read %d times, and %d are allowed", reads, allowed)
	}
}
