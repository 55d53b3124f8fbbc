package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/moved"
)

const (
	// maxFailuresInARow is how many users fail for the first time, with no success between, before the migration stops.
	maxFailuresInARow = 10
	// packEvery is how many moves leave a key of their own before those are packed. Proxies read all such keys at each change.
	packEvery = 100
	// pollInterval parts two looks at what other workers are doing.
	pollInterval = time.Second
)

var errInterrupted = errors.New("the migration was interrupted")

// buckets returns those that have something to move, or rows from earlier.
func (m *migration) buckets() (numbers []int) {
	for number, items := range m.items {
		if len(items) > 0 || slices.Contains(m.worker.Buckets, number) {
			numbers = append(numbers, number)
		}
	}
	return numbers
}

// work returns once every bucket is done, by this worker or by another.
func (m *migration) work(outer context.Context) error {
	ctx, stop := context.WithCancelCause(outer)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer stop(nil)
	watcher.Go(func() { m.watch(ctx, stop) })

	for open := m.buckets(); len(open) > 0 && ctx.Err() == nil; {
		var group errgroup.Group
		group.SetLimit(m.Parallel)
		done := make([]bool, routing.Buckets)
		for _, number := range open {
			group.Go(func() error {
				if err := m.workOn(ctx, number); err == nil {
					done[number] = true
				} else if !errors.Is(err, progress.ErrClaimed) {
					stop(err)
				}
				return nil
			})
		}
		_ = group.Wait() // A failure is the context's cause.
		if open = slices.DeleteFunc(open, func(number int) bool { return done[number] }); len(open) > 0 {
			consulkv.Sleep(ctx, pollInterval)
		}
	}
	if outer.Err() != nil {
		return errInterrupted
	}
	return context.Cause(ctx)
}

// watch shows the progress of all workers, and stops this one if Consul has given it up.
func (m *migration) watch(ctx context.Context, stop context.CancelCauseFunc) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-m.worker.Expired():
			stop(errors.New("this worker was cut off from Consul for too long"))
			return
		case <-time.After(pollInterval):
		}
		m.shareRate(ctx)
		if s, err := progress.Of(ctx, m.cluster.Store.KV(), m.From); err == nil && s != nil && m.Window.untilOpen(time.Now()) == 0 {
			m.bar.Show(float64(s.Moved+s.Failed)/float64(max(s.Total, 1)), describe(s))
		}
	}
}

// shareRate gives this worker the part of --max-rate that its buckets are of all workers'.
func (m *migration) shareRate(ctx context.Context) {
	if m.Move.Throttle == nil {
		return
	}
	if load, err := m.worker.ReadLoad(ctx); err == nil { // Otherwise the previous share stays.
		m.Move.Throttle.SetLimit(m.totalRate * rate.Limit(load.GetOwnShare()))
	}
}

func (m *migration) workOn(ctx context.Context, number int) (err error) {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	b, err := m.worker.Claim(ctx, number, m.Parallel)
	for errors.Is(err, progress.ErrBusy) {
		consulkv.Sleep(ctx, pollInterval)
		b, err = m.worker.Claim(ctx, number, m.Parallel)
	}
	if err != nil {
		return err
	}
	if b.IsDone() {
		return b.Finish(ctx)
	}
	m.shareRate(ctx)
	defer func() { // A stop may come between a user's end and the next save.
		if err != nil {
			tidy, cancel := context.WithTimeout(context.WithoutCancel(ctx), consulkv.LeaveTimeout)
			defer cancel()
			_ = b.Save(tidy) // Otherwise the next run finds out from the table.
		}
	}()
	resumed := map[namespace.Name]string{}
	for _, it := range withUnfinished(m.items[number], b.Rows()) {
		before, tried := b.Row(it.name.String())
		if tried {
			continue
		}
		// An earlier try may have left copies there, which the next one goes on from. Subtrees follow their owner.
		if before.State != progress.Moved && slices.Contains(m.To, before.Destination) {
			it.destination, resumed[it.name] = before.Destination, before.Destination
		} else if !it.sweepOnly {
			it.destination = cmp.Or(resumed[it.name.Root()], it.destination)
		}
		if err := m.awaitWindow(ctx, b); err != nil {
			return err
		}
		b.Set(progress.Row{Name: it.name.String(), State: progress.Waiting, Destination: it.destination, Messages: before.Messages, Bytes: before.Bytes})
		if err := b.Save(ctx); err != nil {
			return err
		}
		if err := m.settle(ctx, b, it, before); err != nil {
			return err
		}
	}
	return b.Finish(ctx)
}

// withUnfinished adds the rows that are not among items, and have not moved. Their
// route may have been switched, with the sweep still to come.
func withUnfinished(items []item, rows []progress.Row) (all []item) {
	planned := map[namespace.Name]bool{}
	for _, it := range items {
		planned[it.name] = true
	}
	for _, row := range rows {
		if name, err := namespace.ParseName(row.Name); err == nil && row.State != progress.Moved && !planned[name] {
			all = append(all, item{name: name, destination: row.Destination, sweepOnly: true})
		}
	}
	return append(all, items...)
}

// settle moves one item, and sets its row. It returns an error if the migration must stop.
func (m *migration) settle(ctx context.Context, b *progress.Bucket, it item, before progress.Row) error {
	row, err := m.moveWithRetries(ctx, it)
	if row.Messages == 0 {
		row.Messages, row.Bytes = before.Messages, before.Bytes
	}
	switch {
	case errors.Is(err, move.ErrElsewhere):
		b.Set(progress.Row{Name: row.Name})
		return nil
	case errors.Is(err, move.ErrUnswitched): // It belongs to a run with other users.
		b.Set(before)
		return nil
	case err != nil && ctx.Err() != nil:
		row.State, row.Error = progress.Waiting, ""
		b.Set(row)
		return context.Cause(ctx)
	case err != nil:
		m.bar.Printf("failed: %s: %s", row.Name, row.Error)
	}
	b.Set(row)
	m.mu.Lock()
	if err == nil {
		m.failures, m.unpacked = 0, m.unpacked+1
	} else if before.State != progress.Failed {
		m.failures++
	}
	hopeless, due := m.failures >= maxFailuresInARow, m.unpacked >= packEvery
	if due {
		m.unpacked = 0
	}
	m.mu.Unlock()
	if hopeless {
		return fmt.Errorf("the migration has stopped, since %d users in a row have failed; imapproxy check may say why", maxFailuresInARow)
	} else if due {
		m.pack(ctx)
	}
	return nil
}

// pack puts the routes and records of finished moves into buckets. A failure loses nothing.
func (m *migration) pack(ctx context.Context) {
	err := moved.Pack(ctx, m.cluster.Store.KV(), m.From, func(roots []namespace.Name) error { return m.cluster.Store.Absorb(ctx, roots) })
	if err != nil && ctx.Err() == nil {
		m.bar.Printf("warning: the finished routes still have a key each; the next run packs them: %v", err)
	}
}

// awaitWindow returns once a move may start.
func (m *migration) awaitWindow(ctx context.Context, b *progress.Bucket) error {
	for m.Window.untilOpen(time.Now()) > 0 && ctx.Err() == nil {
		if err := b.Save(ctx); err != nil {
			return err
		}
		m.warnings.once(m.bar, fmt.Sprintf("Waiting for the window %s, from %s.", m.Window, time.Now().Add(m.Window.untilOpen(time.Now())).Format("Mon 2 Jan 15:04")))
		consulkv.Sleep(ctx, min(m.Window.untilOpen(time.Now()), time.Hour)) // The clock may be set meanwhile.
	}
	return context.Cause(ctx)
}
