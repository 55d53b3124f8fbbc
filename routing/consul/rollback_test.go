package consul_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/test/lab"
)

// export returns the site's keys, as consul kv export does.
func (s *site) export() (pairs api.KVPairs) {
	s.must(json.Unmarshal([]byte(s.agent.API(s, "GET", "/v1/kv/"+s.options.Prefix+"/?recurse", "")), &pairs))
	return pairs
}

// restore writes the pairs whose keys do not contain any of except, as consul kv import does.
func (s *site) restore(pairs api.KVPairs, except ...string) {
	for _, pair := range pairs {
		if !slices.ContainsFunc(except, func(text string) bool { return strings.Contains(pair.Key, text) }) {
			s.agent.API(s, "PUT", fmt.Sprintf("/v1/kv/%s?flags=%d", pair.Key, pair.Flags), string(pair.Value))
		}
	}
}

func (s *site) setRoute(name, backend string) {
	s.Helper()
	s.must(s.store.SetRoute(s.Context(), route(name, backend)))
}

// awaitRegistered waits until the follower's registration reflects all that has been written.
func (f *follower) awaitRegistered() {
	f.Helper()
	f.catchUp()
	synced := f.synced.Load()
	f.put("unrelated", fmt.Sprint(marks.Add(1)))
	lab.WaitUntil(f, "another read", func() bool { return f.synced.Load() > synced })
}

// expectRejected checks that the follower keeps Ann on b until the table is accepted, and then has her on a.
func (f *follower) expectRejected(reason string) {
	f.Helper()
	lab.WaitUntil(f, "the difference in the registration", func() bool {
		proxies, err := f.store.ListRejectingProxies(f.Context())
		return err == nil && slices.ContainsFunc(proxies, func(p consul.Proxy) bool {
			return !p.Stopped && slices.ContainsFunc(p.Rollback.Differences, func(line string) bool { return strings.HasPrefix(line, "route user/ann: b -> ") })
		})
	})
	f.await("user/ann", "b")
	f.mustFail(f.store.CheckAccepted(f.Context()), reason)
	_, err := f.store.Reserve(f.Context(), key("user/ann").Name())
	f.mustFail(err, "table accept")
	f.must(f.store.Accept(f.Context()))
	f.await("user/ann", "a")
	f.must(f.store.CheckAccepted(f.Context()))
	f.catchUp()
}

