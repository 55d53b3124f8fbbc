package consul_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/test/lab"
)

func TestWatch(t *testing.T) {
	onOneAgent(t, map[string]func(*site){
		"keys are read however they are spelled": func(s *site) {
			f := s.follow("p", consul.Watch{})
			s.put("routes/user/", "") // a folder
			s.put("routes/user/Ann@example.org/Caf%C3%A9%20x", "b")
			s.put("routes/user/bob=40example.org/=2Ehidden", "{\n\t\"backends\": [\"c\"]\n}\n")
			f.await("user/bob@example.org/.hidden", "c")
			f.expect("user/ann@example.org/Café x", "b")

			s.must(s.store.SetRoute(s.Context(), route("user/ann@example.org/Café x", "c")))
			f.await("user/ann@example.org/Café x", "c")
			want := []string{"routes/user/ann=40example.org/Caf=C3=A9=20x"}
			if got := append(s.keys("routes/user/A"), s.keys("routes/user/a")...); !slices.Equal(got, want) || f.bad.Load() != 0 {
				s.Errorf("the keys are %q with %d bad, want %q", got, f.bad.Load(), want)
			}
			s.put("routes/user/ANN@example.org/Caf%C3%A9%20x", "b")
			f.await("user/ann@example.org/Café x", "b")
			f.awaitLog("names the same mailboxes")
		},
		"a bad value affects only its entry": func(s *site) {
			s.put("routes/user/ann", "b")
			s.put("settings", "login: {default_domain: example.org}")
			f := s.follow("p", consul.Watch{})
			f.await("user/ann", "b")
			s.put("routes/user/ann", "{backends: [c], mode: sideways}")
			s.put("routes/user/bob", "[[")
			s.put("routes/user/eve", "nowhere")
			s.put("routes/users/x", "b")
			s.put("backends/b", "adress: x")
			s.put("settings", "login: 5")
			s.put("holds/x", `{"root": "user/ann"}`)
			f.catchUp()
			f.catchUp()
			for mailbox, want := range map[string]string{"user/ann": "b", "user/bob/Sent": "unavailable", "user/eve": "unavailable", "user/joe": "a"} {
				f.expect(mailbox, want)
			}
			f.awaitLog("is not one of proxy, auto, refer")
			if domain := f.table.Load().Settings().Login.DefaultDomain; f.bad.Load() != 7 || domain != "example.org" {
				s.Errorf("%d bad entries and the domain %q; want 7, each counted once, and the last good domain", f.bad.Load(), domain)
			}
			s.wipe("routes/user/bob")
			f.await("user/bob", "a")
		},
		"settings that were never good give no table": func(s *site) {
			s.put("settings", "logn: {}")
			f := s.follow("p", consul.Watch{})
			f.awaitLog("cannot follow")
			f.expect("user/ann", "no table")
			s.put("settings", "{}")
			f.await("user/ann", "a")
		},
		"a wipe never empties the table": func(s *site) {
			s.importRoutes(consul.Import{}, route("user/ann", "b"))
			f := s.follow("p", consul.Watch{})
			f.await("user/ann", "b")
			s.wipe("")
			f.awaitLog("there are no keys")
			f.expect("user/ann", "b")

			s.put("backends/b", "address: b.invalid")
			s.put("backends/c", "address: c.invalid")
			s.put("routes/default", "c")
			f.awaitLog("table accept")
			f.expect("user/bob", "a")
			s.must(s.store.Accept(s.Context()))
			f.await("user/bob", "c")
			f.expect("user/ann", "b")
			s.importRoutes(consul.Import{Replace: true})
			f.await("user/ann", "c")
		},
		"the saved table serves while Consul is out of reach": func(s *site) {
			relay, watch := lab.StartRelay(s, s.agent.Addr), consul.Watch{StateDir: filepath.Join(s.TempDir(), "state")}
			s.importRoutes(consul.Import{}, route("user/ann", "b"))
			s.put("routes/user/bob", "b")
			s.put("routes/user/eve", "[[")
			f := s.follow("p", watch, through(relay))
			f.await("user/bob", "b")
			s.put("routes/user/bob", "[[")
			f.catchUp()
			f.stop()

			cut(relay)
			s.put("routes/user/joe", "c")
			f = s.follow("p", watch, through(relay))
			f.await("user/ann", "b")
			f.expect("user/eve", "unavailable")
			f.expect("user/joe", "a")
			if f.synced.Load() != 0 {
				s.Error("a saved table was called current")
			}
			relay.Refuse(false)
			f.await("user/joe", "c")
			f.expect("user/bob", "b")
		},
		"a damaged saved table is ignored": func(s *site) {
			dir := s.TempDir()
			s.must(os.WriteFile(filepath.Join(dir, "table.json"), []byte(`{"format": 1, "pai`), 0o600))
			f := s.follow("p", consul.Watch{StateDir: dir})
			f.await("user/ann", "a")
			f.awaitLog("ignoring the saved table")
		},
		"a service gives a backend its address and health": func(s *site) {
			service := s.options.Prefix
			register := func(node, address, status string) {
				s.agent.API(s, "PUT", "/v1/catalog/register", fmt.Sprintf(`{"Node": %q, "Address": %q, "Service": {"Service": %q, "Port": 1143},
					"Check": {"Name": "imap", "Status": %q, "ServiceID": %[3]q}}`, node, address, service, status))
			}
			s.put("backends/a", "service: "+service)
			f := s.follow("p", consul.Watch{})
			expect := func(address string, down bool) {
				s.Helper()
				lab.WaitUntil(s, address, func() bool {
					table := f.table.Load()
					return table != nil && table.Backend("a").Address == address && table.Backend("a").Down == down
				})
			}
			expect(service+".invalid:143", true)
			register("n1", "127.0.0.2", "passing")
			register("n2", "127.0.0.3", "warning")
			expect("127.0.0.2:1143", false)
			register("n1", "127.0.0.2", "critical")
			expect("127.0.0.3:1143", false)
			register("n2", "127.0.0.3", "critical")
			expect("127.0.0.2:1143", true)
		},
		"more services than an agent allows connections": func(s *site) {
			const services = 210
			for i := range services {
				s.put(fmt.Sprint("backends/s", i), fmt.Sprint("service: many", i))
			}
			relay := lab.StartRelay(s, s.agent.Addr)
			f := s.follow("p", consul.Watch{}, through(relay))
			f.await("user/ann", "a")
			for i := range services {
				s.agent.API(s, "PUT", "/v1/catalog/register", fmt.Sprintf(`{"Node": "many", "Address": "127.0.0.2", "Service": {"Service": "many%d"}}`, i))
			}
			lab.WaitUntil(s, "every service is up", func() bool {
				return !slices.ContainsFunc(f.table.Load().Backends(), func(b *routing.Backend) bool { return b.Down })
			})
			if relay.Open() > 100 || f.failed.Load() != 0 {
				s.Errorf("%d connections and %d failures", relay.Open(), f.failed.Load())
			}
		},
	})
}

