package migrate

import (
	"errors"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/placement"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

func TestAWindowMayCrossMidnight(t *testing.T) {
	for _, test := range []struct {
		window string
		hour   int
		wait   time.Duration
	}{
		{"22:00-06:00", 23, 0}, {"22:00-06:00", 5, 0}, {"22:00-06:00", 6, 16 * time.Hour}, {"22:00-06:00", 22, 0},
		{"9:30-17:00", 18, 15*time.Hour + 30*time.Minute}, {"18:00-24:00", 0, 18 * time.Hour}, {"00:00-24:00", 12, 0},
	} {
		var w Window
		if err := w.Set(test.window); err != nil {
			t.Fatal(err)
		}
		if wait := w.untilOpen(time.Date(2026, 3, 4, test.hour, 0, 0, 0, time.UTC)); wait != test.wait {
			t.Errorf("%+v: %s", test, wait)
		}
	}
}

func TestNoCellOfTheReportIsAFormula(t *testing.T) {
	for text, want := range map[string]string{
		"=1+1": "'=1+1", "\"@x": "'\"@x", "user/a;=cmd|x": "user/a;'=cmd|x", "a\t-2": "a\t'-2", "user/a-b@example.org": "user/a-b@example.org",
	} {
		if got := inert(text); got != want {
			t.Errorf("%q is written %q", text, got)
		}
	}
}

func TestOnlyAPassingFaultIsRetried(t *testing.T) {
	lost := &backend.Error{Backend: "one", Err: io.EOF}
	for err, want := range map[error]bool{
		lost: true, consul.ErrHoldExpired: true, wire.No("UNAVAILABLE", "later"): true,
		&master.LoginError{Err: lost}: false, wire.No("OVERQUOTA", "full"): false, errors.New("no such user"): false,
	} {
		if isTransient(fmt.Errorf("user/ann: %w", err)) != want {
			t.Errorf("%v: want %v", err, want)
		}
	}
}

func TestASubtreeFollowsItsOwner(t *testing.T) {
	table := routingtest.Table(t, `
backends: {old: {address: old}, one: {address: one}, two: {address: two}}
routes: {default: old, user/ann/Archive: old, user/bob: two, user/bob/Archive: old}`)
	var names []namespace.Name
	for _, name := range []string{"user/ann/Archive", "user/ann", "user/bob/Archive"} {
		names = append(names, routingtest.Name(t, name))
	}
	items := assign(table, names, placement.Routed(table)[1:])
	ann, bob := items[routing.KeyOf(names[0]).Bucket()], items[routing.KeyOf(names[2]).Bucket()]
	if got := fmt.Sprint(ann[0].name, ann[0].destination, ann[1].destination, bob[0].destination); got != "user/annoneonetwo" {
		t.Errorf("got %s", got)
	}
}
