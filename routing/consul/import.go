package consul

import (
	"context"
	"fmt"
	"sync"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// Import says how to import routes.
type Import struct {
	// Replace removes the imported routes that are not among the new ones. Only
	// such an import may write over imported routes that are damaged.
	Replace bool
	// Absorb deletes each written key that says the same as a new route.
	Absorb bool
	// DryRun only counts.
	DryRun bool
	// Progress, if set, is told how many of the buckets are written. Calls do not overlap.
	Progress func(done, total int)
	// Remove lists imported routes to remove in the same step.
	Remove []routing.Key
	// Review, if set, is shown the table as it is and as it would be, before
	// anything is written. An error ends the import. Other imports wait meanwhile.
	Review func(before, after *routing.Table) error
}

// Imported says what an import did, or would do.
type Imported struct {
	Added, Changed, Unchanged, Removed int
	// Absorbed counts the written keys that were deleted.
	Absorbed int
	// Overridden lists the new routes over which a written key, with another value, wins.
	Overridden []routing.Key
}

// Import packs routes, whose keys must differ, into buckets. Readers see all of
// them or none. Only buckets that change are written.
func (s *Store) Import(ctx context.Context, routes []routing.Entry, options Import) (*Imported, error) {
	buckets, err := sortIntoBuckets(routes, options.Remove)
	if err != nil {
		return nil, err
	}
	r, err := s.beginRepack(ctx, options)
	if err != nil {
		return nil, err
	}
	defer r.end(ctx)

	total, err := r.mergeAll(ctx, buckets, options.Replace)
	if err == nil && options.Review != nil {
		err = options.Review(r.before.BuildTable(nil), r.preview())
	}
	if err == nil && !options.DryRun {
		err = r.commit(ctx, counter(options.Progress))
	}
	if err != nil {
		return nil, err
	}

	var redundant []api.KVTxnOp
	if redundant, total.Overridden = r.before.CompareRoutes(routes); options.Absorb {
		// These keys now change nothing, so they may go in any number of steps.
		if total.Absorbed = len(redundant); !options.DryRun {
			err = s.kv.TransactEach(ctx, redundant, r.lease.Holds(tableview.ImportKey))
		}
	}
	if err != nil {
		return nil, fmt.Errorf("the routes are imported, but some of their keys remain: %w", err)
	}
	return total, nil
}

// counter returns a function that reports one more bucket as done.
func counter(progress func(done, total int)) func() {
	if progress == nil {
		return nil
	}
	var mu sync.Mutex
	done := 0
	return func() {
		mu.Lock()
		defer mu.Unlock()
		done++
		progress(done, routing.Buckets)
	}
}

// preview returns the table that would be in force after the commit.
func (r *repack) preview() *routing.Table {
	after := *r.before
	for i, p := range r.staged {
		if p != nil {
			after.Packs[i] = &tableview.Pack{Bucket: routing.NewBucket(after.DefaultDomain(), p.entries)}
		}
	}
	return after.BuildTable(nil)
}
