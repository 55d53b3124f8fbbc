package replicate

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// A bucketSet has some of a pair's buckets.
type bucketSet [routing.Buckets]bool

func selectBuckets(test func(bucket int) bool) (set bucketSet) {
	for bucket := range set {
		set[bucket] = test(bucket)
	}
	return set
}

func (s *bucketSet) isEmpty() bool { return *s == bucketSet{} }

func (s *bucketSet) filter(roots []namespace.Name) []namespace.Name {
	return slices.DeleteFunc(slices.Clone(roots), func(root namespace.Name) bool { return !s[routing.BucketOf(root)] })
}

// listPairRoots returns the trees that routes put in a pair, by bucket. It lists the users of each of backends.
func listPairRoots(ctx context.Context, env Environment, table *routing.Table, pair *routing.Pair, backends ...*routing.Backend) ([]namespace.Name, error) {
	candidates, isFallback := map[namespace.Name]bool{namespace.Shared(""): true}, false
	for key, route := range table.All() {
		if name := key.Name(); route.Pair == pair && name.IsZero() {
			isFallback = true
		} else if route.Pair == pair {
			candidates[name.Root()] = true
		}
	}
	for _, b := range backends {
		users, err := env.ListUsers(ctx, table, b)
		if err != nil && isFallback { // Otherwise the routes name every user.
			return nil, err
		}
		for _, user := range users {
			inbox := namespace.Inbox(user)
			candidates[inbox], candidates[namespace.Shared(inbox.Domain())] = true, true
		}
	}
	maps.DeleteFunc(candidates, func(root namespace.Name, _ bool) bool { return !slices.Contains(table.ListPairsIn(root), pair) })
	return sortByBucket(slices.Collect(maps.Keys(candidates))), nil
}

func sortByBucket(roots []namespace.Name) []namespace.Name {
	slices.SortFunc(roots, func(a, b namespace.Name) int {
		return cmp.Or(cmp.Compare(routing.BucketOf(a), routing.BucketOf(b)), strings.Compare(a.Key(), b.Key()))
	})
	return slices.Compact(roots)
}

// listRoots is listPairRoots for both sides, and adds the trees that proxies have named.
func (w *worker) listRoots(ctx context.Context) ([]namespace.Name, error) {
	table, pair := w.getTable()
	roots, err := listPairRoots(ctx, w.env, table, pair, pair.Primary, pair.Standby)
	return sortByBucket(append(roots, w.trees.list(func(t *tree) bool { return t.isLoaded || t.due != depthNone })...)), err
}

// A group is the selected buckets from first up to, but not including, end.
type group struct {
	buckets    bucketSet
	first, end int
	roots      []namespace.Name
}

// splitIntoGroups returns groups with at most size trees each, unless one bucket has more. roots are sorted by bucket.
func splitIntoGroups(selected bucketSet, roots []namespace.Name, size int) (groups []*group) {
	roots = selected.filter(roots)
	for bucket, isSelected := range selected {
		count := 0
		for count < len(roots) && routing.BucketOf(roots[count]) == bucket {
			count++
		}
		if !isSelected {
			continue
		}
		if last := len(groups) - 1; last < 0 || count > 0 && len(groups[last].roots) > 0 && len(groups[last].roots)+count > size {
			groups = append(groups, &group{first: bucket})
		}
		g := groups[len(groups)-1]
		g.buckets[bucket], g.end, g.roots, roots = true, bucket+1, append(g.roots, roots[:count]...), roots[count:]
	}
	return groups
}

// failures has the error of each tree that has failed.
type failures map[namespace.Name]error

// forEach does work for some trees, a few at a time. It takes the bucket of each that fails out of buckets.
func (f failures) forEach(ctx context.Context, buckets *bucketSet, roots []namespace.Name, work func(context.Context, namespace.Name) error) {
	var (
		tasks errgroup.Group
		mu    sync.Mutex
	)
	tasks.SetLimit(passWorkers)
	for _, root := range buckets.filter(roots) {
		tasks.Go(func() error {
			err := context.Cause(ctx)
			if err == nil {
				err = work(ctx, root)
			}
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				f[root], buckets[routing.BucketOf(root)] = err, false
			}
			return nil
		})
	}
	_ = tasks.Wait() // Every failure is in f.
}

// maxListed limits the failures that a result names.
const maxListed = 20

// report adds the failures to result, and returns an error if there are any.
func (f failures) report(result *Result, consequence string) error {
	for _, root := range namespace.ParentsFirst(f)[:min(len(f), maxListed)] {
		result.printf("FAIL  %s: %s", root, strings.Join(strings.Fields(f[root].Error()), " "))
	}
	if len(f) == 0 {
		return nil
	}
	return fmt.Errorf("users and shared trees that have failed: %d; %s", len(f), consequence)
}
