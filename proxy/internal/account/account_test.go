package account_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/account/accounttest"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/hold"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routingtest"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

func TestLoginOutcomes(t *testing.T) {
	c := memcluster.Start(t)
	accounts := accounttest.NewCluster(t, c.Table("user/alice: one", "user/bob: two"))
	c.Stop("two")
	for _, test := range []struct {
		user, password string
		outcome        account.Outcome
		err            error
	}{
		{"ALICE", memcluster.Password, account.LoggedIn, nil},
		{"alice", "wrong", account.Failed, account.ErrLoginFailed},
		{"bob", memcluster.Password, account.Unavailable, cluster.ErrUnavailable},
		{"carol", memcluster.Password, account.Unavailable, account.ErrNoRoute},
	} {
		if _, outcome, err := accounttest.TryLogin(t, accounts, test.user, test.password); outcome != test.outcome || !errors.Is(err, test.err) {
			t.Errorf("%s with %s: %s, %v; expected %s, %v", test.user, test.password, outcome, err, test.outcome, test.err)
		}
	}
}

func TestLocateOpensOnlyTheBackendThatIsNeeded(t *testing.T) {
	a := accounttest.LoginAlice(t, accounttest.NewCluster(t, memcluster.Start(t).Table("default: one", "shared/news: two")))
	for _, test := range []struct {
		name, backend, there string
		open                 []string
	}{
		{"inbox", "one", "INBOX", []string{"one"}},
		{"Shared Folders/news/2020", "two", "shared/news/2020", []string{"one", "two"}},
	} {
		m, err := a.Mailboxes.Locate(test.name, access.Read)
		if err != nil || m.Connection.Name != test.backend || m.BackendName != test.there {
			t.Fatalf("%s: %+v, %v", test.name, m, err)
		}
		if open := slices.Sorted(slices.Values(a.Info().Backends)); !slices.Equal(open, test.open) {
			t.Errorf("after %s these are open: %v", test.name, open)
		}
	}
}

func TestInvalidRouteDoesNotFallThrough(t *testing.T) {
	a := accounttest.LoginAlice(t, accounttest.NewCluster(t, memcluster.Start(t).Table("default: one", "user/alice/Archive: missing")))
	if _, err := a.Mailboxes.Locate("Archive/2020", access.Read); !cluster.IsUnavailable(err) {
		t.Errorf("got %v", err)
	}
}

func TestReplicaIsReadOnly(t *testing.T) {
	c := memcluster.Start(t)
	a := accounttest.LoginAlice(t, accounttest.NewCluster(t, c.Table("default: one", "user/alice/Archive: [two, one]")))
	c.Stop("two")
	if m, err := a.Mailboxes.Locate("Archive", access.Read); err != nil || m.Connection.Name != "one" || !m.ReadOnly {
		t.Errorf("to read: %+v, %v", m, err)
	}
	if _, err := a.Mailboxes.Locate("Archive", access.Write); !cluster.IsUnavailable(err) {
		t.Errorf("to write: %v", err)
	}
}

func TestReferralUsesPublicAddress(t *testing.T) {
	c := memcluster.Start(t)
	accounts := accounttest.NewCluster(t, c.Table())
	section := c.Section("default: one", "shared/news: {backends: [far], mode: refer}")
	accounts.SetTable(routingtest.Table(t, strings.Replace(section, "{one:", "{far: {public: far.example.org}, one:", 1)))
	_, err := accounttest.LoginAlice(t, accounts).Mailboxes.Locate("Shared Folders/news", access.Read)
	if status, _ := errors.AsType[wire.Status](err); status.Code != "REFERRAL" || !strings.Contains(status.Args, "@far.example.org/") {
		t.Errorf("got %#v", err)
	}
}

func TestCommandIsStoppedByNewerRoute(t *testing.T) {
	c := memcluster.Start(t)
	accounts := accounttest.NewCluster(t, c.Table("default: one"))
	a := accounttest.LoginAlice(t, accounts)
	accounts.SetTable(c.Table("default: two"))
	if _, err := a.Mailboxes.Locate("INBOX", access.Read); !errors.As(err, new(*hold.HeldError)) {
		t.Errorf("within the command: %v", err)
	}
	a.Finish()
	if err := a.Refresh(); !errors.Is(err, account.ErrMoved) {
		t.Errorf("after it: %v", err)
	}
}

func TestHoldWaitsForRunningCommandAndBlocksNext(t *testing.T) {
	accounts := accounttest.NewCluster(t, memcluster.Start(t).Table("default: one"))
	a, free := accounttest.LoginAlice(t, accounts), accounts.Table()
	if _, err := a.Mailboxes.Locate("Archive", access.Write); err != nil {
		t.Fatal(err)
	}
	h := routing.Hold{ID: "move", Root: routingtest.Name(t, "user/alice/Archive")}
	accounts.SetTable(routing.New(&routing.Cluster{
		Backends: map[string]routing.Backend{"one": *free.Backend("one")},
		Routes:   []routing.Entry{{Key: routingtest.Key(t, "default"), Spec: &routing.Spec{Backends: []string{"one"}}}},
		Holds:    []routing.Hold{h},
	}))
	if !a.IsWorkingIn(h) {
		t.Error("the move does not see the command that began before it")
	}
	a.Finish()
	if err := a.Begin(); err != nil || a.IsWorkingIn(h) {
		t.Fatalf("the move still waits: %v", err)
	}
	if _, err := a.Mailboxes.Locate("Sent", access.Write); err != nil {
		t.Errorf("a mailbox beside the hold: %v", err)
	}
	_, err := a.Mailboxes.Locate("Archive/2020", access.Write)
	held, ok := errors.AsType[*hold.HeldError](err)
	if !ok {
		t.Fatalf("a held mailbox: %v", err)
	}
	go accounts.SetTable(free)
	if err := a.AwaitRelease(held.Name, a.Limits().HoldTimeout); err != nil {
		t.Error(err)
	}
}
