// Package move moves a subtree of mailboxes to another backend while clients use it.
//
// A move is a series of passes of package mailsync. The last runs while every proxy
// holds the subtree, and only then is the route switched. Sweeps follow.
//
// A move runs under a reservation in Consul. Each write to Consul is conditional on it, and
// no byte is sent to a mail server past its local deadline. All I/O goes through a [Cluster].
package move

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// Options describe a move. The command's flags explain them.
type Options struct {
	// Config is the path of the configuration file.
	Config string
	// Name is the subtree, and Backend its destination.
	Name, Backend string

	With                              string
	ConfirmTimeout, MaxHold, SweepFor time.Duration
	SourceUser, DestinationUser       string
	SourcePasswordFile                string
	Skip                              []string
	Inexact, DryRun                   bool
	Journal                           string
	AcceptLoss                        []LossKind
	// KeepUIDs is nil to keep them where that can be done.
	KeepUIDs *bool
	// Passwords are read from PasswordsFile, unless they are given.
	PasswordsFile string
	Passwords     master.Passwords

	// From, if set, is the only backend that the subtree may be taken from. SweepOnly lets it be taken from none.
	From      string
	SweepOnly bool
	// Table, if set, serves until the subtree is reserved, which reads the table again.
	Table *routing.Table
	// Throttle, if set, bounds the bytes a second that are copied outside the hold.
	Throttle *rate.Limiter
	// Out gets the result, and Log progress and warnings.
	Out, Log io.Writer
}

const (
	// maxPasses bounds the passes that try to catch up before the hold.
	maxPasses = 5
	// shortPass is how quick a pass must be to leave little for the next.
	shortPass = 2 * time.Second
)

type mover struct {
	*Options
	cluster *Cluster
	// store is the cluster's store, made conditional on reservation if there is one.
	store       *consul.Store
	reservation *consul.Reservation
	scope       *Scope
	// records are the finished moves in the subtree's tree, newest first.
	records []*moved.Move
	file    *journal.File
	report  *Report
	skip    skipList
	result  Result
}

// ErrElsewhere reports a subtree that is not where [Options] expect it.
var ErrElsewhere = errors.New("it has been routed elsewhere meanwhile")

// ErrUnswitched reports a subtree that was only to be swept, but is still on its source.
var ErrUnswitched = errors.New("its route has not been switched")

// A Result is how far a move has got.
type Result struct {
	// Messages and Bytes are the size of the subtree when the move began.
	Messages, Bytes int64
	Warnings        []string
}

// Move makes a move, or resumes one. If the route has been switched, it only sweeps. The result is valid even with an error.
func (c *Cluster) Move(ctx context.Context, options *Options) (Result, error) {
	m := &mover{Options: options, cluster: c, store: c.Store, file: new(journal.File), report: NewReport(options.Log)}
	defer m.report.ClearBar()
	err := m.start(ctx)
	m.result.Warnings = m.report.listWarnings()
	return m.result, err
}

// Check reports a flag that is out of range.
func (o *Options) Check() error {
	if o.ConfirmTimeout <= 0 || o.MaxHold <= 0 || o.SweepFor < 0 {
		return errors.New("--confirm-timeout and --max-hold must be above zero, and --sweep-for not below")
	}
	return nil
}

func (m *mover) start(ctx context.Context) (err error) {
	if err := m.Check(); err != nil {
		return err
	}
	if m.scope, err = m.findScope(ctx, m.Table); err != nil {
		return err
	}
	if m.skip, err = parseSkips(m.Skip, m.scope); err != nil {
		return err
	}
	if m.PasswordsFile != "" && m.Passwords == nil {
		if m.Passwords, err = master.ReadPasswords(m.PasswordsFile, m.scope.Table.Settings().Login.DefaultDomain); err != nil {
			return err
		}
	}
	if m.DryRun {
		if err := m.store.CheckRegistration(ctx, m.scope.Table.Settings()); err != nil {
			return err
		}
		return m.run(ctx)
	}
	if m.file, err = m.cluster.OpenJournal(m.Journal, m.scope); err != nil {
		return err
	}
	defer m.file.Close()
	if err = m.runReserved(ctx); err == nil && m.Journal == "" && m.file.Path != "" {
		_ = os.Remove(m.file.Path) // A file that stays is harmless.
	}
	return err
}

