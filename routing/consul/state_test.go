package consul_test

import (
	"crypto/rand"
	"path/filepath"
	"testing"

	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/test/lab"
)

func TestProxyRestartsHeldFromSavedTableWithParts(t *testing.T) {
	t.Parallel()
	s := newSite(t, lab.SharedConsul(t))
	routes := users(1, "b")
	for range 3000 { // Random names do not compress.
		routes = append(routes, route("shared/"+rand.Text(), "b"))
	}
	s.importRoutes(consul.Import{}, routes...)
	relay, watch := lab.StartRelay(s, s.agent.Addr), consul.Watch{StateDir: s.TempDir()}
	f := s.follow("p", watch, through(relay))
	f.await("user/u0", "b")
	s.must(s.store.SetRoute(s.Context(), route("user/ann", "c")))
	s.confirmed(s.hold("user/ann"))
	cut(relay)
	f.stop()
	if parts, _ := filepath.Glob(filepath.Join(watch.StateDir, "table-parts", "*")); len(parts) == 0 {
		t.Fatal("the saved table has no parts")
	}
	f = s.follow("p", watch, through(relay))
	f.await("user/ann", "c held")
	f.expect("user/u0", "b")
}
