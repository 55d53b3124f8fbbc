package table

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/rig"
)

// An importedSite has one user whom an import routes away from the default backend.
type importedSite struct {
	*rig.LiveCluster
	consul  *lab.Consul
	message lab.Message
}

func newImportedSite(t *testing.T, consul *lab.Consul) importedSite {
	home := lab.Shared(t, lab.Dovecot2)
	s := importedSite{rig.NewLiveCluster(t, consul, map[string]string{"old": lab.Shared(t, lab.Dovecot1).Addr, "new": home.Addr}), consul, lab.NewMessage("mine")}
	home.Login(t, s.User).Append("INBOX", s.message)
	lab.Run(t, lab.Imapproxy(t, "route", "import", "--yes", lab.WriteFile(t, s.Dir, "map.csv", "user/"+s.User+",new\nuser/somebody,new\n"), "--config", s.Config))
	return s
}

func TestDamageIsDamageToEveryReader(t *testing.T) {
	t.Parallel()
	damage := map[string]func(importedSite){
		"no manifest":    func(s importedSite) { s.Remove("manifest") },
		"blank manifest": func(s importedSite) { s.Put("manifest", " ") },
		"empty manifest": func(s importedSite) { s.Put("manifest", `{"format": 1, "buckets": {}}`) },
		"no packs":       func(s importedSite) { s.Remove("packs/") },
	}
	tests := map[string]func(*testing.T, *lab.Consul){}
	for name, harm := range damage {
		tests[name] = func(t *testing.T, consul *lab.Consul) { damageIsFound(newImportedSite(t, consul), harm) }
		tests[name+" without the key imported"] = func(t *testing.T, consul *lab.Consul) {
			s := newImportedSite(t, consul)
			s.Remove("imported") // Release 2f79792 did not write it.
			damageIsFound(s, harm)
		}
	}
	rig.InParallel(t, lab.SharedConsul(t), tests)
}

func damageIsFound(s importedSite, harm func(importedSite)) {
	t, user := s.T, "user/"+s.User
	running := s.StartProxy("running", "state_dir: state")
	harm(s)
	lab.WaitUntil(t, "the gauge", func() bool { return running.Metric(t, "imapproxy_table_damaged") == 1 })
	running.Login(t, s.User).ExpectMessages("INBOX", s.message)
	fresh := s.StartProxy("fresh")
	lab.Dial(t, fresh.Addr).Run("C: a LOGIN " + s.User + " pass\nS: a NO [UNAVAILABLE] ...")
	for _, command := range []string{
		"route get " + user, "route list", "route export", "route set " + user + " old", "route delete " + user, "backend delete new", "audit",
		"move " + user + " new", "route import " + lab.WriteFile(t, s.Dir, "one.csv", "user/one,old\n"),
	} {
		s.Expect(command, 1, "...the imported routes are damaged...")
	}
	s.Expect("check", 1, "...the imported routes are damaged...route export --from-state...route import --replace...")

	saved := s.Expect("route export --from-state "+filepath.Join(running.Dir, "state"), 0, "..."+user+",new...")
	s.Expect("route import --replace "+lab.WriteFile(t, s.Dir, "routes.csv", saved), 0, "Imported ...")
	s.ExpectRoute("new")
	for _, p := range []*lab.Proxy{running, fresh} {
		lab.WaitUntil(t, "the repair", func() bool { return p.Metric(t, "imapproxy_table_damaged") == 0 })
		p.Login(t, s.User).ExpectMessages("INBOX", s.message)
	}
}