func TestIndexThatGoesBackwards(t *testing.T) {
	t.Parallel()
	s := newSite(t, lab.StartConsul(t, lab.ConsulOptions{}))
	for range 50 {
		s.put("routes/user/ann", "b")
		s.put("routes/user/ann", "c")
	}
	relay := lab.StartRelay(t, s.agent.Addr)
	f := s.follow("p", consul.Watch{}, through(relay))
	f.await("user/ann", "c")

	s.agent.Kill() // A development agent forgets everything.
	f.awaitLog("cannot follow")
	s.agent.Start(t)
	s.put("backends/a", "address: a.invalid")
	f.awaitLog("there are no keys")
	f.expect("user/ann", "c")
	s.put("routes/default", "a")
	f.awaitLog("table accept")
	s.must(s.store.Accept(t.Context()))
	f.await("user/ann", "a")

	unindexed := 0
	for line := range strings.Lines(relay.Traffic(lab.ToServer)) {
		if strings.Contains(line, "GET /v1/kv/") && !strings.Contains(line, "index=") {
			unindexed++
		}
	}
	if unindexed != 1 {
		t.Errorf("%d queries had no index, want only the first", unindexed)
	}
}

func TestTokensAndTLS(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	s := newSite(t, lab.StartConsul(t, lab.ConsulOptions{ACL: true, CA: ca}))
	_, _, err := s.store.Load(t.Context())
	s.mustFail(err, "certificate")
	s.options.Address, s.options.TLS.CAFile = s.agent.Addr, ca.File

	rule := func(dir, right string) string {
		return fmt.Sprintf("key_prefix %q { policy = %q }\n", s.options.Prefix+"/"+dir, right)
	}
	with := func(rules string) func(*consul.Options) {
		token := s.agent.NewToken(t, rules)
		return func(o *consul.Options) { o.Token = token }
	}
	blind := s.follow("blind", consul.Watch{}, with(`key_prefix "other/" { policy = "read" }`))
	blind.awaitLog("may not read")
	blind.expect("user/ann", "no table")

	reader := s.follow("reader", consul.Watch{}, with(rule("", "read")))
	reader.await("user/ann", "a")
	reader.awaitLog("cannot register")

	full := s.follow("full", consul.Watch{}, with(rule("", "read")+rule("proxies/", "write")))
	full.await("user/ann", "a")

	operator := s.options
	with(rule("", "read"))(&operator)
	s.mustFail(s.open(operator).SetRoute(t.Context(), route("user/ann", "b")), "lacks a right")
	with(rule("", "write") + `session_prefix "" { policy = "write" }`)(&operator)
	s.store = s.open(operator)
	s.importRoutes(consul.Import{}, route("user/ann", "b"))
	full.await("user/ann", "b")

	// Without the imported route, Ann would land on the default.
	narrow := with(rule("backends/", "read") + rule("routes/", "read"))
	halfBlind := s.follow("half-blind", consul.Watch{}, narrow)
	halfBlind.awaitLog("may not read all of the keys")
	halfBlind.expect("user/ann", "no table")
	narrow(&operator)
	_, _, err = s.open(operator).Load(t.Context())
	s.mustFail(err, "may not read all of the keys")

	if proxies := s.confirmed(s.hold("user/ann")); len(proxies) != 1 || proxies[0].ID != "full" {
		t.Errorf("the hold was confirmed by %v", proxies)
	}

	s.agent.API(t, "PUT", "/v1/catalog/register", `{"Node": "n", "Address": "127.0.0.2", "Service": {"Service": "hidden"}}`)
	s.put("backends/c", "service: hidden")
	full.awaitLog("service hidden: the ACL token may not read it")
}
