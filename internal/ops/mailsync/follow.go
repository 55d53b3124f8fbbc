package mailsync

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

// maxFollowAttempts limits the attempts of one call of Follow that clients' changes interrupt.
const maxFollowAttempts = 8

// A Focus says how much one call of [Syncer.Follow] compares.
type Focus struct {
	// Only, if it is mirrored, is the one mailbox whose new messages and flags are copied.
	Only namespace.Name
	// IsThorough also checks the mailboxes that the source has not changed.
	IsThorough bool
}

// Follow makes the destination a mirror of the source, under [Policy.Mirrors]. Both must be
// connected. It changes nothing more once it has met a [*RollbackError], and removes nothing after any error.
func (s *Syncer) Follow(ctx context.Context, focus Focus) error {
	s.role = Copy
	for attempt := 1; ; attempt++ {
		err := errNotMirrored
		if m := s.mailboxes[focus.Only]; m != nil && attempt == 1 {
			_, err = m.followChanges(ctx)
		}
		if errors.Is(err, errNotMirrored) {
			err = (&follower{Syncer: s, isThorough: focus.IsThorough}).followAll(ctx)
		}
		isConflict := errors.Is(err, ErrConflict) || errors.Is(err, ErrNotFound)
		switch {
		case err != nil && ctx.Err() != nil:
			return context.Cause(ctx)
		case errors.As(err, new(*RollbackError)) && s.dropReplacedMarks(ctx):
			attempt = 1 // The next attempt must not be the last.
		case err == nil && !focus.Only.IsZero() && s.mailboxes[focus.Only] == nil && focus.Only.Owner() == "":
			return &MailboxError{focus.Only, fmt.Errorf("backend %s does not list it for the replicator's login", s.Source.Backend())}
		case err == nil, errors.As(err, new(permanentError)), errors.As(err, new(*RollbackError)), attempt == maxFollowAttempts, !isConflict && attempt > 1:
			return err
		}
		if err := s.connect(ctx, nil); err != nil {
			return err
		}
	}
}

// A follower is one attempt at all mailboxes.
type follower struct {
	*Syncer
	isThorough bool
	// statuses are the source's, and onDestination is nil until it is needed.
	statuses      map[namespace.Name]mailstate.Status
	onDestination map[namespace.Name]bool
}

func (f *follower) followAll(ctx context.Context) error {
	if err := f.readSource(ctx); err != nil {
		return err
	} else if err := f.checkDestination(ctx); err != nil {
		return err
	}
	// A source that was restored can reach the mirror's counters again, so equal counters do not explain why Follow was called.
	if !slices.ContainsFunc(namespace.ParentsFirst(f.statuses), func(name namespace.Name) bool {
		return !f.getMailbox(name).Checkpoint.Mirror.describesSource(f.statuses[name])
	}) {
		f.isThorough = true
	}
	expunged, err := f.copyChanges(ctx)
	deleted := slices.DeleteFunc(namespace.ParentsFirst(f.mailboxes), func(name namespace.Name) bool { return f.statuses[name].Exists() })
	if err != nil || len(expunged)+len(deleted) == 0 {
		return err
	}
	// A message may have moved to a mailbox that was read earlier. And any mailbox may be the one that shows a rollback.
	f.isThorough = true
	if err := f.readSource(ctx); err != nil {
		return err
	}
	if _, err := f.copyChanges(ctx); err != nil {
		return err
	}
	for _, name := range namespace.ParentsFirst(expunged) {
		if m := f.mailboxes[name]; m.Checkpoint.Mirror.Validity == expunged[name].validity {
			if err := m.removeExpunged(ctx, expunged[name].uids); err != nil {
				return &MailboxError{name, err}
			}
		}
	}
	for _, name := range slices.Backward(deleted) {
		if f.statuses[name].Exists() {
			continue
		} else if err := f.followWhole(ctx, name); err != nil {
			return &MailboxError{name, err}
		}
		if m := f.mailboxes[name]; !m.onDestination || !m.HasChildren {
			delete(f.mailboxes, name)
		}
	}
	return nil
}

func (f *follower) readSource(ctx context.Context) error {
	names, err := f.Source.List(ctx)
	if err == nil {
		f.statuses, err = f.Source.ReadStatuses(ctx, namespace.ParentsFirst(names))
	}
	if err != nil {
		return err
	} else if evidence := f.compareMarks(f.statuses, f.checked); evidence != "" {
		return &RollbackError{f.Source.Backend(), evidence}
	}
	f.checked = true
	return nil
}

func (f *follower) listDestination(ctx context.Context) (err error) {
	if f.onDestination == nil {
		f.onDestination, err = f.Destination.List(ctx)
	}
	return err
}

// checkDestination finds the mail that has arrived there, and makes copyChanges read each mailbox that has changed there.
func (f *follower) checkDestination(ctx context.Context) error {
	if !f.isThorough {
		return nil
	} else if err := f.listDestination(ctx); err != nil {
		return err
	}
	names := namespace.ParentsFirst(f.onDestination)
	statuses, err := f.Destination.ReadStatuses(ctx, names)
	if err != nil {
		return err
	}
	for _, name := range names {
		if f.mailboxes[name] == nil && !f.statuses[name].Exists() && statuses[name].Messages > 0 {
			return permanentError{&MailboxError{name, fmt.Errorf("%s has this mailbox, %w", f.Destination.Backend(), ErrForeignMail)}}
		}
	}
	for name, m := range f.mailboxes {
		mirror := m.Checkpoint.Mirror
		m.isWitnessed = m.isWitnessed && mirror.describesDestination(statuses[name]) && mirror.CopyModSeq == statuses[name].ModSeq
	}
	return nil
}

type expungedUIDs struct {
	validity uint32
	uids     wire.UIDSet
}

// copyChanges continues after a failure in one mailbox, so that it does not keep the others behind.
func (f *follower) copyChanges(ctx context.Context) (expunged map[namespace.Name]expungedUIDs, first error) {
	expunged = map[namespace.Name]expungedUIDs{}
	for _, name := range namespace.ParentsFirst(f.statuses) {
		m, status := f.getMailbox(name), f.statuses[name]
		if m.Checkpoint.Mirror.describesSource(status) && (m.isWitnessed || !f.isThorough) {
			continue
		}
		uids, err := m.followChanges(ctx)
		if errors.Is(err, errNotMirrored) {
			err = f.followWhole(ctx, name)
		}
		switch {
		case errors.As(err, new(*RollbackError)):
			return nil, &MailboxError{name, err}
		case err != nil && first == nil:
			first = &MailboxError{name, err}
		case len(uids) > 0:
			expunged[name] = expungedUIDs{m.Checkpoint.Mirror.Validity, uids}
		}
	}
	return expunged, first
}

func (f *follower) followWhole(ctx context.Context, name namespace.Name) error {
	if err := f.listDestination(ctx); err != nil {
		return err
	}
	m := f.mailboxes[name]
	m.onSource, m.onDestination, m.HasChildren = f.statuses[name].Exists(), f.onDestination[name], false
	if validity := m.Checkpoint.Mirror.Validity; m.onDestination && validity != 0 && validity == f.statuses[name].Validity {
		status, err := f.Destination.ReadStatus(ctx, name)
		if err == nil && status.Validity == validity {
			_, _, err = m.checkWitness(ctx)
		}
		if err != nil {
			return err
		}
	}
	for other := range f.onDestination {
		if !m.onSource && other != name && name.Contains(other) {
			m.HasChildren = true
		}
	}
	err := m.followWhole(ctx)
	if delete(f.onDestination, name); m.onDestination {
		f.onDestination[name] = true
	}
	return err
}
