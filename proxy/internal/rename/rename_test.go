package rename_test

import (
	"errors"
	"maps"
	"strings"
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/account/accounttest"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/rename"
	"github.com/imapproxy/imapproxy/proxy/internal/tree"
	"github.com/imapproxy/imapproxy/routing/routingtest"
	"github.com/imapproxy/imapproxy/test/lab"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

type silent struct{}

func (silent) Notify(wire.Status) {}
func (silent) ShowProgress()      {}

// expectMail compares the number of messages in each of Alice's mailboxes on a backend.
func expectMail(t *testing.T, c *memcluster.Cluster, backend string, expected map[string]int) {
	t.Helper()
	client, got := lab.Dial(t, c.Address(backend)), map[string]int{}
	client.Login("alice", memcluster.Password)
	for _, name := range client.Names(`LIST "" *`) {
		if name != "INBOX" {
			got[name] = len(client.Messages(name))
		}
	}
	if !maps.Equal(got, expected) {
		t.Errorf("%s holds %v, expected %v", backend, got, expected)
	}
}

func TestEachMailboxEndsUpWhereItsNewNameIsRouted(t *testing.T) {
	c := memcluster.Start(t)
	c.Fill("one", "Work", "a", "b")
	c.Fill("one", "Work/Old", "c")
	a := accounttest.LoginAlice(t, accounttest.NewCluster(t, c.Table("default: one", "user/alice/Archive: two")))
	if result, err := rename.New(a, silent{}).Rename("Work", "Archive"); err != nil || result.Status.Kind != "" {
		t.Fatal(result, err)
	}
	expectMail(t, c, "one", nil)
	expectMail(t, c, "two", map[string]int{"Archive": 2, "Archive/Old": 1})
}

func TestARefusedRenameChangesNothing(t *testing.T) {
	for code, prepare := range map[string]func(*memcluster.Cluster, *cluster.Cluster){
		"ALREADYEXISTS": func(c *memcluster.Cluster, _ *cluster.Cluster) { c.Fill("two", "Archive") },
		"UNAVAILABLE":   func(c *memcluster.Cluster, _ *cluster.Cluster) { c.Stop("two") },
		"LIMIT": func(_ *memcluster.Cluster, accounts *cluster.Cluster) {
			l := accounts.Config().Limits
			l.RenameMessages = 1
			accounts.SetConfig(cluster.NewConfig(l, nil, ""))
		},
	} {
		c := memcluster.Start(t)
		c.Fill("one", "Work", "a", "b")
		accounts := accounttest.NewCluster(t, c.Table("default: one", "user/alice/Archive: two"))
		prepare(c, accounts)
		_, err := rename.New(accounttest.LoginAlice(t, accounts), silent{}).Rename("Work", "Archive")
		if status, _ := errors.AsType[wire.Status](err); status.Code != code && (code != "UNAVAILABLE" || !cluster.IsUnavailable(err)) {
			t.Errorf("got %v, expected %s", err, code)
		}
		expectMail(t, c, "one", map[string]int{"Work": 2})
	}
}

func TestMailUnderATemporaryNameComesBackButALookalikeStays(t *testing.T) {
	c := memcluster.Start(t)
	c.Fill("one", strings.TrimPrefix(rename.TemporaryName(routingtest.Name(t, "user/alice/Work")).String(), "user/alice/"), "late")
	c.Fill("one", "Mine-Renaming-20200101", "kept")
	a := accounttest.LoginAlice(t, accounttest.NewCluster(t, c.Table("default: one")))
	if _, err := rename.New(a, silent{}).ListRecovered(func() (*tree.Listing, error) {
		return tree.List(a, []string{"*"}, tree.Options{IsOrphan: rename.IsTemporary})
	}); err != nil {
		t.Fatal(err)
	}
	expectMail(t, c, "one", map[string]int{"Work": 1, "Mine-Renaming-20200101": 1})
}
