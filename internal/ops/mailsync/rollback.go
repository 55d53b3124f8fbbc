package mailsync

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync/intent"
)

// A server that is restored from a backup lacks messages that nobody expunged, and
// assigns their UIDs again. Until it has passed its mark, its counters show that. Afterwards the
// reused UIDs are the highest ones below the mark, so the highest of those is enough to compare: the witness.

// selectWitness returns the live side's last message that the replica must have too, and the replica's candidates for it.
func selectWitness(c *Checkpoint, live, replica mailstate.Snapshot) (witness uint32, candidates wire.UIDSet) {
	switch ownedCount := len(replica.Index.Filter(func(m mailstate.Message) bool { return c.Owned.Has(m.UID) })); {
	case live.Validity != c.Live.Validity:
		return 0, nil // A client has just replaced the mailbox.
	case replica.Validity != c.Validity || replica.Next < c.OwnedNext():
		return 0, nil // The replica itself has been restored.
	case live.Validity != replica.Validity && (c.Live.MatchedCount == 0 || ownedCount < c.Live.MatchedCount):
		return 0, nil // The witness's copy may have been expunged, and no UID tells.
	}
	for _, m := range slices.Backward(live.Index) {
		if m.UID < c.Live.Next && !c.Live.Unmatched.Has(m.UID) && (live.Validity != replica.Validity || replica.Index.Has(m.UID)) {
			return m.UID, replica.Index.Filter(func(other mailstate.Message) bool { return other.Date == m.Date }).UIDs()
		}
	}
	return 0, nil
}

// dropMarkIfReplaced reports whether another mailbox has the name and the UIDVALIDITY of the marked one.
// Cyrus gives one UIDVALIDITY to several mailboxes, so RENAME and DELETE can lead to that.
func (m *mailbox) dropMarkIfReplaced(live mailstate.Snapshot) bool {
	c := &m.Checkpoint
	if m.name.IsRoot() || live.Validity != c.Live.Validity || live.ID == c.Live.ID || live.ID == "" || c.Live.ID == "" {
		return false
	}
	c.Live, c.Mirror, m.dirty = mailstate.Mark{}, Mirror{}, true
	m.dropPairs()
	return true
}

// dropReplacedMarks reports whether it has dropped a mark, which may have been the evidence of a rollback.
func (s *Syncer) dropReplacedMarks(ctx context.Context) (hasDropped bool) {
	live, _ := s.sides()
	for _, name := range namespace.ParentsFirst(s.mailboxes) {
		if m := s.mailboxes[name]; m.Checkpoint.Live.ID != "" {
			now, err := live.ReadChanges(ctx, name, nil, 0)
			hasDropped = err == nil && m.dropMarkIfReplaced(now) || hasDropped
		}
	}
	return hasDropped
}

// sides returns the store that clients use, and the other one.
func (s *Syncer) sides() (live, replica Store) {
	if s.role == Sweep {
		return s.Destination, s.Source
	}
	return s.Source, s.Destination
}

// findRollback returns the evidence that the live side has been rolled back, or "".
func (s *Syncer) findRollback(ctx context.Context, onLive, onReplica map[namespace.Name]bool) (evidence string, err error) {
	names := namespace.ParentsFirst(s.mailboxes)
	if !slices.ContainsFunc(names, func(name namespace.Name) bool { return s.mailboxes[name].Checkpoint.Live.Validity != 0 }) {
		return "", nil
	}
	live, _ := s.sides()
	statuses, err := live.ReadStatuses(ctx, namespace.ParentsFirst(onLive))
	// A user can delete any mailbox but INBOX. A sweep must not undo that, even if it was the only one.
	if err != nil {
		return "", err
	} else if evidence = s.compareMarks(statuses, s.role == Sweep); evidence != "" {
		return evidence, nil
	}
	for _, name := range names {
		if c := &s.mailboxes[name].Checkpoint; c.Live.Validity == 0 || statuses[name].Validity != c.Live.Validity || len(c.Owned) == 0 || !onReplica[name] {
			continue
		}
		if evidence, err = s.compareWitness(ctx, name); err != nil {
			return "", &MailboxError{name, err}
		} else if evidence != "" {
			return fmt.Sprintf("in %s, %s", name, evidence), nil
		}
	}
	return "", nil
}

