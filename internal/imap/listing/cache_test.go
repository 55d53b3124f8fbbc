package listing

import (
	"slices"
	"testing"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

func below(name namespace.Name) Region {
	return NewRegion([]namespace.Scope{{Root: name}}, namespace.Viewer{User: "ann"})
}

func expectCached(t *testing.T, c *Cache, key CacheKey, root namespace.Name, complete bool, expected ...string) {
	t.Helper()
	rows, gotComplete := c.Get(key, below(root), Mailboxes), c.Knows(key, namespace.Scope{Root: root}, Mailboxes)
	var got []string
	for _, row := range rows {
		got = append(got, row.Name.String())
	}
	if slices.Sort(got); !slices.Equal(got, expected) || gotComplete != complete {
		t.Errorf("got %q, complete %v; expected %q, %v", got, gotComplete, expected, complete)
	}
}

func TestCacheKnowsWhereItIsComplete(t *testing.T) {
	t.Parallel()
	var c Cache
	key, all, a := CacheKey{"ann", "mail1"}, namespace.Inbox("ann"), annRow("a").Name
	c.Put(key, below(a), []Row{annRow("a/old")}, Mailboxes, 1<<20)
	expectCached(t, &c, key, a, true, "user/ann/a/old")
	expectCached(t, &c, key, all, false, "user/ann/a/old")

	c.Put(key, below(all), []Row{annRow("a/old"), annRow("b")}, Mailboxes, 1<<20)
	c.Put(key, below(a), []Row{annRow("a/new")}, Mailboxes, 1<<20)
	expectCached(t, &c, key, all, true, "user/ann/a/new", "user/ann/b")
	expectCached(t, &c, CacheKey{"bob", "mail1"}, all, false)
	if c.Knows(key, namespace.Scope{Root: all}, Subscriptions) {
		t.Error("subscriptions are complete, but were never listed")
	}

}

func TestCacheForgetsTheLeastRecentlyUsed(t *testing.T) {
	t.Parallel()
	var c Cache
	const roomForTwo = 1500
	all, first, second, third := namespace.Inbox("ann"), CacheKey{"ann", "1"}, CacheKey{"ann", "2"}, CacheKey{"ann", "3"}
	for _, key := range []CacheKey{first, second, first, third} {
		if full := c.Put(key, below(all), []Row{annRow("a")}, Mailboxes, roomForTwo); full != (key == third) {
			t.Errorf("full with %v: %v", key, full)
		}
	}
	expectCached(t, &c, first, all, true, "user/ann/a")
	expectCached(t, &c, second, all, false)

	// What is too large to keep still replaces what is no longer true.
	c.Put(first, below(all), slices.Repeat([]Row{annRow("b")}, 100), Mailboxes, roomForTwo)
	expectCached(t, &c, first, all, false)
	expectCached(t, &c, third, all, true, "user/ann/a")
}

func TestCacheKeepsNarrowedScopesAndSelectionsApart(t *testing.T) {
	t.Parallel()
	var c Cache
	key, all, viewer := CacheKey{"ann", "mail1"}, namespace.Inbox("ann"), namespace.Viewer{User: "ann"}
	firstLevel := namespace.Scope{Root: all, Levels: 2}
	c.Put(key, NewRegion([]namespace.Scope{firstLevel}, viewer), []Row{annRow("a")}, Mailboxes, 1<<20)
	c.Put(key, below(all), []Row{annRow("b/subscribed")}, SubscribedMailboxes, 1<<20)
	expectCached(t, &c, key, all, false, "user/ann/a")
	if !c.Knows(key, firstLevel, Mailboxes) || c.Knows(key, namespace.Scope{Root: all, Levels: 3}, Mailboxes) {
		t.Error("expected the cache to know 2 levels, and not 3")
	}

	c.Put(key, below(all), []Row{annRow("a"), annRow("a/deep"), annRow("b/deleted")}, Mailboxes, 1<<20)
	c.Put(key, NewRegion([]namespace.Scope{{Root: all, Prefix: "b", OmitsRoot: true}}, viewer), []Row{annRow("bb")}, Mailboxes, 1<<20)
	expectCached(t, &c, key, all, true, "user/ann/a", "user/ann/a/deep", "user/ann/bb")
}