func TestWhatIsNoDamage(t *testing.T) {
	t.Parallel()
	rig.InParallel(t, lab.StartConsul(t, lab.ConsulOptions{}), map[string]func(*testing.T, *lab.Consul){
		"a first import that was interrupted": func(t *testing.T, consul *lab.Consul) {
			c := rig.NewLiveCluster(t, consul, map[string]string{"old": lab.Shared(t, lab.Dovecot1).Addr})
			relay := lab.StartRelay(t, consul.Addr)
			trap := relay.Inject(lab.Fault{Direction: lab.ToServer, After: `"set","Key":"` + c.User + "/manifest", Action: lab.Stall})
			cut := rig.NewOperator(t, c.Section(relay.Addr, "cut"))
			importer := lab.Start(t, lab.Imapproxy(t, "route", "import", lab.WriteFile(t, c.Dir, "map.csv", "user/ann,old\n"), "--config", cut.Config))
			lab.WaitUntil(t, "the packs", trap.Triggered)
			importer.Kill()
			for _, session := range rig.FromJSON[[]struct{ ID string }](t, consul.API(t, "GET", "/v1/session/list", "")) {
				if strings.Contains(relay.Traffic(lab.ToServer), session.ID) {
					consul.API(t, "PUT", "/v1/session/destroy/"+session.ID, "")
				}
			}
			c.Expect("check", 0, "...ok table: 1 route...")
			c.Expect("route import "+filepath.Join(c.Dir, "map.csv"), 0, "Imported 1 route: 1 new...")
		},
		"settings that are blank, empty or deleted": func(t *testing.T, consul *lab.Consul) {
			c := rig.NewLiveCluster(t, consul, map[string]string{"old": lab.Shared(t, lab.Dovecot1).Addr})
			const classic = "{namespaces: {style: classic}}"
			c.Put("settings", classic)
			p := c.StartProxy("p")
			c.Put("settings", " \n")
			p.AwaitLog(t, "the value is blank")
			p.Login(t, c.User).Run("C: a NAMESPACE\nS: * NAMESPACE ((\"INBOX...\nS: a OK ...")
			c.Expect("check", 1, "...the value is blank; write the settings again, or {} for the defaults...")
			const logged = `"setting":"namespaces.style","from":"\"classic\"","to":"(none)"`
			c.Put("settings", "{}")
			p.AwaitLog(t, logged)
			c.Put("settings", classic)
			p.AwaitLog(t, `"to":"\"classic\""`)
			c.Remove("settings")
			lab.WaitUntil(t, "the deletion in the log", func() bool { return strings.Count(p.Log(), logged) == 2 })
		},
		"a default route that is deleted": func(t *testing.T, consul *lab.Consul) {
			c := rig.NewLiveCluster(t, consul, map[string]string{"old": lab.Shared(t, lab.Dovecot1).Addr})
			c.Put("routes/user/alice", "old")
			p := c.StartProxy("p", "limits: {failed_logins_per_address: 1, failed_login_delay: 0s}")
			c.Remove("routes/default")
			p.AwaitLog(t, `"route":"default","from":"old","to":"(none)"`)
			for range 3 {
				lab.Dial(t, p.Addr).Run("C: a LOGIN " + c.User + " pass\nS: a NO [UNAVAILABLE] The server...")
			}
			p.Login(t, "alice")
			p.AwaitLog(t, "no route")
			if got := p.Metric(t, "imapproxy_unrouted_logins_total"); got != 3 {
				t.Errorf("%v logins without a route were counted", got)
			}
			c.Expect("check", 0, "...warn table: there is no route default...")
		},
		"a route that can never match": func(t *testing.T, consul *lab.Consul) {
			c := rig.NewLiveCluster(t, consul, map[string]string{"old": lab.Shared(t, lab.Dovecot1).Addr})
			p := c.StartProxy("p")
			for name, advice := range map[string]string{"user/*/Archive": "user/alice/Archive", "domain/*.example.org": "domain/NAME", "user/bob/INBOX": "write user/bob,"} {
				want := "...can never match: ..." + advice + "..."
				c.Expect("route set "+name+" old", 1, want)
				c.Expect("route import "+lab.WriteFile(t, c.Dir, "map.csv", name+",old\n"), 1, want)
				c.Put("routes/"+name, "old")
				p.AwaitLog(t, advice)
				c.Expect("check", 1, want)
				c.Expect("route delete "+name, 0, "Deleted...")
			}
			c.Expect("move user/bob/INBOX old", 1, "...can never match...")
		},
	})
}
