package consul_test

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// An interceptingAgent calls intercept once, before the first transaction with verb on a key that contains keyPart.
type interceptingAgent struct {
	consulkv.Agent
	verb           api.KVOp
	keyPart        string
	intercept      func()
	hasIntercepted atomic.Bool
}

func (a *interceptingAgent) Transact(ctx context.Context, ops api.TxnOps) (*api.TxnResponse, error) {
	matches := func(op *api.TxnOp) bool { return op.KV.Verb == a.verb && strings.Contains(op.KV.Key, a.keyPart) }
	if slices.ContainsFunc(ops, matches) && !a.hasIntercepted.Swap(true) {
		a.intercept()
	}
	return a.Agent.Transact(ctx, ops)
}

func (s *site) openIntercepted(verb api.KVOp, keyPart string, intercept func()) *consul.Store {
	kv := s.store.KV()
	agent := &interceptingAgent{Agent: kv.Agent, verb: verb, keyPart: keyPart, intercept: intercept}
	s.Cleanup(func() {
		if !agent.hasIntercepted.Load() {
			s.Errorf("no transaction had %s on %s", verb, keyPart)
		}
	})
	return consul.NewStore(consulkv.NewClient(agent, kv.Address, kv.Prefix), "")
}

func (s *site) setUserRoutes(count int) {
	for _, e := range users(count, "b") {
		s.must(s.store.SetRoute(s.Context(), e))
	}
}

func (s *site) expectAbsorbed(store *consul.Store, maxWritten, expectedCount int) {
	s.Helper()
	if count, _, err := store.AbsorbExcess(s.Context(), maxWritten); err != nil || count != expectedCount {
		s.Fatalf("absorbed %d routes, %v; expected %d", count, err, expectedCount)
	}
}

func (s *site) expectStored(mailbox, expectedBackend string, expectedKeys ...string) {
	s.Helper()
	table, _, err := s.store.Load(s.Context())
	s.must(err)
	if got, keys := where(table, mailbox), s.keys("routes/user/"); got != expectedBackend || !slices.Equal(keys, expectedKeys) {
		s.Errorf("%s is on %s, with the keys %q; expected %s and %q", mailbox, got, keys, expectedBackend, expectedKeys)
	}
}

func TestAbsorbExcess(t *testing.T) {
	onOneAgent(t, map[string]func(*site){
		"takes only mailbox routes of commands, above the limit": func(s *site) {
			s.setUserRoutes(3)
			s.put("routes/user/u2", "c")
			s.put("routes/user/manual", "c")
			s.must(s.store.SetRoute(s.Context(), route("domain/example.org", "c")))
			f := s.follow("p", consul.Watch{})
			f.await("user/u1", "b")
			s.expectAbsorbed(s.store, 2, 0)
			s.expectAbsorbed(s.store, 1, 2)
			s.expectStored("user/u1", "b", "routes/user/manual", "routes/user/u2")
			if keys := s.keys("routes/domain/"); len(keys) != 1 {
				s.Errorf("the keys of domains are %q, expected one", keys)
			}
			f.catchUp()
			f.expect("user/u0", "b")
		},
		"does not wait for an import": func(s *site) {
			s.setUserRoutes(2)
			s.expectAbsorbed(s.openIntercepted(api.KVSet, "/manifest", func() { s.expectAbsorbed(s.store, 1, 0) }), 1, 2)
		},
		"keeps a key that is written meanwhile": func(s *site) {
			s.setUserRoutes(3)
			s.expectAbsorbed(s.openIntercepted(api.KVSet, "/manifest", func() { s.must(s.store.SetRoute(s.Context(), route("user/u1", "c"))) }), 1, 3)
			s.expectStored("user/u1", "c", "routes/user/u1")
		},
		"does not fail a concurrent SetRoute": func(s *site) {
			s.setUserRoutes(2)
			s.must(s.openIntercepted(api.KVCAS, "routes/", func() { s.expectAbsorbed(s.store, 1, 2) }).SetRoute(s.Context(), route("user/u1", "c")))
			s.expectStored("user/u1", "c", "routes/user/u1")
		},
		"does not fail a concurrent switch": func(s *site) {
			s.setUserRoutes(2)
			var hold *consul.Hold
			s.expectAbsorbed(s.openIntercepted(api.KVDeleteCAS, "routes/", func() { hold = s.hold("user/u1") }), 1, 2)
			s.confirmed(hold)
			s.must(hold.Switch(s.Context(), route("user/u1", "c")))
			s.expectStored("user/u1", "c", "routes/user/u1")
		},
		"does not restore a route that is deleted meanwhile": func(s *site) {
			s.setUserRoutes(2)
			isPastFirstAttempt, deleted := make(chan struct{}), make(chan error, 1)
			deleter := s.openIntercepted(api.KVLock, "/import", func() { close(isPastFirstAttempt) })
			s.expectAbsorbed(s.openIntercepted(api.KVSet, "/manifest", func() {
				go func() { deleted <- deleter.DeleteRoute(s.Context(), key("user/u1")) }()
				select {
				case <-isPastFirstAttempt:
				case err := <-deleted:
					deleted <- err
				}
			}), 1, 2)
			s.must(<-deleted)
			s.expectStored("user/u1", "a")
		},
	})
}
