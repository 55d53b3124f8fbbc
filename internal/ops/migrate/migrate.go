// Package migrate moves all the users of a backend, or a list of them, onto others.
//
// Each user is one move of package move, so a migration that stops at any point
// leaves every user whole on one side. What remains to be done is read from the
// table, so the same command goes on from there. Users are taken in the order of
// their routes' buckets, so packing the finished routes rewrites few buckets.
package migrate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/move/imapenv"
	"github.com/imapproxy/imapproxy/internal/ops/progressbar"
	"github.com/imapproxy/imapproxy/routing"
)

// Options describe a migration. The command's flags explain them.
type Options struct {
	From string
	To   []string
	// UsersFile and Report are paths, or empty.
	UsersFile, Report string
	// Domain, if set, selects the users and shared mailboxes of one domain.
	Domain string
	// Destinations, if set, selects its normalised users, and gives each one of To.
	Destinations map[string]string
	Parallel     int
	Window       Window
	// Move has the options of each move, and Config, DryRun, Out and Log for the whole.
	Move move.Options
}

// maxParallel keeps the requests within the 200 connections that a Consul agent allows a client.
const maxParallel = 64

// leaveTimeout bounds the tidying up after an interruption.
const leaveTimeout = 30 * time.Second

type migration struct {
	*Options
	cluster *move.Cluster
	out     io.Writer
	bar     *progressbar.Bar
	// table is the one on which the plan is based.
	table *routing.Table
	// users is the list in the file, or nil.
	users []string
	// items is what has yet to move, by bucket.
	items    [routing.Buckets][]item
	worker   *progress.Worker
	warnings warnings
	// totalRate is the limit of Move.Throttle for all workers together.
	totalRate rate.Limit

	mu       sync.Mutex
	failures int // in a row
	unpacked int
}

// Run makes a migration, or resumes it, or joins it. It returns nil only if everything has moved.
func Run(ctx context.Context, options *Options) error {
	cluster, err := imapenv.Open(options.Move.Config, "a migration")
	if err != nil {
		return err
	}
	defer cluster.Close()
	return RunIn(ctx, cluster, options)
}

// RunIn is [Run] for a cluster that is open.
func RunIn(ctx context.Context, cluster *move.Cluster, options *Options) error {
	if options.Parallel < 1 || options.Parallel > maxParallel {
		return fmt.Errorf("--parallel must be from 1 to %d", maxParallel)
	}
	if err := options.Move.Check(); err != nil {
		return err
	}
	m := &migration{Options: options, cluster: cluster, out: options.Move.Out, bar: progressbar.New(options.Move.Log)}
	defer m.bar.Clear()
	plan, waiting, err := m.plan(ctx)
	if err != nil {
		return err
	}
	report, err := createReport(m.Report)
	if err != nil {
		return err
	}
	if m.Move.DryRun {
		return errors.Join(m.dryRun(ctx, waiting, report), report.close())
	}
	if m.worker, err = progress.Join(ctx, m.cluster.Store.KV(), plan, waiting); err != nil {
		return errors.Join(err, report.close())
	}
	defer m.worker.Leave(ctx)
	if throttle := m.Move.Throttle; throttle != nil {
		m.totalRate = throttle.Limit()
		defer throttle.SetLimit(m.totalRate) // The caller may run another migration with it.
	}
	if m.bar.Printf("Users and subtrees to move from %s to %s: %d.", m.From, strings.Join(m.To, ", "), waiting); len(m.worker.Others) > 0 {
		m.bar.Printf("Sharing the work with %s.", strings.Join(m.worker.Others, ", "))
	}
	return m.conclude(ctx, m.work(ctx), report)
}

// conclude says how the work has ended. stopped is why it ended early, or nil.
func (m *migration) conclude(ctx context.Context, stopped error, report *report) error {
	var unswept error
	var left *leftBehind
	if stopped == nil {
		if stopped = m.worker.Finish(ctx); stopped == nil {
			left, unswept = m.auditSource(ctx)
		}
	}
	tidy, cancel := ctx, context.CancelFunc(func() {})
	if stopped != nil || ctx.Err() != nil {
		tidy, cancel = context.WithTimeout(context.WithoutCancel(ctx), leaveTimeout)
	}
	defer cancel()
	m.pack(tidy)
	totals, err := m.tally(tidy, report)
	if err = errors.Join(err, report.close()); err != nil {
		return errors.Join(stopped, err)
	}
	m.bar.Clear()
	m.warnings.summarize(m.bar)
	totals.print(m.out, "Moved", "Failed")
	if stopped != nil {
		return fmt.Errorf("%w\nEvery user is whole, on one side or the other. Run the same command again to go on", stopped)
	}
	if left != nil {
		unswept = left.print(m.out)
		totals.waiting = max(totals.waiting, left.remaining-totals.failed) // Some may have come since the start.
	}
	return errors.Join(totals.verdict("did not move; mend the causes, and run the same command again"), unswept)
}
