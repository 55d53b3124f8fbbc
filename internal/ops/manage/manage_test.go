package manage

import (
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routingtest"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

// open returns a cluster that is in a file, and all that its commands print.
func open(t *testing.T, section string) (*Cluster, *strings.Builder) {
	t.Helper()
	out := new(strings.Builder)
	c, err := console.Open(lab.WriteFile(t, t.TempDir(), "imapproxy.yaml", "listen: [{address: \"127.0.0.1:143\"}]\ncluster: "+section), out, out)
	if err != nil {
		t.Fatal(err)
	}
	return &Cluster{Console: c}, out
}

func TestGetRouteAnswersInFullOrNotAtAll(t *testing.T) {
	c, out := open(t, `{backends: {one: {address: "one:143"}}, routes: {user/alice: one}}`)
	if err := c.GetRoute(t.Context(), "user/bob", true); err == nil || out.Len() > 0 {
		t.Errorf("without a route: %q, %v", out, err)
	}
	const want = `{"name":"user/alice/Sent","route":"user/alice","mode":"auto","backends":[{"name":"one","address":"one:143"}],"held":false}` + "\n"
	if err := c.GetRoute(t.Context(), "user/alice/Sent", true); err != nil || out.String() != want {
		t.Errorf("got %q, %v", out, err)
	}
}

func TestAClusterInAFileIsNotEdited(t *testing.T) {
	c, _ := open(t, `{backends: {one: {address: "one:143"}}, routes: {default: one}}`)
	if err := c.DeleteRoute(t.Context(), "default"); err == nil || !strings.Contains(err.Error(), "edit that file") {
		t.Errorf("got %v", err)
	}
}

func TestCheckFailsOnceABackendIsDown(t *testing.T) {
	backends := memcluster.Start(t)
	c, out := open(t, backends.Section("default: one", "user/bob: two"))
	if err := c.Check(t.Context(), false, ""); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	backends.Stop("two")
	if out.Reset(); c.Check(t.Context(), false, "") == nil || !strings.Contains(out.String(), "refused") {
		t.Errorf("got %s", out)
	}
}

func TestAChangeIsLookedAtIfClientsMayBeGivenAnotherBackend(t *testing.T) {
	before := routingtest.Table(t, `
backends: {one: {address: "one:143"}, two: {address: "two:143"}, twin: {address: "twin:143"}}
routes: {default: one, user/bob: {pool: [one, twin]}}`)
	for _, test := range []struct {
		key    string
		spec   *routing.Spec
		leaves bool
	}{
		{"user/alice", &routing.Spec{Backends: []string{"two"}}, true},
		{"user/alice", &routing.Spec{Backends: []string{"one"}, Mode: routing.ModeProxy}, false},
		{"user/alice", &routing.Spec{Backends: []string{"twin"}}, true},
		{"user/alice", &routing.Spec{Backends: []string{"one", "two"}}, false},
		{"user/alice", &routing.Spec{Backends: []string{"two", "one"}}, true},
		{"user/alice/Old", &routing.Spec{Backends: []string{"one"}, Mount: "Other"}, true},
		{"domain/example.net", &routing.Spec{Backends: []string{"two"}}, true},
		{"default", nil, true},
	} {
		key := routingtest.Key(t, test.key)
		ch := &change{before, withRoute(before, key, test.spec), []routing.Key{key}}
		if left := ch.departures(audit.StorageOf(before)); (left[before.Backend("one")] != nil) != test.leaves {
			t.Errorf("%s to %+v: %v", test.key, test.spec, left)
		}
	}
}
