package consul

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/registration"
	"github.com/imapproxy/imapproxy/routing/internal/savedtable"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// A Reader is [Store.Load] for a process that reads the table repeatedly, but takes no
// part in holds. It reads only the packs that have changed. It is safe for concurrent use.
type Reader struct {
	store *Store
	// turn guards the fields below during a request, which a mutex must not do on fake time.
	turn      chan struct{}
	loader    tableview.Loader
	view      *tableview.View
	instances map[string]savedtable.Instance
	table     *routing.Table
}

// NewReader returns a Reader that has read nothing.
func (s *Store) NewReader() *Reader {
	return &Reader{store: s, turn: make(chan struct{}, 1), loader: tableview.Loader{KV: s.kv}, view: new(tableview.View)}
}

// Read passes the current table to use. Calls of use do not overlap, and get the same
// table until it changes. Read fails for a table that is damaged, or that a proxy rejects.
func (r *Reader) Read(ctx context.Context, use func(*routing.Table)) error {
	select {
	case r.turn <- struct{}{}:
		defer func() { <-r.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	n, _, err := tableview.ReadSnapshot(ctx, r.store.kv)
	if err != nil {
		return err
	} else if len(registration.ListRejecting(api.KVPairs(n))) > 0 {
		return fmt.Errorf("%w; imapproxy table accept shows the difference", ErrRolledBack)
	}
	next := r.view.Advance(n)
	if err := cmp.Or(tableview.CheckFilled(r.store.kv, n), next.CheckSettings()); err != nil {
		return err
	}
	if err := r.loader.LoadPacks(ctx, next); err != nil {
		return err
	}
	if err := next.CheckUndamaged(); err != nil {
		return err
	}
	instances := map[string]savedtable.Instance{}
	for name := range next.ListServices() {
		if instances[name], _, err = r.store.locate(ctx, name, 0); err != nil {
			return err
		}
	}
	if r.table == nil || !next.IsSameAs(r.view) || !maps.Equal(instances, r.instances) {
		r.view, r.instances, r.table = next, instances, next.BuildTable(instances)
	}
	use(r.table)
	return nil
}

// Follow calls Read whenever the table may have changed, and passes each result to report, until ctx ends.
func (r *Reader) Follow(ctx context.Context, use func(*routing.Table), report func(error)) {
	for index, limit := uint64(0), newQueryLimit(); ctx.Err() == nil; {
		var err error
		if index, err = r.store.await(ctx, limit, index); err == nil {
			err = r.Read(ctx, use)
		}
		if ctx.Err() != nil {
			return
		}
		if report(err); err != nil {
			index = 1
			consulkv.Sleep(ctx, time.Second)
		}
	}
}
