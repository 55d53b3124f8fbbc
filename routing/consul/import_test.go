package consul_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"sync"
	"testing"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/test/lab"
)

func TestImport(t *testing.T) {
	onOneAgent(t, map[string]func(*site){
		"merges, replaces and counts": func(s *site) {
			expect := func(got *consul.Imported, want consul.Imported) {
				s.Helper()
				if !reflect.DeepEqual(*got, want) {
					s.Errorf("got %+v, want %+v", *got, want)
				}
			}
			s.put("routes/user/u0", "c")
			s.put("routes/user/u1", "b")
			f := s.follow("p", consul.Watch{})
			expect(s.importRoutes(consul.Import{DryRun: true}, users(3, "b")...), consul.Imported{Added: 3, Overridden: []routing.Key{key("user/u0")}})
			if keys := append(s.keys("packs"), s.keys("manifest")...); len(keys) > 0 {
				s.Fatalf("a dry run wrote %q", keys)
			}
			expect(s.importRoutes(consul.Import{Absorb: true}, users(3, "b")...), consul.Imported{Added: 3, Absorbed: 1, Overridden: []routing.Key{key("user/u0")}})
			expect(s.importRoutes(consul.Import{}, route("user/u1", "c"), route("user/u2", "b"), route("user/u2/x", "c")), consul.Imported{Added: 1, Changed: 1, Unchanged: 1})
			f.await("user/u1", "c")
			f.expect("user/u0", "c")
			expect(s.importRoutes(consul.Import{Replace: true}, route("user/u2", "b")), consul.Imported{Unchanged: 1, Removed: 3})
			f.await("user/u1", "a")
			if keys := s.keys("packs/"); len(keys) != 1 {
				s.Errorf("the packs are %q, want one", keys)
			}
		},
		"delete removes the written and the imported route together": func(s *site) {
			s.importRoutes(consul.Import{}, route("user/ann@example.org", "b"), route("user/ann@example.org/x", "b"))
			s.put("routes/user/Ann", "c")
			f := s.follow("p", consul.Watch{})
			f.await("user/ann/x", "c")
			s.put("settings", "login: {default_domain: example.org}")
			f.await("user/ann/x", "b")
			s.must(s.store.DeleteRoute(s.Context(), key("user/ann")))
			f.await("user/ann", "a")
			f.expect("user/ann/x", "b")
			s.mustFail(s.store.DeleteRoute(s.Context(), key("user/ann")), "there is no route")
		},
		"no reader sees half of one": func(s *site) {
			const size = 60
			whole := func(table *routing.Table) {
				for i := range size {
					if got, first := where(table, fmt.Sprint("user/u", i)), where(table, "user/u0"); got != first || got == "unavailable" {
						s.Errorf("u0 is %s, but u%d is %s", first, i, got)
						return
					}
				}
			}
			f := s.follow("p", consul.Watch{SetTable: whole})
			var writers sync.WaitGroup
			for _, backend := range []string{"b", "c", "b", "c"} {
				writers.Go(func() {
					if _, err := s.store.Import(s.Context(), users(size, backend), consul.Import{}); err != nil {
						s.Error(err)
					}
					if table, _, err := s.store.Load(s.Context()); err != nil {
						s.Error(err)
					} else {
						whole(table)
					}
				})
			}
			writers.Wait()

			ctx, interrupt := context.WithCancel(s.Context())
			defer interrupt()
			_, err := s.store.Import(ctx, users(size, "a"), consul.Import{Progress: func(done, total int) {
				if done == total/2 {
					interrupt()
				}
			}})
			s.mustFail(err, "canceled")
			f.catchUp()
			if where(f.table.Load(), "user/u0") == "a" || f.bad.Load() != 0 {
				s.Errorf("an interrupted import took effect, or %d entries were bad", f.bad.Load())
			}
		},
		"one change fetches one bucket": func(s *site) {
			s.importRoutes(consul.Import{}, users(50, "b")...)
			relay := lab.StartRelay(s, s.agent.Addr)
			f := s.follow("p", consul.Watch{}, through(relay))
			f.await("user/u7", "b")
			fetches := func() int {
				return len(regexp.MustCompile(`"get-tree","Key":"[^"]*/packs/`).FindAllString(relay.Traffic(lab.ToServer), -1))
			}
			before := fetches()
			s.importRoutes(consul.Import{}, route("user/u7", "c"))
			f.await("user/u7", "c")
			if fetched := fetches() - before; fetched != 1 {
				s.Errorf("%d packs were fetched", fetched)
			}
		},
		"a bucket may be larger than a value": func(s *site) {
			var routes []routing.Entry
			for range 350 { // One tree is one bucket, and random names do not compress.
				name := "shared/"
				for range 100 {
					name += rand.Text()
				}
				routes = append(routes, route(name, "b"))
			}
			s.importRoutes(consul.Import{}, routes...)
			table, _, err := s.store.Load(s.Context())
			s.must(err)
			if parts := len(s.keys("packs/")); table.Len() != len(routes)+1 || parts < 3 {
				s.Errorf("%d routes in %d parts", table.Len(), parts)
			}
		},
		"a damaged pack keeps its last good routes, or is unavailable": func(s *site) {
			s.importRoutes(consul.Import{}, route("user/ann", "b"))
			early := s.follow("early", consul.Watch{})
			early.await("user/ann", "b")
			s.put(s.keys("packs/")[0], "rubbish")
			late := s.follow("late", consul.Watch{})
			late.await("user/ann", "unavailable")
			late.expect("user/bob", "a")
			early.catchUp()
			early.expect("user/ann", "b")

			_, err := s.store.Import(s.Context(), []routing.Entry{route("user/ann/x", "c")}, consul.Import{})
			s.mustFail(err, "--replace")
			s.importRoutes(consul.Import{Replace: true}, route("user/ann", "b"))
			late.await("user/ann", "b")
		},
		"a newer format is neither read nor overwritten": func(s *site) {
			s.importRoutes(consul.Import{}, route("user/ann", "b"))
			early := s.follow("early", consul.Watch{})
			early.await("user/ann", "b")
			s.put("manifest", `{"format": 2, "buckets": []}`)
			early.awaitLog("has format 2")
			early.expect("user/ann", "b")
			s.follow("late", consul.Watch{}).await("user/ann", "unavailable")
			_, err := s.store.Import(s.Context(), users(1, "b"), consul.Import{Replace: true})
			s.mustFail(err, "upgrade")
			if slices.Contains(s.keys(""), "import") {
				s.Error("the lock was left behind")
			}
		},
	})
}
