package consul

import (
	"context"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/internal/savedtable"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// A Problem is an entry that cannot be used as it is written.
type Problem = tableview.Problem

// ErrDamaged is the cause of every problem with the imported routes. The table then lacks routes, and nobody knows which.
var ErrDamaged = tableview.ErrDamaged

// Load reads the cluster once. The table may be empty. Given keys, it reads
// only the imported routes that bear on their trees, which is much quicker.
// It then finds the other packs missing, but not altered.
func (s *Store) Load(ctx context.Context, only ...routing.Key) (*routing.Table, []Problem, error) {
	v, err := s.cache.Load(ctx, s.kv, only...)
	if err != nil {
		return nil, nil, err
	}
	table := s.buildTable(ctx, v)
	return table, v.ListProblems(), nil
}

// buildTable adds a problem to v for each service that cannot be located.
func (s *Store) buildTable(ctx context.Context, v *tableview.View) *routing.Table {
	instances := map[string]savedtable.Instance{}
	for name := range v.ListServices() {
		var err error
		if instances[name], _, err = s.locate(ctx, name, 0); err != nil {
			v.AddProblem("service "+name, err)
		}
	}
	return v.BuildTable(instances)
}

// loadUndamaged reads a view for a command that is about to change the route of key.
func (s *Store) loadUndamaged(ctx context.Context, key routing.Key) (*tableview.View, error) {
	v, err := s.cache.Load(ctx, s.kv, key)
	if err != nil {
		return nil, err
	}
	return v, v.CheckUndamaged()
}
