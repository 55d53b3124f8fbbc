package move

import (
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

const cluster = `
backends: {one: {address: "one:143"}, alias: {address: "one:143"}, two: {address: "two:143"}, three: {address: "three:143"}}
routes:
  user/alice: {backends: [one, three], mode: proxy}
  user/alice/Archive: three
  user/bob: missing`

func newTestScope(t *testing.T, root, destination string) (*Scope, error) {
	return NewScope(routingtest.Table(t, cluster), routingtest.Name(t, root), destination)
}

func TestAScopeTakesTheWritableSourceAndLeavesDeeperRoutes(t *testing.T) {
	p, err := newTestScope(t, "user/alice", "two")
	if err != nil {
		t.Fatal(err)
	}
	if o, err := p.findOrigin(); err != nil || !slices.Equal(o.Backends, []string{"one"}) || p.spec.Mode != routing.ModeProxy || p.HasArrived() {
		t.Errorf("from %+v to %+v: %v", o, p.spec, err)
	}
	for name, want := range map[string]bool{"user/alice": true, "user/alice/Sent": true, "user/alice/Archive/2020": false, "user/alice2": false} {
		if p.Covers(routingtest.Name(t, name)) != want {
			t.Errorf("%s: want %v", name, want)
		}
	}
}

func TestAMoveThatCannotWorkIsRefusedWithItsCause(t *testing.T) {
	for _, test := range []struct{ root, destination, want string }{
		{"user/carol", "two", "no route matches"},
		{"user/bob", "two", "is unavailable"},
		{"user/alice", "nowhere", "cannot go to nowhere"},
		{"user/alice", "alias", "already serves"},
	} {
		p, err := newTestScope(t, test.root, test.destination)
		if err == nil {
			_, err = p.findOrigin()
		}
		if err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%+v: %v", test, err)
		}
	}
}

func TestSkipNamesMessagesOfTheSubtree(t *testing.T) {
	p, _ := newTestScope(t, "user/alice", "two")
	skips, err := parseSkips([]string{"user/Alice/Re: x:7,12", "user/alice/Re: x:3"}, p)
	if got := skips[routingtest.Name(t, "user/alice/Re: x")]; err != nil || got.String() != "3,7,12" {
		t.Errorf("got %v, %v", skips, err)
	}
	for _, bad := range []string{"user/alice", "user/alice:", "user/alice:0", "user/bob:7", "7"} {
		if _, err := parseSkips([]string{bad}, p); err == nil {
			t.Errorf("%q was taken", bad)
		}
	}
}
