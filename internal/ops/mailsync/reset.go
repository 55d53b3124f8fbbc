package mailsync

import (
	"context"
	"slices"
)

// maxResets limits the mailboxes in one call of [Store.Reset], and so the time since they were found empty.
const maxResets = 50

// A pendingReset is an operation that has been planned for a mailbox.
type pendingReset struct {
	Reset
	mailbox *mailbox
}

// prepareNew creates the mailboxes that the move has not seen yet, and applies together the resets with which
// their plans begin. On Dovecot each call of [Store.Reset] costs a process for doveadm, and a new login.
func (s *Syncer) prepareNew(ctx context.Context, mailboxes []*mailbox) error {
	var resets []pendingReset
	for _, m := range mailboxes {
		if !m.onSource || m.Checkpoint.Validity != 0 {
			continue
		}
		if err := m.converge(ctx, func(d Decision) bool {
			if len(d.Operations) != 1 {
				return false
			} else if op, ok := d.Operations[0].(Reset); ok && m.Destination.Next == 1 {
				resets = append(resets, pendingReset{op, m})
			}
			_, creates := d.Operations[0].(CreateMailbox)
			return creates
		}); err != nil {
			return &MailboxError{m.name, err}
		}
	}
	for batch := range slices.Chunk(resets, maxResets) {
		if err := s.reset(ctx, batch); err != nil {
			return &MailboxError{batch[0].mailbox.name, err}
		}
	}
	return nil
}

func (s *Syncer) reset(ctx context.Context, resets []pendingReset) error {
	operations := make(map[Ref]Reset, len(resets))
	for _, r := range resets {
		e := newExecutor(r.mailbox)
		if len(e.Checkpoint.Owned) > 0 || e.Checkpoint.Unconfirmed.From > 0 { // These UIDs are about to be assigned again.
			e.Checkpoint.Owned, e.Checkpoint.Unconfirmed.From = nil, 0
			e.writeAhead()
		}
		e.Applied.Reset, e.Checkpoint.Mirror, operations[e.destinationRef()] = true, Mirror{}, r.Reset
		if err := e.write(ctx); err != nil {
			return err
		}
	}
	if err := s.Fence(ctx); err != nil {
		return permanentError{err}
	}
	reportsSkips, err := s.Destination.Reset(ctx, operations)
	if err != nil {
		return err
	}
	for _, r := range resets {
		// The UIDs that the source has skipped so far are older than any mod-sequence that the destination knows.
		m, c := r.mailbox, &r.mailbox.Checkpoint
		if c.Validity, c.SkippableBelow, c.Shared, m.dirty = r.Validity, m.Source.Next, true, true; m.Source.QResync && (!r.ProbeSkips || !reportsSkips) {
			c.SkippableBelow = 1
		}
		clear(m.DestinationDigests)
	}
	return nil
}
