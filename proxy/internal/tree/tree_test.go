package tree_test

import (
	"slices"
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/account/accounttest"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/tree"
	"github.com/imapproxy/imapproxy/routing/routingtest"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

func list(t *testing.T, a *account.Account, pattern string) (*tree.Listing, []string) {
	t.Helper()
	found, err := tree.List(a, []string{pattern}, tree.Options{})
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, row := range found.Rows {
		names = append(names, row.Name.String())
	}
	slices.Sort(names)
	return found, names
}

func TestARowCountsOnlyFromTheBackendThatItIsRoutedTo(t *testing.T) {
	c := memcluster.Start(t)
	c.Fill("one", "Sent")
	c.Fill("one", "Archive/left behind")
	c.Fill("two", "Archive")
	c.Fill("two", "Stale")
	_, names := list(t, accounttest.LoginAlice(t, accounttest.NewCluster(t, c.Table("default: one", "user/alice/Archive: two"))), "*")
	if expected := []string{"user/alice", "user/alice/Archive", "user/alice/Sent"}; !slices.Equal(names, expected) {
		t.Errorf("got %q", names)
	}
}

func TestListSkipsBackendsOutsidePattern(t *testing.T) {
	a := accounttest.LoginAlice(t, accounttest.NewCluster(t, memcluster.Start(t).Table("default: one", "user/alice/Archive: two")))
	if list(t, a, "Sent/*"); a.Connections.Connected("two") != nil {
		t.Error("it was asked")
	}
}

func TestAPartThatIsDownIsAGapWhateverWasListedBefore(t *testing.T) {
	for route, own := range map[string]bool{"user/alice/Archive: two": true, "shared/news: two": false} {
		c := memcluster.Start(t)
		c.Fill("two", "Archive")
		accounts := accounttest.NewCluster(t, c.Table("default: one", route))
		if own {
			list(t, accounttest.LoginAlice(t, accounts), "*")
		}
		c.Stop("two")
		if found, _ := list(t, accounttest.LoginAlice(t, accounts), "*"); found.OwnGap != own || !own && !found.OtherGap {
			t.Errorf("%s: %+v", route, found)
		}
	}
}

func TestASubtreeWithAGapIsAnError(t *testing.T) {
	c := memcluster.Start(t)
	c.Fill("one", "Work")
	c.Stop("two")
	a := accounttest.LoginAlice(t, accounttest.NewCluster(t, c.Table("default: one", "user/alice/Work/Old: two")))
	if _, err := tree.Subtree(a, routingtest.Name(t, "user/alice/Work"), nil); !cluster.IsUnavailable(err) {
		t.Errorf("got %v", err)
	}
}

func TestListingOfAMissingNameFindsItsOrphan(t *testing.T) {
	c := memcluster.Start(t)
	c.Fill("two", "Archive-orphan")
	a := accounttest.LoginAlice(t, accounttest.NewCluster(t, c.Table("default: one", "user/alice/Archive: two")))
	orphan := routingtest.Name(t, "user/alice/Archive-orphan")
	for _, pattern := range []string{"Archive", "%"} {
		found, err := tree.List(a, []string{pattern}, tree.Options{IsOrphan: func(name namespace.Name) bool { return name == orphan }})
		if err != nil || len(found.Orphans) != 1 {
			t.Errorf("%s: got the orphans %v and the error %v", pattern, found.Orphans, err)
		}
	}
}