// runReserved runs the move while no other can touch the subtree.
func (m *mover) runReserved(ctx context.Context) (err error) {
	// The file's lock proves that the process which wrote it is dead.
	if id := m.file.Reservation; id != "" {
		_ = m.store.Revoke(ctx, id) // Otherwise it expires, and Reserve says so.
	}
	if m.reservation, err = m.store.Reserve(ctx, m.scope.Root); err != nil {
		return err
	}
	defer m.reservation.Release(ctx)
	m.store = m.reservation.Store()
	// Another move may have ended since the table was read.
	reserved := m.scope.Root
	if m.scope, err = m.findScope(ctx, m.reservation.Table); err != nil {
		return err
	} else if m.scope.Root != reserved {
		return fmt.Errorf("login.default_domain was changed, so that %s is now %s; run the command again", reserved, m.scope.Root)
	}
	cause := fmt.Errorf("%w, as after a pause or a lost link, so this move has stopped; run it again", consulkv.ErrLeaseExpired)
	return runUntil(ctx, m.reservation.Expired(), cause, m.run)
}

// runUntil does work, and cancels it with cause if expired is closed.
func runUntil(ctx context.Context, expired <-chan struct{}, cause error, work func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		select {
		case <-expired:
			cancel(cause)
		case <-ctx.Done():
		}
	}()
	return work(ctx)
}

func (m *mover) run(ctx context.Context) (err error) {
	if m.records, err = moved.In(ctx, m.store.KV(), m.scope.Root); err != nil {
		return err
	}
	if err := m.claimFile(); err != nil {
		return err
	}
	if err := m.checkPairs(); err != nil {
		return err
	}
	if m.SweepOnly {
		if err := m.checkSwitched(ctx); err != nil {
			return err
		}
	}
	if m.scope.HasArrived() {
		return m.sweepAgain(ctx)
	}
	if m.From != "" && !slices.Contains(m.scope.Match.Route.Spec.Names(), m.From) {
		return ErrElsewhere
	}
	origin, err := m.scope.findOrigin()
	if err != nil {
		return err
	}
	job := m.newJob(origin)
	unfinished := &journal.Move{KV: m.store.KV(), Root: m.scope.Root, Source: origin.Backends[0], Destination: m.Backend, Records: m.records}
	if err := m.resume(ctx, job, unfinished); err != nil {
		return err
	}
	accounts, err := m.cluster.Connect(ctx, job)
	if err != nil {
		return err
	}
	defer accounts.Close()
	if err := m.survey(ctx, job, accounts); err != nil || m.DryRun {
		return err
	}
	if err := m.catchUp(ctx, job, accounts); err != nil {
		return explainUnswitched(err)
	}
	if err := accounts.BeforeHold(ctx); err != nil {
		return explainUnswitched(err)
	}
	if err := m.protectDestination(ctx, ""); err != nil {
		return explainUnswitched(err)
	}
	if err := m.switchOver(ctx, job, accounts, unfinished); err != nil {
		return err
	}
	return errors.Join(m.forgetStaleCopies(ctx), m.sweep(ctx, job, accounts))
}

// claimFile records this run in the local file. A journal belongs to one move, so it drops one that a finished move has overtaken.
func (m *mover) claimFile() error {
	if m.reservation == nil {
		return nil
	}
	if legacy := m.file.Legacy; legacy != nil && slices.ContainsFunc(m.records, func(r *moved.Move) bool {
		return r.Covers(m.scope.Root) && (legacy.Switched || r.Switched.After(legacy.Modified))
	}) {
		if err := m.file.DiscardLegacy(); err != nil {
			return err
		}
	}
	return m.file.RecordReservation(m.reservation.ID())
}

