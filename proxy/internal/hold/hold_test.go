package hold_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/imapproxy/imapproxy/proxy/internal/hold"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routingtest"
)

func newTable(t *testing.T, defaultBackend string, heldRoots ...string) *routing.Table {
	t.Helper()
	return routingtest.Table(t, `{backends: {one: {address: "one:143"}, two: {address: "two:143"}}, routes: {default: `+defaultBackend+`}}`, heldRoots...)
}

func TestAwaitRelease(t *testing.T) {
	const timeout, never = 2 * time.Minute, time.Hour
	for name, test := range map[string]struct {
		mailbox                            string
		releaseAfter, cancelAfter, elapsed time.Duration
		released                           bool
	}{
		"not held":  {"user/bob", never, never, 0, true},
		"released":  {"user/alice/Sent", time.Minute, never, time.Minute, true},
		"timed out": {"user/alice/Sent", never, never, timeout, false},
		"cancelled": {"user/alice/Sent", never, time.Minute, time.Minute, false},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				tables, free, stillHeld := hold.NewTables(), newTable(t, "one"), newTable(t, "two", "user/alice")
				tables.Publish(newTable(t, "one", "user/alice"))
				time.AfterFunc(time.Second, func() { tables.Publish(stillHeld) }) // It neither ends nor restarts the wait.
				time.AfterFunc(test.releaseAfter, func() { tables.Publish(free) })
				ctx, cancel := context.WithTimeout(t.Context(), test.cancelAfter)
				defer cancel()
				start := time.Now()
				released := tables.AwaitRelease(ctx, routingtest.Name(t, test.mailbox), timeout)
				if elapsed := time.Since(start); released != test.released || elapsed != test.elapsed {
					t.Errorf("got %v after %v, expected %v after %v", released, elapsed, test.released, test.elapsed)
				}
			})
		})
	}
}

// However a hold is ordered among a command's steps, the command is stopped or the move waits for it.
func TestCommandAndMoveExcludeEachOther(t *testing.T) {
	for _, mailbox := range []string{"user/alice/Sent", "user/bob/Selected", "shared/news"} {
		for publishIndex := range 3 {
			tables, free, held := hold.NewTables(), newTable(t, "one"), newTable(t, "one", mailbox)
			tables.Publish(free)
			claims := hold.NewClaims(tables)
			claims.SetHome(routingtest.Name(t, "user/alice"))
			claims.SetSelected(routingtest.Name(t, "user/bob/Selected"))
			var err error
			for index, step := range []func(){
				func() { claims.Begin(free) },
				func() { err = claims.Claim(hold.Command{Table: free, OnSelected: true}, routingtest.Name(t, mailbox)) },
				func() {},
			} {
				if index == publishIndex {
					tables.Publish(held)
				}
				step()
			}
			if stopped := errors.As(err, new(*hold.HeldError)); stopped != (publishIndex < 2) {
				t.Errorf("%s, hold before step %d: Claim returned %v", mailbox, publishIndex, err)
			} else if !stopped && !claims.IsWorkingIn(held.Holds()[0]) {
				t.Errorf("%s: the move does not wait for the command", mailbox)
			}
			if claims.Finish(); claims.IsWorkingIn(held.Holds()[0]) {
				t.Errorf("%s: the move waits for a finished command", mailbox)
			}
		}
	}
}

func TestClaimFailsWhereCommandMustRestart(t *testing.T) {
	parent, other := routingtest.Name(t, "user/alice"), routingtest.Name(t, "user/bob")
	tables, table := hold.NewTables(), newTable(t, "one", "user/alice/Archive")
	tables.Publish(table)
	claims, command := hold.NewClaims(tables), hold.Command{Table: table}
	expect := func(what string, err error, held bool) {
		t.Helper()
		if errors.As(err, new(*hold.HeldError)) != held {
			t.Errorf("%s: got %v, expected held=%v", what, err, held)
		}
	}
	expect("parent of a hold", claims.Claim(command, parent), false)
	expect("tree that contains a hold", claims.ClaimTree(command, parent), true)
	expect("beyond MaxRoots", claims.Claim(hold.Command{Table: table, MaxRoots: 1}, other), true)
	expect("without MaxRoots", claims.Claim(command, other), false)
	tables.Publish(newTable(t, "one"))
	expect("same route in a newer table", claims.Claim(command, other), false)
	tables.Publish(newTable(t, "two"))
	expect("other route in a newer table", claims.Claim(command, other), true)
}
