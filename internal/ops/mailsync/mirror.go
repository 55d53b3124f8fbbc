package mailsync

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync/intent"
)

// A Mirror records that both sides had the same messages under the same UIDs, and where each side then was.
type Mirror struct {
	Validity uint32 `json:"uidvalidity"`
	// Next is the next UID. A lower UID denotes the same bytes on both sides.
	Next uint32 `json:"uidnext"`
	// ModSeq is the source's. While it is zero, only Validity and Next are known.
	ModSeq int64 `json:"modseq,omitzero"`
	// CopyCount and CopyModSeq are the destination's, and LowestModSeq is no higher than that of any of its messages.
	CopyCount    int   `json:"copy_count,omitzero"`
	CopyModSeq   int64 `json:"copy_modseq,omitzero"`
	LowestModSeq int64 `json:"lowest_modseq,omitzero"`
}

func (r Mirror) describesSource(s mailstate.Status) bool {
	return s.ModSeq != 0 && s.ModSeq == r.ModSeq && s.Validity == r.Validity && s.Next == r.Next && s.Messages == r.CopyCount
}

func (r Mirror) describesDestination(s mailstate.Status) bool {
	return s.Validity == r.Validity && s.Next == r.Next && s.Messages == r.CopyCount
}

// A RollbackError reports a source that has been wiped, or restored from a backup.
type RollbackError struct{ Backend, Evidence string }

func (e *RollbackError) Error() string {
	return e.Backend + " has been wiped or restored: " + e.Evidence
}

// errNotMirrored makes the caller compare all of a mailbox's messages.
var errNotMirrored = errors.New("the changes cannot be derived from the mirror")

// followChanges copies the new messages and flags of a mirrored mailbox, at a cost that depends
// only on their number. It returns the UIDs that the source has expunged, and leaves their copies.
func (m *mailbox) followChanges(ctx context.Context) (expunged wire.UIDSet, err error) {
	s, mirror := m.syncer, m.Checkpoint.Mirror
	if mirror.ModSeq == 0 {
		return nil, errNotMirrored
	}
	source, err := s.Source.ReadChanges(ctx, m.name, nil, mirror.ModSeq)
	if err != nil {
		return nil, err
	} else if m.dropMarkIfReplaced(source) {
		return nil, errNotMirrored
	} else if regression := m.Checkpoint.Live.DescribeRegression(source.Status); regression != "" {
		return nil, &RollbackError{s.Source.Backend(), regression}
	} else if source.Validity != mirror.Validity || source.ModSeq+mirrorMargin/4 > mirror.LowestModSeq {
		return nil, errNotMirrored
	}
	known := source.Index.Filter(func(message mailstate.Message) bool { return message.UID < mirror.Next }).UIDs()
	destination, err := s.Destination.ReadChanges(ctx, m.name, known, mirror.CopyModSeq)
	if errors.Is(err, ErrNotFound) || err == nil && (!mirror.describesDestination(destination.Status) || !slices.Equal(destination.Index.UIDs(), known)) {
		return nil, errNotMirrored
	} else if err != nil {
		return nil, err
	}
	if hasExpunges := mirror.CopyCount+len(source.Index)-known.Len() != source.Messages; hasExpunges || !m.isWitnessed {
		originals, copies, err := m.checkWitness(ctx)
		if err != nil {
			return nil, err
		} else if len(wire.SubtractUIDs(originals, copies, mirror.Next)) > 0 {
			return nil, errNotMirrored
		}
		expunged = wire.SubtractUIDs(copies, originals, mirror.Next)
	}
	return expunged, m.convergeWindow(ctx, source, destination)
}

// removeExpunged removes the copies that followChanges has left.
func (m *mailbox) removeExpunged(ctx context.Context, expunged wire.UIDSet) error {
	mirror, live := m.Checkpoint.Mirror, m.Checkpoint.Live
	destination, err := m.syncer.Destination.ReadChanges(ctx, m.name, expunged, 0)
	if err != nil {
		return err
	} else if !mirror.describesDestination(destination.Status) {
		return ErrConflict
	}
	return m.convergeWindow(ctx, mailstate.Snapshot{ID: live.ID, Status: mailstate.Status{Validity: mirror.Validity, Next: mirror.Next, ModSeq: mirror.ModSeq, TracksFlags: live.ModSeq != 0}}, destination)
}

// convergeWindow is converge for two partial snapshots of a mirrored mailbox.
func (m *mailbox) convergeWindow(ctx context.Context, source, destination mailstate.Snapshot) error {
	m.dropPairs()
	for _, copied := range destination.Index {
		if source.Index.Has(copied.UID) {
			m.Pairs[copied.UID] = copied.UID
		}
	}
	m.window = slices.Concat(source.Index.UIDs(), destination.Index.UIDs()).Sorted()
	m.Source, m.Destination, m.Features, m.onDestination, m.IsPartial = source, destination, m.syncer.Destination.ReadFeatures(ctx), true, true
	defer func() { m.IsPartial, m.window = false, nil }()
	if err := m.converge(ctx, func(Decision) bool { return true }); err != nil {
		return err
	}
	return m.recordMirror(m.Checkpoint.Mirror.LowestModSeq)
}

