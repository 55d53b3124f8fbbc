package daemon

import (
	"context"
	"maps"
	"time"

	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// migrationPause parts two reads of the migrations' progress.
const migrationPause = 2 * time.Second

// followMigrations keeps the metrics of migrations current until ctx ends. The watch of the table reports Consul's failures.
func followMigrations(ctx context.Context, kv *consulkv.Client, m *metrics.Set) {
	forget := func() {
		m.MigrationUsers.Reset()
		m.MigrationWorkers.Reset()
	}
	defer forget()
	for index, shown := uint64(0), map[string]bool{}; ctx.Err() == nil; consulkv.Sleep(ctx, migrationPause) {
		all, next, err := progress.Await(ctx, kv, index)
		if index = next; err != nil {
			continue
		}
		now := map[string]bool{}
		for _, s := range all {
			now[s.From] = true
		}
		if !maps.Equal(now, shown) {
			shown = now
			forget()
		}
		for _, s := range all {
			m.MigrationWorkers.WithLabelValues(s.From).Set(float64(len(s.Workers)))
			for state, count := range map[string]int{progress.Moved: s.Moved, progress.Failed: s.Failed, progress.Waiting: s.Waiting} {
				m.MigrationUsers.WithLabelValues(s.From, state).Set(float64(count))
			}
		}
	}
}