func (m *mover) newJob(origin *journal.Origin) *Job {
	job := NewJob(m.Options, m.scope, origin, m.report)
	if job.Syncer.Skip = m.skip; m.reservation != nil {
		job.Syncer.Fence, job.Deadline = m.reservation.AwaitValid, m.reservation.Deadline
	}
	return job
}

// resume loads the job's checkpoints.
func (m *mover) resume(ctx context.Context, job *Job, unfinished *journal.Move) error {
	if m.scope.isToStandby() {
		return m.loadStandbyCopy(ctx, job, "")
	}
	checkpoints, isReturn, err := unfinished.Load(ctx)
	if err != nil {
		return err
	}
	if legacy := m.file.Legacy; legacy != nil && !legacy.Switched && job.Origin.Equal(legacy.Origin) {
		if err := unfinished.Save(ctx, legacy.MergeInto(checkpoints)); err != nil {
			return err
		}
	}
	if job.IsReturn = isReturn; m.With != "" {
		checkpoints = nil // The command decides what is removed.
	} else if !m.DryRun {
		job.Syncer.Journal = unfinished.Save
	}
	job.Load(checkpoints)
	return m.file.DiscardLegacy()
}

// survey makes the checks that precede the first copy. They are all of a dry run.
func (m *mover) survey(ctx context.Context, job *Job, accounts Accounts) error {
	size, err := accounts.Preflight(ctx)
	if err != nil {
		return err
	}
	m.result.Messages, m.result.Bytes = size.Messages, size.Bytes
	m.report.startClock(size.Bytes)
	source := job.Syncer.Source.Backend()
	switch {
	case m.With != "": // To open a mailbox may give it an identity, which the command would have to change.
	case m.scope.Destination.Control == nil && job.Syncer.Policy.RequireUIDs:
		return fmt.Errorf("UIDs will change, since %s has no control entry; %w", m.Backend, mailsync.ErrUIDsChange)
	default:
		if err := job.Syncer.Survey(ctx, mailsync.Copy); err != nil {
			return accounts.Explain(ctx, err)
		}
		if !job.KeepsDestinationState() && !m.scope.isToStandby() {
			m.report.Warnf("%s holds what an earlier move left there; whatever of that has since been deleted on %s is removed", m.Backend, source)
		}
		if m.scope.Destination.Control == nil {
			m.report.Warnf("UIDs will change, since %s has no control entry", m.Backend)
		}
	}
	if err := job.CheckLosses(); err != nil {
		return err
	}
	if m.DryRun {
		m.reportMounts(accounts.Describe().Mounts)
		fmt.Fprintf(m.Out, "Would move %s from %s to %s (mailboxes: %d, messages: %d, %.1f MB). Nothing was copied.\n",
			m.scope.Root, source, m.Backend, size.Mailboxes, size.Messages, float64(size.Bytes)/1e6)
	}
	return nil
}

// catchUp copies until there is little left to do under the hold.
func (m *mover) catchUp(ctx context.Context, job *Job, accounts Accounts) error {
	for pass := 1; pass <= maxPasses && !m.scope.isToStandby(); pass++ {
		m.report.printf("Pass %d: copying %s from %s to %s.", pass, m.scope.Root, job.Syncer.Source.Backend(), m.Backend)
		began := time.Now()
		if err := runPass(ctx, accounts, mailsync.Copy); err != nil || time.Since(began) < shortPass {
			return err
		}
	}
	return nil
}

func runPass(ctx context.Context, accounts Accounts, role mailsync.Role) error {
	switch err := accounts.Pass(ctx, role); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	default:
		return accounts.Explain(ctx, err)
	}
}