// checkWitness compares the last message that both sides have from before the mirror, and returns the UIDs of each side.
func (m *mailbox) checkWitness(ctx context.Context) (originals, copies wire.UIDSet, err error) {
	s, mirror, ref := m.syncer, m.Checkpoint.Mirror, Ref{m.name, m.Checkpoint.Mirror.Validity}
	if originals, err = s.Source.ListUIDs(ctx, ref); err != nil {
		return nil, nil, err
	}
	if copies, err = s.Destination.ListUIDs(ctx, ref); err != nil {
		return nil, nil, err
	}
	if common := wire.SubtractUIDs(originals, wire.UIDsBelow(mirror.Next, copies), mirror.Next); !m.isWitnessed && len(common) > 0 {
		uid := common[len(common)-1].Last
		equal, err := compareDigests(ctx, s, ref, ref, wire.UIDSet{{First: uid, Last: uid}})
		if isEqual, exists := equal[uid]; err != nil || !exists {
			return nil, nil, cmp.Or(err, ErrConflict)
		} else if !isEqual {
			return nil, nil, &RollbackError{s.Source.Backend(), fmt.Sprintf("UID %d now denotes another message", uid)}
		}
	}
	m.isWitnessed = true
	return originals, copies, nil
}

// compareDigests reports, for each of uids that both sides still have, whether it denotes the same bytes.
func compareDigests(ctx context.Context, s *Syncer, source, destination Ref, uids wire.UIDSet) (map[uint32]bool, error) {
	originals, err := s.Source.ReadDigests(ctx, source, uids)
	if err != nil {
		return nil, err
	}
	copies, err := s.Destination.ReadDigests(ctx, destination, uids)
	equal := map[uint32]bool{}
	for uid, digest := range originals {
		if copied, exists := copies[uid]; exists {
			equal[uid] = copied == digest
		}
	}
	return equal, err
}

// followWhole compares every message of a mailbox that has no usable mirror, or that the source has deleted.
func (m *mailbox) followWhole(ctx context.Context) (err error) {
	s, mirror, isAnnounced := m.syncer, m.Checkpoint.Mirror, m.syncer.BeforeRebuild == nil
	m.dropPairs()
	failure := m.converge(ctx, func(d Decision) bool {
		if !isAnnounced && m.isRebuild(d, mirror) {
			isAnnounced, err = true, s.BeforeRebuild(ctx, m.name)
		}
		return err == nil
	})
	if err = cmp.Or(err, failure); err != nil || !m.onSource {
		return err
	}
	lowest := m.Destination.ModSeq
	for _, copied := range m.Destination.Index {
		lowest = min(lowest, copied.ModSeq)
	}
	m.isWitnessed = true
	return m.recordMirror(lowest)
}

// isRebuild reports whether the destination lacks, or is about to lose, a copy that it has had.
func (m *mailbox) isRebuild(d Decision, mirror Mirror) bool {
	if mirror.ModSeq != 0 && mirror.Validity == m.Source.Validity && slices.ContainsFunc(m.Source.Index, func(original mailstate.Message) bool {
		return original.UID < mirror.Next && !m.Destination.Index.Has(original.UID)
	}) {
		return true
	}
	return slices.ContainsFunc(d.Operations, func(op Operation) bool {
		remove, removes := op.(Remove)
		return removes && slices.ContainsFunc(slices.Collect(maps.Values(m.Pairs)), remove.Messages.Has)
	})
}

// recordMirror follows a converge that has succeeded. It releases the indexes.
func (m *mailbox) recordMirror(lowestModSeq int64) error {
	source, destination, c := m.Source, m.Destination, &m.Checkpoint
	if m.verified == nil || m.result.Renumbered > 0 || !m.sharesValidity() || destination.Next != source.Next {
		return fmt.Errorf("%w: backend %s has not kept its UIDs", ErrConflict, m.DestinationName)
	}
	c.Mirror = Mirror{source.Validity, source.Next, source.ModSeq, destination.Messages, destination.ModSeq, lowestModSeq}
	c.Owned, c.Unconfirmed, c.Created, c.Interrupted = wire.UIDsBelow(source.Next, nil), intent.Intent{}, true, false
	c.Live.Unmatched, c.Live.MatchedCount = nil, 0
	m.Source.Index, m.Destination.Index, m.result = nil, nil, Result{}
	m.dropPairs()
	return nil
}
