package consul_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/test/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

// A site is a prefix in a real Consul.
type site struct {
	testing.TB
	agent   *lab.Consul
	options consul.Options
	store   *consul.Store
}

var prefixes atomic.Int32

// newSite has the backends a, b and c, and routes default to a.
func newSite(t testing.TB, agent *lab.Consul) *site {
	s := &site{TB: t, agent: agent, options: consul.Options{Address: agent.URL(), Token: agent.Token, Prefix: fmt.Sprint("site", prefixes.Add(1))}}
	for _, name := range []string{"a", "b", "c"} {
		s.put("backends/"+name, "address: "+name+".invalid")
	}
	s.put("routes/default", "a")
	s.store = s.open(s.options)
	return s
}

// onOneAgent runs scenarios in parallel, each under its own prefix.
func onOneAgent(t *testing.T, scenarios map[string]func(*site)) {
	t.Parallel()
	agent := lab.StartConsul(t, lab.ConsulOptions{})
	for name, scenario := range scenarios {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			scenario(newSite(t, agent))
		})
	}
}

func (s *site) open(options consul.Options) *consul.Store {
	store, err := consul.Open(options)
	s.must(err)
	s.Cleanup(store.Close)
	return store
}

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *site) mustFail(err error, want string) {
	s.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		s.Fatalf("got %v, want an error with %q", err, want)
	}
}

func (s *site) put(key, value string) { s.agent.Put(s, s.options.Prefix+"/"+key, value) }

func (s *site) wipe(start string) {
	s.agent.API(s, "DELETE", "/v1/kv/"+s.options.Prefix+"/"+start+"?recurse", "")
}

// keys lists the keys that start with start, less the prefix.
func (s *site) keys(start string) []string {
	var all, keys []string
	s.must(json.Unmarshal([]byte(s.agent.API(s, "GET", "/v1/kv/"+s.options.Prefix+"/?keys", "")), &all))
	for _, key := range all {
		if key = strings.TrimPrefix(key, s.options.Prefix+"/"); strings.HasPrefix(key, start) {
			keys = append(keys, key)
		}
	}
	return keys
}

func (s *site) importRoutes(options consul.Import, routes ...routing.Entry) *consul.Imported {
	s.Helper()
	done, err := s.store.Import(s.Context(), routes, options)
	s.must(err)
	return done
}

func key(text string) routing.Key {
	k, err := routing.ParseKey(text)
	if err != nil {
		panic(err)
	}
	return k
}

func route(name string, backends ...string) routing.Entry {
	return routing.Entry{Key: key(name), Spec: &routing.Spec{Backends: backends}}
}

func users(n int, backend string) []routing.Entry {
	spec := &routing.Spec{Backends: []string{backend}}
	routes := make([]routing.Entry, n)
	for i := range routes {
		routes[i] = routing.Entry{Key: key(fmt.Sprintf("user/u%d", i)), Spec: spec}
	}
	return routes
}

// where returns a mailbox's first backend, or why there is none.
func where(table *routing.Table, mailbox string) string {
	if table == nil {
		return "no table"
	}
	name := key(mailbox).Name()
	switch route := table.Lookup(name).Route; {
	case route == nil:
		return "no route"
	case route.Err != nil:
		return "unavailable"
	case table.Held(name):
		return route.Backends[0].Name + " held"
	default:
		return route.Backends[0].Name
	}
}

// A follower stands in for a proxy.
type follower struct {
	*site
	table               atomic.Pointer[routing.Table]
	bad, failed, synced atomic.Int32
	log                 *observer.ObservedLogs
	stop                func()
}

// follow starts a watch, with the site's options unless change alters them.
func (s *site) follow(id string, watch consul.Watch, change ...func(*consul.Options)) *follower {
	options := s.options
	options.ID = id
	for _, change := range change {
		change(&options)
	}
	core, log := observer.New(zap.InfoLevel)
	f, inspect := &follower{site: s, log: log}, watch.SetTable
	watch.Logger = zap.New(core)
	watch.SetTable = func(table *routing.Table) {
		if inspect != nil {
			inspect(table)
		}
		f.table.Store(table)
	}
	watch.BadEntry, watch.Failed, watch.Confirmed = func() { f.bad.Add(1) }, func() { f.failed.Add(1) }, func() { f.synced.Add(1) }

	ctx, cancel := context.WithCancel(context.Background())
	store, done := s.open(options), make(chan error)
	go func() { done <- store.Watch(ctx, watch) }()
	f.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			s.Error(err)
		}
	})
	s.Cleanup(f.stop)
	return f
}

// through makes a follower reach Consul by a relay, which the test can cut.
func through(relay *lab.Relay) func(*consul.Options) {
	return func(o *consul.Options) { o.Address = relay.Addr }
}

func cut(relay *lab.Relay) {
	relay.Refuse(true)
	relay.CutAll()
}

func (f *follower) await(mailbox, want string) {
	f.Helper()
	lab.WaitUntil(f, mailbox+" is "+want, func() bool { return where(f.table.Load(), mailbox) == want })
}

func (f *follower) expect(mailbox, want string) {
	f.Helper()
	if got := where(f.table.Load(), mailbox); got != want {
		f.Fatalf("%s is %s, want %s", mailbox, got, want)
	}
}

func (f *follower) awaitLog(text string) {
	f.Helper()
	lab.WaitUntil(f, "a log of "+text, func() bool {
		return f.log.Filter(func(e observer.LoggedEntry) bool {
			return strings.Contains(fmt.Sprint(e.Message, e.ContextMap()), text)
		}).Len() > 0
	})
}

var marks atomic.Int32

// catchUp returns once the follower has seen all that has been written.
func (f *follower) catchUp() {
	f.Helper()
	mark := fmt.Sprint("shared/mark", marks.Add(1))
	f.put("routes/"+mark, "c")
	f.await(mark, "c")
}
