package mailsync

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

const (
	// maxFailures limits the consecutive attempts at one mailbox that make no progress.
	maxFailures = 3
	// maxAttempts limits all the attempts at one mailbox in one pass.
	maxAttempts = 100
)

// An Observer receives progress and warnings.
type Observer interface {
	// StartMailbox is called before each mailbox of a pass.
	StartMailbox(name namespace.Name, index, count int)
	// CountCopied and CountAdopted receive the size of each message that was copied, or had a copy already.
	CountCopied(size int64)
	CountAdopted(size int64)
	// Warnf may be called repeatedly with the same text.
	Warnf(format string, args ...any)
}

// A Syncer applies the plans for all mailboxes of two stores. It is for one goroutine.
type Syncer struct {
	Source, Destination Store
	Transfer            Transfer
	Journal             Journal
	Fence               Fence
	Observer            Observer
	Policy              Policy
	// Skip has the UIDs that are left behind.
	Skip map[namespace.Name]wire.UIDSet
	// Throttle, if set, limits the bytes a second that are copied outside the hold.
	Throttle *rate.Limiter
	// Root is the subtree, which decides where soft-deleted messages are kept.
	Root namespace.Name
	// RunID distinguishes this worker's trash mailbox from those of other workers.
	RunID string
	// AfterMailbox, if set, is called for each of the source's mailboxes once its messages are done.
	AfterMailbox func(context.Context, namespace.Name) error

	// BeforeRebuild, if set, is called before a mirror stops being a copy that could serve clients.
	BeforeRebuild func(context.Context, namespace.Name) error

	// Rollback is the evidence that the live side has been rolled back, or "".
	Rollback string
	// Copied and Removed count the messages that were appended, and those that were removed because the source lacks them.
	Copied, Removed int
	// HasFilled is set once a filler has been appended.
	HasFilled bool
	// HasAltered is set once [Policy.Inexact] has accepted a copy that differs.
	HasAltered bool

	role      Role
	deletions int
	mailboxes map[namespace.Name]*mailbox
	// checked is set if the live side has been compared with its marks since the sessions were last interrupted.
	checked bool
	// isMerging replaces that comparison with findFork.
	isMerging bool
	// preparesNew makes prepareNew precede the visits.
	preparesNew bool
}

// A MailboxError is a failure in one mailbox.
type MailboxError struct {
	Name namespace.Name
	Err  error
}

func (e *MailboxError) Error() string { return fmt.Sprintf("%s: %v", e.Name, e.Err) }
func (e *MailboxError) Unwrap() error { return e.Err }

// A permanentError is a failure that a retry cannot cure.
type permanentError struct{ error }

func (e permanentError) Unwrap() error { return e.error }

// Retention returns the mailbox that receives soft-deleted messages today.
func (s *Syncer) Retention() namespace.Name { return namespace.Retention(s.Root, time.Now()) }

// Load replaces the checkpoints.
func (s *Syncer) Load(checkpoints Checkpoints) {
	s.mailboxes, s.checked = map[namespace.Name]*mailbox{}, false
	for name, c := range checkpoints {
		s.getMailbox(name).Checkpoint = c
	}
}

func (s *Syncer) getMailbox(name namespace.Name) *mailbox {
	if s.mailboxes[name] == nil {
		s.mailboxes[name] = &mailbox{syncer: s, name: name}
		s.mailboxes[name].dropPairs()
	}
	return s.mailboxes[name]
}

// ListCheckpointed returns the mailboxes that have a checkpoint, parents first.
func (s *Syncer) ListCheckpointed() []namespace.Name { return namespace.ParentsFirst(s.mailboxes) }

// GetCheckpoints returns the checkpoints as they are now.
func (s *Syncer) GetCheckpoints() Checkpoints {
	all := make(Checkpoints, len(s.mailboxes))
	for name, m := range s.mailboxes {
		all[name] = m.Checkpoint
	}
	return all
}

// Attributes returns the caller's part of a mailbox's checkpoint.
func (s *Syncer) Attributes(name namespace.Name) Attributes {
	if m := s.mailboxes[name]; m != nil {
		return m.Checkpoint.Attributes
	}
	return Attributes{}
}

