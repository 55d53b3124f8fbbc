package routing

import (
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A Hold stops access to a subtree while a live move switches its route. If
// Primary is set, it stops access to some buckets of that pair, while they change sides.
type Hold struct {
	ID   string
	Root namespace.Name

	Primary                string
	FirstBucket, EndBucket int
}

func (h Hold) String() string {
	if h.Primary != "" {
		return fmt.Sprintf("buckets %d-%d of %s", h.FirstBucket, h.EndBucket-1, h.Primary)
	}
	return h.Root.String()
}

func (h Hold) hasBucketOf(n namespace.Name) bool {
	bucket := BucketOf(n)
	return h.FirstBucket <= bucket && bucket < h.EndBucket
}

// Holds returns the holds in force.
func (t *Table) Holds() []Hold { return t.holds }

// Held reports whether a hold covers n.
func (t *Table) Held(n namespace.Name) bool {
	return slices.ContainsFunc(t.holds, func(h Hold) bool {
		if h.Primary == "" {
			return h.Root.Fold().Contains(n.Fold())
		}
		pair := t.PairOf(n)
		return pair != nil && pair.Primary.Name == h.Primary && h.hasBucketOf(n)
	})
}

// FindHeld returns a mailbox at or below n that a hold covers.
func (t *Table) FindHeld(n namespace.Name) (namespace.Name, bool) {
	if t.Held(n) {
		return n, true
	}
	for _, h := range t.holds {
		if h.Primary == "" && n.Fold().Contains(h.Root.Fold()) {
			return h.Root, true
		} else if h.Primary == "" {
			continue
		}
		for _, m := range t.Beneath(n) {
			if t.Held(m.Root) {
				return m.Root, true
			}
		}
	}
	return namespace.Name{}, false
}

// Concerns reports whether h, which need not be in force, covers any part of the tree that holds n.
func (t *Table) Concerns(h Hold, n namespace.Name) bool {
	if h.Primary == "" {
		return n.Root().Fold() == h.Root.Root().Fold()
	}
	return !n.IsZero() && h.hasBucketOf(n) && slices.Contains(t.ListPairsIn(n.Root()), t.Pair(h.Primary))
}