func TestRollback(t *testing.T) {
	// afterChange runs restore after Ann has been routed from a to b.
	afterChange := func(reason string, restore func(s *site, older, current api.KVPairs)) func(*site) {
		return func(s *site) {
			s.setRoute("user/ann", "a")
			older, f := s.export(), s.follow("p", consul.Watch{})
			s.setRoute("user/ann", "b")
			f.await("user/ann", "b")
			restore(s, older, s.export())
			f.expectRejected(reason)
		}
	}
	onOneAgent(t, map[string]func(*site){
		"an older export":     afterChange("went back from 2 to 1", func(s *site, older, _ api.KVPairs) { s.restore(older) }),
		"its routes alone":    afterChange("restored from generation 1", func(s *site, older, _ api.KVPairs) { s.restore(older, "_generation") }),
		"a part after a wipe": afterChange("", func(s *site, _, current api.KVPairs) { s.wipe(""); s.restore(current, "user/ann") }),
		"commands that overtake the generation of a stopped proxy": func(s *site) {
			watch := consul.Watch{StateDir: s.TempDir()}
			s.setRoute("user/bob", "a")
			older, f := s.export(), s.follow("p", watch)
			s.setRoute("user/ann", "b")
			f.await("user/ann", "b")
			f.stop()
			s.wipe("routes/user/ann")
			s.restore(older)
			s.setRoute("user/bob", "b")
			s.setRoute("user/bob", "c")
			s.follow("p", watch).expectRejected("does not descend")
		},
		"a restore between two watches of one process": func(s *site) {
			watch := consul.Watch{Memory: new(consul.Memory)}
			s.setRoute("user/ann", "a")
			older, f := s.export(), s.follow("p", watch)
			s.setRoute("user/ann", "b")
			f.await("user/ann", "b")
			f.stop()
			s.restore(older)
			s.follow("p", watch).expectRejected("went back")
		},
		"an export without a generation, over a table without one": func(s *site) {
			s.put("routes/user/ann", "a")
			f := s.follow("p", consul.Watch{})
			f.awaitRegistered()
			older := s.export()
			s.put("routes/user/ann", "b")
			f.awaitRegistered()
			s.restore(older, "routes/")
			f.awaitLog("table accept") // Before any route has changed.
			s.restore(older)
			f.expectRejected("registration was restored")
		},
		"a part of a table without a generation, after a wipe": func(s *site) {
			s.put("routes/user/ann", "b")
			f := s.follow("p", consul.Watch{})
			f.await("user/ann", "b")
			current := s.export()
			s.wipe("")
			s.restore(current, "user/ann")
			f.expectRejected("partly restored")
		},
		"a move's switch counts, and a new proxy waits too": func(s *site) {
			s.setRoute("user/ann", "a")
			older, f := s.export(), s.follow("p", consul.Watch{})
			f.await("user/ann", "a")
			hold := s.hold("user/ann")
			s.confirmed(hold)
			s.must(hold.Switch(s.Context(), route("user/ann", "b")))
			f.await("user/ann", "b")
			s.restore(older)
			lab.WaitUntil(s, "the rejection", func() bool { return s.store.CheckAccepted(s.Context()) != nil })
			fresh := s.follow("fresh", consul.Watch{})
			fresh.awaitLog("table accept")
			fresh.expect("user/ann", "no table")
			f.expectRejected("went back")
			fresh.await("user/ann", "a")
		},
		"a whole restore of the table in force needs no operator": func(s *site) {
			s.importRoutes(consul.Import{}, route("user/bob", "c"))
			s.setRoute("user/ann", "b")
			var rolledBack atomic.Bool
			f := s.follow("p", consul.Watch{RolledBack: rolledBack.Store})
			f.awaitRegistered()
			current := s.export()
			s.wipe("")
			s.restore(current, "user/ann")
			lab.WaitUntil(s, "the rejection", rolledBack.Load)
			s.restore(current, "proxies/")
			lab.WaitUntil(s, "its end", func() bool { return !rolledBack.Load() })
			f.catchUp()
			f.expect("user/ann", "b")
		},
		"edits by hand and concurrent commands are followed": func(s *site) {
			f := s.follow("p", consul.Watch{RolledBack: func(bool) { s.Error("a rollback was reported") }})
			const writerCount = 12
			var writers sync.WaitGroup
			for i := range writerCount {
				writers.Go(func() {
					if err := s.store.SetRoute(s.Context(), route(fmt.Sprint("user/u", i), "b")); err != nil {
						s.Error(err)
					}
				})
			}
			writers.Wait()
			f.catchUp()
			for _, pair := range s.export() {
				if strings.HasSuffix(pair.Key, "/_generation") && !strings.Contains(string(pair.Value), fmt.Sprintf(`"generation":%d,`, writerCount)) {
					s.Errorf("after %d commits, the record is %s", writerCount, pair.Value)
				}
				if strings.HasSuffix(pair.Key, "/u0") { // An editor that keeps the flags.
					pair.Value = []byte("c")
					s.restore(api.KVPairs{pair})
				}
			}
			s.put("routes/user/u1", "a")
			s.wipe("routes/user/u2")
			f.catchUp()
			for name, backend := range map[string]string{"user/u0": "c", "user/u1": "a", "user/u2": "a", "user/u3": "b"} {
				f.expect(name, backend)
			}
		},
	})
}

// No command writes this table, so only Consul's indexes show the restore.
func TestSnapshotOfHandWrittenTableIsRejected(t *testing.T) {
	t.Parallel()
	agent := lab.StartConsul(t, lab.ConsulOptions{})
	added, changed, deleted := newSite(t, agent), newSite(t, agent), newSite(t, agent)
	changed.put("routes/user/ann", "a")
	deleted.put("routes/user/ann", "b")
	deleted.put("routes/user/ann/x", "c")
	deleted.put("routes/user/bob", "c")
	snapshot := agent.API(t, "GET", "/v1/snapshot", "")
	added.put("routes/user/ann", "b")
	changed.put("routes/user/ann", "b")
	deleted.wipe("routes/user/ann/x")
	watch := consul.Watch{StateDir: t.TempDir()}
	running, stopped, third := added.follow("p", consul.Watch{}), changed.follow("p", watch), deleted.follow("p", consul.Watch{})
	for _, f := range []*follower{running, stopped, third} {
		f.await("user/ann/x", "b")
		// A proxy registers a table after it serves it. After the restore, that write would raise the index.
		lab.WaitUntil(t, "the table's revision in the registration", func() bool {
			proxies, err := f.store.Proxies(t.Context())
			return err == nil && len(proxies) == 1 && proxies[0].Revision > 0
		})
	}
	stopped.stop()
	agent.API(t, "PUT", "/v1/snapshot", snapshot)
	running.expectRejected("index went back")
	changed.follow("p", watch).expectRejected("older snapshot")
	third.awaitLog("routes/user/ann/x is from an older snapshot")
	third.expect("user/ann/x", "b")
}