// UpdateAttributes changes the attributes of some mailboxes, and writes them to the journal.
func (s *Syncer) UpdateAttributes(ctx context.Context, names []namespace.Name, update func(namespace.Name, *Attributes)) error {
	changed := Checkpoints{}
	for _, name := range names {
		c := &s.getMailbox(name).Checkpoint
		update(name, &c.Attributes)
		changed[name] = *c
	}
	return s.Journal(ctx, changed)
}

// A Result is the outcome of the last pass over a mailbox.
type Result struct {
	Messages, Foreign, Renumbered int
	// FlagsChanged is set if a copy had other flags than its original.
	FlagsChanged bool
	// Pairs maps each source UID to that of its copy.
	Pairs map[uint32]uint32
	// Missing has the UIDs that a survey has found without a copy.
	Missing wire.UIDSet
}

// Results returns the results for the source's mailboxes.
func (s *Syncer) Results() map[namespace.Name]Result {
	results := map[namespace.Name]Result{}
	for name, m := range s.mailboxes {
		if m.Source.Exists() {
			results[name] = m.result
		}
	}
	return results
}

// GetPairs returns the UID of each copy in a mailbox, by source UID.
func (s *Syncer) GetPairs(name namespace.Name) map[uint32]uint32 {
	if m := s.mailboxes[name]; m != nil {
		return m.Pairs
	}
	return nil
}

// Switch makes the destination the live side, after a final pass. It returns the checkpoints from which sweeps continue.
func (s *Syncer) Switch() Checkpoints {
	all := Checkpoints{}
	for name, m := range s.mailboxes {
		if !m.Source.Exists() {
			delete(s.mailboxes, name)
			continue
		}
		m.Checkpoint, m.verified = Checkpoint{}, nil
		m.recordSwept()
		all[name] = m.Checkpoint
	}
	return all
}

// Survey applies only the operations that read. It finds a rollback, and the warnings and errors that precede the first write.
func (s *Syncer) Survey(ctx context.Context, role Role) error {
	return s.run(ctx, role, func(ctx context.Context, m *mailbox) error {
		// Nothing is in the way in a mailbox that is yet to be created, and nothing is missing without a rollback.
		if !m.onSource || role != Sweep && !m.onDestination || role == Sweep && s.Rollback == "" {
			return nil
		}
		return m.survey(ctx)
	})
}

// Pass synchronizes every mailbox once.
func (s *Syncer) Pass(ctx context.Context, role Role) error {
	s.preparesNew = role != Sweep && s.Policy.KeepUIDs
	defer func() { s.preparesNew = false }()
	return s.run(ctx, role, func(ctx context.Context, m *mailbox) error {
		if err := m.sync(ctx); err != nil || !m.onSource || s.AfterMailbox == nil {
			return err
		}
		return s.AfterMailbox(ctx, m.name)
	})
}

// Resync repeats the last pass for some mailboxes, even if their counters have not changed.
func (s *Syncer) Resync(ctx context.Context, names map[namespace.Name]bool) error {
	for name := range names {
		s.getMailbox(name).verified = nil
	}
	return s.run(ctx, s.role, func(ctx context.Context, m *mailbox) error {
		if m.verified != nil {
			return nil
		}
		return m.sync(ctx)
	})
}

// run visits each mailbox, and retries after a failure, which is often caused by a client's concurrent change.
func (s *Syncer) run(ctx context.Context, role Role, visit func(context.Context, *mailbox) error) error {
	s.role = role
	for _, m := range s.mailboxes {
		m.batchLimit = 0
	}
	done, failures, attempts := map[namespace.Name]bool{}, map[namespace.Name]int{}, map[namespace.Name]int{}
	for {
		if err := s.connect(ctx, done); err != nil {
			return err
		}
		err := s.visitRemaining(ctx, done, func(ctx context.Context, m *mailbox) error {
			copied, limit := s.Copied, m.batchLimit
			err := visit(ctx, m)
			if s.Copied != copied || m.batchLimit != limit {
				failures[m.name] = 0
			}
			return err
		})
		if err != nil && ctx.Err() != nil {
			return context.Cause(ctx)
		} else if err == nil || errors.As(err, new(permanentError)) {
			return err
		}
		var name namespace.Name
		if failed, ok := errors.AsType[*MailboxError](err); ok {
			name = failed.Name
		}
		failures[name]++
		if attempts[name]++; failures[name] < maxFailures && attempts[name] < maxAttempts {
			continue
		}
		// A mailbox that clients keep changing is left to the final pass.
		if role != Copy || done[name] || name.IsZero() || !errors.Is(err, ErrConflict) && !errors.Is(err, ErrNotFound) {
			return err
		}
		done[name] = true
	}
}