// compareMarks returns the evidence of a rollback in the statuses of all the live side's
// mailboxes, or "". Without mayBeEmptied, the loss of every mailbox is such evidence.
func (s *Syncer) compareMarks(statuses map[namespace.Name]mailstate.Status, mayBeEmptied bool) string {
	var replaced []namespace.Name
	for _, name := range namespace.ParentsFirst(s.mailboxes) {
		switch mark, status := s.mailboxes[name].Checkpoint.Live, statuses[name]; {
		case mark.Validity == 0:
		case status.Validity != mark.Validity:
			replaced = append(replaced, name)
		case mark.DescribeRegression(status) != "":
			return fmt.Sprintf("in %s, %s", name, mark.DescribeRegression(status))
		default:
			mayBeEmptied = true
		}
	}
	if len(replaced) == 0 || !replaced[0].IsRoot() && mayBeEmptied {
		return ""
	}
	mark := s.mailboxes[replaced[0]].Checkpoint.Live
	for name, status := range statuses { // After RENAME INBOX, a name that is new has the marked mailbox.
		if m := s.mailboxes[name]; (m == nil || m.Checkpoint.Live.Validity == 0) && status.Validity == mark.Validity && status.Next >= mark.Next {
			return ""
		}
	}
	return fmt.Sprintf("%s is not the mailbox that it was", replaced[0])
}

func (s *Syncer) compareWitness(ctx context.Context, name namespace.Name) (evidence string, err error) {
	source, err := s.Source.Read(ctx, name, s.Skip[name])
	if err != nil {
		return "", err
	}
	destination, err := s.Destination.Read(ctx, name, nil)
	if err != nil {
		return "", err
	}
	liveStore, replicaStore := s.sides()
	live, replica := source, destination
	if s.role == Sweep {
		live, replica = destination, source
	}
	witness, candidates := selectWitness(&s.mailboxes[name].Checkpoint, live, replica)
	if witness == 0 {
		return "", nil
	}
	digests, err := liveStore.ReadDigests(ctx, Ref{name, live.Validity}, wire.UIDSet{{First: witness, Last: witness}})
	if _, exists := digests[witness]; err != nil || !exists {
		return "", errors.Join(err, ErrConflict)
	}
	// Many messages may share a date, and the last ones are the likeliest.
	for _, batch := range slices.Backward(slices.Collect(candidates.Batches(witnessBatch))) {
		found, err := replicaStore.ReadDigests(ctx, Ref{name, replica.Validity}, batch)
		if err != nil || slices.Contains(slices.Collect(maps.Values(found)), digests[witness]) {
			return "", err
		}
	}
	return fmt.Sprintf("UID %d now denotes another message", witness), nil
}

// witnessBatch is how many candidates for a witness are read at a time.
const witnessBatch = 16

// disownAll makes the replica's messages its own, so that none is removed and a sweep copies those that the live side lacks.
func (s *Syncer) disownAll(ctx context.Context) error {
	all := Checkpoints{}
	for name, m := range s.mailboxes {
		c := m.Checkpoint
		c.Live, c.Owned, c.Unconfirmed, c.Created, c.Diverged, c.Mirror = mailstate.Mark{}, nil, intent.Intent{}, false, true, Mirror{}
		all[name] = c
	}
	if err := s.Journal(ctx, all); err != nil {
		return permanentError{err}
	}
	for name, m := range s.mailboxes {
		m.Checkpoint = all[name]
		m.dropPairs()
	}
	return nil
}
