package consul_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/test/lab"
)

func (s *site) hold(name string) *consul.Hold {
	s.Helper()
	hold, err := s.store.Hold(s.Context(), key(name).Name())
	s.must(err)
	s.Cleanup(func() { hold.Release(s.Context()) })
	return hold
}

func (s *site) confirmed(hold *consul.Hold) []consul.Proxy {
	s.Helper()
	ctx, cancel := context.WithTimeout(s.Context(), lab.Timeout)
	defer cancel()
	proxies, err := hold.Await(ctx)
	s.must(err)
	return proxies
}

// expectBlocked waits until the hold lacks just one proxy's confirmation.
func (s *site) expectBlocked(hold *consul.Hold, by string) {
	s.Helper()
	lab.WaitUntil(s, "only "+by+" has not confirmed", func() bool {
		ctx, cancel := context.WithTimeout(s.Context(), 300*time.Millisecond)
		defer cancel()
		_, err := hold.Await(ctx)
		if err == nil {
			s.Fatalf("the hold was confirmed without %s", by)
		}
		missing, ok := errors.AsType[*consul.UnconfirmedError](err)
		return ok && len(missing.Proxies) == 1 && missing.Proxies[0].ID == by
	})
	s.mustFail(hold.Switch(s.Context(), route("user/ann", "b")), "not every proxy")
}

func TestHold(t *testing.T) {
	onOneAgent(t, map[string]func(*site){
		"is confirmed once settled, and released with the switch": func(s *site) {
			var seen []string
			settled := make(chan struct{})
			slow := s.follow("slow", consul.Watch{
				SetTable: func(table *routing.Table) { seen = append(seen, where(table, "user/ann/Sent")) },
				Settle: func(ctx context.Context) error {
					select {
					case <-settled:
					case <-ctx.Done():
					}
					return ctx.Err()
				},
			})
			slow.await("user/ann", "a")
			s.follow("quick", consul.Watch{}).await("user/ann", "a")

			hold := s.hold("user/ann")
			s.expectBlocked(hold, "slow")
			slow.catchUp() // Tables keep coming meanwhile.
			close(settled)
			if proxies := s.confirmed(hold); len(proxies) != 2 {
				s.Errorf("confirmed by %v", proxies)
			}
			s.mustFail(hold.Switch(s.Context(), route("user/bob", "b")), "outside")
			s.must(hold.Switch(s.Context(), route("user/ann", "b")))
			slow.await("user/ann", "b")
			slow.stop()
			if want := []string{"a", "a held", "b"}; !slices.Equal(slices.Compact(seen), want) {
				s.Errorf("the proxy saw %q, want %q", seen, want)
			}
			if keys := s.keys("proxies/slow"); len(keys) > 0 {
				s.Errorf("a proxy without state left %q", keys)
			}
		},
		"that has lapsed switches nothing": func(s *site) {
			f := s.follow("p", consul.Watch{})
			f.await("user/ann", "a")
			hold := s.hold("user/ann")
			s.confirmed(hold)
			session := strings.TrimPrefix(s.keys("holds/")[0], "holds/")
			if info := s.agent.API(s, "GET", "/v1/session/info/"+session, ""); !strings.Contains(info, `"10s"`) {
				s.Errorf("the session would not expire: %s", info)
			}
			s.agent.API(s, "PUT", "/v1/session/destroy/"+session, "")
			f.await("user/ann", "a")
			if err := hold.Switch(s.Context(), route("user/ann", "b")); !errors.Is(err, consul.ErrHoldExpired) || len(s.keys("routes/user")) > 0 {
				s.Errorf("the switch gave %v, and %q", err, s.keys("routes/user"))
			}
			<-hold.Expired()
		},
		"keeps out other moves and edits": func(s *site) {
			hold := s.hold("user/ann/A")
			s.hold("user/ann/AB")
			for _, overlap := range []string{"user/ann", "user/ann/A/B"} {
				_, err := s.store.Hold(s.Context(), key(overlap).Name())
				s.mustFail(err, "another move holds user/ann/A")
			}
			s.mustFail(s.store.SetRoute(s.Context(), route("user/ann/A/B", "c")), "being moved")
			s.confirmed(hold)
			s.put("routes/user/ann/A", "c")
			s.mustFail(hold.Switch(s.Context(), route("user/ann/A", "b")), "someone else changed")
		},
		"waits for a proxy that is cut off, until it is forgotten": func(s *site) {
			relay := lab.StartRelay(s, s.agent.Addr)
			f := s.follow("p/1", consul.Watch{}, through(relay))
			f.await("user/ann", "a")
			cut(relay)
			hold := s.hold("user/ann")
			s.expectBlocked(hold, "p/1")
			s.mustFail(s.store.Forget(s.Context(), "p"), "no proxy")
			s.must(s.store.Forget(s.Context(), "p/1"))
			s.confirmed(hold)

			relay.Refuse(false)
			f.await("user/ann", "a held")
			if proxies := s.confirmed(hold); len(proxies) != 1 {
				s.Errorf("the proxy did not register again: %v", proxies)
			}
		},
		"waits for a stopped proxy that could start from its saved table": func(s *site) {
			watch := consul.Watch{StateDir: s.TempDir()}
			f := s.follow("p", watch)
			f.await("user/ann", "a")
			f.stop()
			hold := s.hold("user/ann")
			s.expectBlocked(hold, "p")
			s.follow("p", watch)
			s.confirmed(hold)
		},
		"outlasts the restart of a proxy that confirmed it": func(s *site) {
			relay, watch := lab.StartRelay(s, s.agent.Addr), consul.Watch{StateDir: s.TempDir()}
			f := s.follow("p", watch, through(relay))
			f.await("user/ann", "a")
			hold := s.hold("user/ann")
			s.confirmed(hold)
			cut(relay)
			f.stop()
			s.must(hold.Switch(s.Context(), route("user/ann", "b")))
			f = s.follow("p", watch, through(relay))
			f.await("user/ann", "a held")
			relay.Refuse(false)
			f.await("user/ann", "b")
		},
		"is not confirmed until it is saved": func(s *site) {
			dir := s.TempDir()
			s.must(os.Mkdir(filepath.Join(dir, "table.json"), 0o700))
			f := s.follow("p", consul.Watch{StateDir: dir})
			f.await("user/ann", "a")
			hold := s.hold("user/ann")
			f.await("user/ann", "a held")
			s.expectBlocked(hold, "p")
			s.must(os.Remove(filepath.Join(dir, "table.json")))
			f.catchUp()
			s.confirmed(hold)
		},
		"waits for the old process of an upgrade, but not for one that crashed": func(s *site) {
			host, err := os.Hostname()
			s.must(err)
			old := lab.Start(s, exec.Command("sleep", "600"))
			s.put("proxies/p/old", fmt.Sprintf(`{"id": "p", "host": %q, "pid": %d}`, host, old.PID()))
			f := s.follow("p", consul.Watch{})
			f.await("user/ann", "a")
			hold := s.hold("user/ann")
			s.expectBlocked(hold, "p")
			old.Kill()
			f.catchUp()
			s.confirmed(hold)
		},
	})
}