// connect opens both sessions. After an interruption, either server may have been restored, so no mailbox counts as done.
func (s *Syncer) connect(ctx context.Context, done map[namespace.Name]bool) error {
	for _, store := range []Store{s.Source, s.Destination} {
		interrupted, err := store.Connect(ctx)
		if err != nil {
			return err
		} else if !interrupted {
			continue
		}
		clear(done)
		s.checked = false
		for _, m := range s.mailboxes {
			if m.verified, m.isWitnessed = nil, false; store == s.Destination {
				m.Checkpoint.Interrupted = m.saved || m.Checkpoint.Interrupted
				m.dropPairs()
			}
		}
	}
	return nil
}

func (s *Syncer) visitRemaining(ctx context.Context, done map[namespace.Name]bool, visit func(context.Context, *mailbox) error) error {
	onSource, err := s.Source.List(ctx)
	if err != nil {
		return err
	}
	onDestination, err := s.Destination.List(ctx)
	if err != nil {
		return err
	}
	if err := s.checkRollback(ctx, onSource, onDestination); err != nil {
		return err
	}
	names := namespace.ParentsFirst(onSource)
	// The copies of deleted mailboxes come last, children first.
	for _, name := range slices.Backward(namespace.ParentsFirst(s.mailboxes)) {
		if !onSource[name] {
			if s.mailboxes[name].Source = (mailstate.Snapshot{}); onDestination[name] && s.role != Sweep && !s.Policy.VerifyOnly {
				names = append(names, name)
			}
		}
	}
	children := map[namespace.Name]int{}
	countAsChild := func(name namespace.Name, delta int) {
		for parent, ok := name.Parent(); ok; parent, ok = parent.Parent() {
			children[parent] += delta
		}
	}
	for name := range onDestination {
		countAsChild(name, 1)
	}
	var remaining []*mailbox
	for _, name := range names {
		if m := s.getMailbox(name); !done[name] {
			m.onSource, m.onDestination, remaining = onSource[name], onDestination[name], append(remaining, m)
		}
	}
	if s.preparesNew {
		if err := s.prepareNew(ctx, remaining); err != nil {
			return err
		}
	}
	for _, m := range remaining {
		if m.onDestination && !onDestination[m.name] {
			countAsChild(m.name, 1)
		}
	}
	for i, m := range remaining {
		m.HasChildren = children[m.name] > 0
		s.Observer.StartMailbox(m.name, len(names)-len(remaining)+i, len(names))
		if err := visit(ctx, m); err != nil {
			return &MailboxError{m.name, err}
		}
		if done[m.name] = true; onDestination[m.name] && !m.onDestination {
			countAsChild(m.name, -1)
		}
	}
	return nil
}

func (s *Syncer) checkRollback(ctx context.Context, onLive, onReplica map[namespace.Name]bool) error {
	if s.checked || s.isMerging {
		return nil
	}
	if s.role == Sweep {
		onLive, onReplica = onReplica, onLive
	}
	evidence, err := s.findRollback(ctx, onLive, onReplica)
	if evidence != "" && s.dropReplacedMarks(ctx) {
		evidence, err = s.findRollback(ctx, onLive, onReplica)
	}
	if err == nil && evidence != "" {
		live, replica := s.sides()
		s.Rollback = evidence
		s.Observer.Warnf("%s has been rolled back, as by a restore from a backup: %s; all that %s has is kept, including what was deleted on purpose",
			live.Backend(), evidence, replica.Backend())
		err = s.disownAll(ctx)
	}
	s.checked = err == nil
	return err
}
