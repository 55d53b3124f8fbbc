package move

import (
	"context"
	"crypto/rand"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// A Job is the work between one source and the destination.
type Job struct {
	*Options
	Scope  *Scope
	Origin *journal.Origin
	Syncer *mailsync.Syncer

	Report *Report
	// Deadline returns the time after which another worker may take over.
	Deadline func() time.Time
	// IsResumed is set if the destination has copies from an unfinished move, and IsReturn if it has the stale copy of a finished one.
	IsResumed, IsReturn bool
	// OtherDomains are those in which the source shows the same shared subtree. Preflight sets it.
	OtherDomains []string
	// Record is set from the switch on.
	Record *moved.Move
	// selectsMovedOn makes Covers select the record's mailboxes that are on a third backend.
	selectsMovedOn bool
	// OnlyRoot makes Covers select the root of the scope, without its children.
	OnlyRoot bool
}

// Accounts are the user's accounts on both backends. They copy what a user has beside mailboxes and messages.
type Accounts interface {
	// Preflight checks what can be checked before anything is copied, and returns the size of the subtree.
	Preflight(ctx context.Context) (mailstore.Usage, error)
	// Pass calls the syncer's Pass, and does what must precede and follow it.
	Pass(ctx context.Context, role mailsync.Role) error
	// BeforeHold is called after the last pass of [mailsync.Copy].
	BeforeHold(ctx context.Context) error
	// Describe returns what the switch must record.
	Describe() Description
	// Explain adds a remedy to an error from the syncer.
	Explain(ctx context.Context, err error) error
	Close()
}

// A Description is what the switch writes to Consul, beside the subtree's route.
type Description struct {
	// SourceMounts is [moved.Move.Mounts].
	SourceMounts map[string]string
	// Mounts has the destination's own name of each subtree that it stores under another.
	Mounts map[namespace.Name]string
	// Grantees are those to whom a moved mailbox is shared.
	Grantees []string
	// OutboxUsers has the owner, if a script on the destination files into the outbox.
	OutboxUsers []string
}

// NewJob returns a job that is not fenced, and keeps no journal.
func NewJob(o *Options, scope *Scope, origin *journal.Origin, r *Report) *Job {
	return &Job{Options: o, Scope: scope, Origin: origin, Report: r, Syncer: &mailsync.Syncer{
		Journal: func(context.Context, mailsync.Checkpoints) error { return nil },
		Fence:   func(context.Context) error { return nil },
		Policy: mailsync.Policy{
			KeepUIDs:    o.With == "" && scope.Destination.Control != nil && (o.KeepUIDs == nil || *o.KeepUIDs),
			RequireUIDs: o.KeepUIDs != nil && *o.KeepUIDs,
			Inexact:     o.Inexact, VerifyOnly: o.With != "", HardDelete: scope.Table.Settings().Retention() == 0,
		},
		Observer: r, Throttle: o.Throttle, Root: scope.Root, RunID: strings.ToLower(rand.Text()[:8]),
	}}
}

// Covers reports whether a mailbox is part of the job.
func (j *Job) Covers(name namespace.Name) bool {
	switch {
	case j.OnlyRoot:
		return name == j.Scope.Root
	case j.Record == nil:
		return j.Scope.Covers(name)
	case !j.Record.Covers(name) || !j.Scope.Root.Contains(name):
		return false
	case j.selectsMovedOn:
		return !j.Scope.LeadsToDestination(name) && !slices.ContainsFunc(j.Scope.Table.Lookup(name).Route.Spec.Names(), j.Record.HasLeft)
	}
	return j.Scope.LeadsToDestination(name)
}

// Load gives the syncer the checkpoints of the job's mailboxes.
func (j *Job) Load(checkpoints mailsync.Checkpoints) {
	covered := mailsync.Checkpoints{}
	for name, c := range checkpoints {
		if j.Covers(name) {
			covered[name], j.IsResumed = c, j.IsResumed || c.Interrupted
		}
	}
	j.Syncer.Load(covered)
}

// KeepsDestinationState reports whether the subscriptions that only the destination has are its own.
func (j *Job) KeepsDestinationState() bool { return !j.IsReturn || j.Syncer.Rollback != "" }
