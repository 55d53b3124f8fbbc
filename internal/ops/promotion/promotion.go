// Package promotion makes a mirror safe to serve without its source, which may have assigned UIDs that the mirror never saw.
package promotion

import (
	"cmp"
	"context"
	"crypto/sha256"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

// A Step is the promotion of one mailbox.
type Step struct {
	Validity    uint32 `json:"uidvalidity"`
	NewValidity uint32 `json:"new_uidvalidity"`
	// The messages from Unverified up to Next are renumbered. Next is the lowest UID that is assigned from now on.
	Unverified uint32 `json:"unverified"`
	Next       uint32 `json:"uidnext"`
}

// A Plan has a step for each mailbox.
type Plan map[namespace.Name]Step

// NewPlan uses only the destination. It also returns the checkpoints that describe the source as its replica.
// With renews, each mailbox gets a new UIDVALIDITY, so that clients do not take missing messages for expunged ones.
func NewPlan(ctx context.Context, s *mailsync.Syncer, checkpoints mailsync.Checkpoints, isOutdated, renews bool) (Plan, mailsync.Checkpoints, error) {
	names, err := s.Destination.List(ctx)
	if err != nil {
		return nil, nil, err
	}
	statuses, err := s.Destination.ReadStatuses(ctx, namespace.ParentsFirst(names))
	if err != nil {
		return nil, nil, err
	}
	plan, reverse, validity := Plan{}, mailsync.Checkpoints{}, uint32(time.Now().Unix()) //nolint:gosec // It has 32 bits until 2106.
	for _, name := range namespace.ParentsFirst(statuses) {
		status, mirror := statuses[name], checkpoints[name].Mirror
		if err := removeFillers(ctx, s, mailsync.Ref{Name: name, Validity: status.Validity}, mirror, status.Next); err != nil {
			return nil, nil, &mailsync.MailboxError{Name: name, Err: err}
		}
		p := Step{status.Validity, status.Validity, status.Next, status.Next + mailsync.UnknownUIDs}
		if mirror.Validity == status.Validity && !isOutdated {
			p.Unverified = min(p.Unverified, mirror.Next)
		}
		c := newReplicaCheckpoint(p.Validity, p.Unverified)
		if renews {
			validity = max(validity, status.Validity) + 1
			uids, err := s.Destination.ListUIDs(ctx, mailsync.Ref{Name: name, Validity: status.Validity})
			if err != nil {
				return nil, nil, &mailsync.MailboxError{Name: name, Err: err}
			}
			p.NewValidity, c.Owned = validity, wire.UIDsBelow(p.Unverified, wire.UIDsBelow(p.Unverified, uids))
		}
		c.Live.Validity, c.SkippableBelow = p.NewValidity, p.Next
		plan[name], reverse[name] = p, c
	}
	return plan, reverse, nil
}

// removeFillers expunges those that an interrupted copy has left above a mirror, and below the UID next.
func removeFillers(ctx context.Context, s *mailsync.Syncer, mailbox mailsync.Ref, mirror mailsync.Mirror, next uint32) error {
	first := uint32(1)
	if mirror.Validity == mailbox.Validity {
		first = max(first, mirror.Next)
	}
	if first >= next {
		return nil
	}
	recent, err := s.Destination.ReadChanges(ctx, mailbox.Name, wire.UIDSet{{First: first, Last: next - 1}}, 0)
	suspects := recent.Index.Filter(func(m mailstate.Message) bool {
		return m.Size == int64(len(mailsync.Filler)) && strings.Contains(m.Flags, `\Deleted`)
	})
	if err != nil || len(suspects) == 0 {
		return err
	}
	digests, err := s.Destination.ReadDigests(ctx, mailbox, suspects.UIDs())
	if err = cmp.Or(err, s.Fence(ctx)); err != nil {
		return err
	}
	return s.Destination.Expunge(ctx, mailbox, suspects.Filter(func(m mailstate.Message) bool { return digests[m.UID] == sha256.Sum256([]byte(mailsync.Filler)) }).UIDs())
}

// newReplicaCheckpoint describes a replica that equals the live side below the UID next.
func newReplicaCheckpoint(validity, next uint32) mailsync.Checkpoint {
	return mailsync.Checkpoint{
		Live: mailstate.Mark{Validity: validity, Next: next}, Validity: validity, Owned: wire.UIDsBelow(next, nil),
		Shared: true, Created: true, Mirror: mailsync.Mirror{Validity: validity, Next: next},
	}
}

// ReverseCheckpoints returns the checkpoints of mirrors whose two sides have exchanged their roles.
func ReverseCheckpoints(all mailsync.Checkpoints) mailsync.Checkpoints {
	reverse := mailsync.Checkpoints{}
	for name, c := range all {
		if c.Mirror.Validity != 0 {
			reverse[name] = newReplicaCheckpoint(c.Mirror.Validity, c.Mirror.Next)
		}
	}
	return reverse
}

// Apply applies plan to the destination. It changes nothing the second time, even if clients have been served in between.
func Apply(ctx context.Context, s *mailsync.Syncer, plan Plan) error {
	statuses, err := s.Destination.ReadStatuses(ctx, namespace.ParentsFirst(plan))
	if err != nil {
		return err
	}
	targets, unverified := map[mailsync.Ref]mailstate.Status{}, []namespace.Name(nil)
	for _, name := range namespace.ParentsFirst(statuses) {
		status, p := statuses[name], plan[name]
		if status.Validity != p.Validity && status.Validity != p.NewValidity {
			continue
		}
		if status.Next < p.Next || status.Validity != p.NewValidity {
			targets[mailsync.Ref{Name: name, Validity: status.Validity}] = mailstate.Status{Validity: p.NewValidity, Next: max(p.Next, status.Next)}
		}
		if status.Next != p.Unverified { // Otherwise no such UID has been assigned.
			unverified = append(unverified, name)
		}
	}
	if err := s.Fence(ctx); err != nil {
		return err
	}
	if err := s.Destination.Advance(ctx, targets); err != nil {
		return err
	}
	for _, name := range unverified {
		if err := s.Renumber(ctx, name, wire.UIDSet{{First: plan[name].Unverified, Last: plan[name].Next - 1}}); err != nil {
			return &mailsync.MailboxError{Name: name, Err: err}
		}
	}
	return nil
}
