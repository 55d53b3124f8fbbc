package consul

import (
	"context"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/internal/packed"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// sortIntoBuckets checks routes, and groups them by bucket. A route that is to
// be removed has no spec.
func sortIntoBuckets(routes []routing.Entry, remove []routing.Key) (*[routing.Buckets][]routing.Entry, error) {
	var buckets [routing.Buckets][]routing.Entry
	checked := map[*routing.Spec]bool{}
	for _, e := range routes {
		if !checked[e.Spec] {
			if err := e.Spec.Check(); err != nil {
				return nil, fmt.Errorf("%s: %w", e.Key, err)
			}
			checked[e.Spec] = true
		}
		bucket := e.Key.Bucket()
		buckets[bucket] = append(buckets[bucket], e)
	}
	for _, key := range remove {
		buckets[key.Bucket()] = append(buckets[key.Bucket()], routing.Entry{Key: key})
	}
	return &buckets, nil
}

func (r *repack) mergeAll(ctx context.Context, buckets *[routing.Buckets][]routing.Entry, replace bool) (*Imported, error) {
	var counts [routing.Buckets]Imported
	err := tableview.ForEachBucket(ctx, func(_ context.Context, i int) (err error) {
		counts[i], err = r.merge(i, buckets[i], replace)
		return err
	})
	total := new(Imported)
	for _, c := range counts {
		total.Added += c.Added
		total.Changed += c.Changed
		total.Unchanged += c.Unchanged
		total.Removed += c.Removed
	}
	return total, err
}

// merge adds routes to a bucket, or replaces its content with them. It removes
// the routes whose entries have no spec.
func (r *repack) merge(bucket int, entries []routing.Entry, replace bool) (counts Imported, err error) {
	if len(entries) == 0 && !replace {
		return counts, nil
	}
	old, err := r.read(bucket)
	if err != nil {
		return counts, err
	}
	fresh := make(map[routing.Key]*routing.Spec, len(entries))
	for _, e := range entries {
		key := r.before.Canonical(e.Key)
		if _, twice := fresh[key]; twice {
			return counts, fmt.Errorf("%s is given twice", e.Key)
		}
		fresh[key] = e.Spec
	}
	routes := slices.DeleteFunc(entries, func(e routing.Entry) bool { return e.Spec == nil })
	given, texts := len(routes), packed.SpecTexts{}
	for _, e := range old {
		switch spec, named := fresh[r.before.Canonical(e.Key)]; {
		case !named && !replace:
			routes = append(routes, e)
		case spec == nil:
			counts.Removed++
		case texts.Of(spec) == texts.Of(e.Spec):
			counts.Unchanged++
		default:
			counts.Changed++
		}
	}
	// The old routes may encode one name twice, if the default domain came later.
	counts.Added = max(0, given-counts.Changed-counts.Unchanged)
	if counts.Added+counts.Changed+counts.Removed == 0 && r.before.Packs[bucket] != tableview.LostPack {
		return counts, nil
	}
	return counts, r.stage(bucket, routes)
}
