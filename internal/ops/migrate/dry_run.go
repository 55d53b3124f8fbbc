package migrate

import (
	"context"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
)

// dryRun makes each move's checks. It copies nothing, and writes nothing to Consul.
func (m *migration) dryRun(ctx context.Context, total int, r *report) error {
	var (
		group errgroup.Group
		mu    sync.Mutex
		done  int
	)
	t := &totals{to: map[string]*progress.Counts{}, allFailures: true}
	group.SetLimit(m.Parallel)
	for _, items := range m.items {
		for _, it := range items {
			if ctx.Err() != nil {
				break
			}
			group.Go(func() error {
				row, _ := m.moveWithRetries(ctx, it) // The row has the error.
				mu.Lock()
				defer mu.Unlock()
				t.add(row)
				row.State = map[string]string{progress.Moved: "would move", progress.Failed: "would fail"}[row.State]
				r.add(row)
				done++
				m.bar.Show(float64(done)/float64(total), fmt.Sprintf("%d of %d checked, %d would fail", done, total, t.failed))
				return nil
			})
		}
	}
	if _ = group.Wait(); ctx.Err() != nil {
		return errInterrupted
	}
	m.bar.Clear()
	m.warnings.summarize(m.bar)
	t.print(m.out, "Would move", "Would fail")
	fmt.Fprintln(m.out, "Nothing was copied.")
	return t.verdict("would fail")
}
