package mailsync

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

// A fork is where the histories of one mailbox part. The source is the replica, and the destination the live side.
type fork struct {
	replica, live mailstate.Snapshot
	// common is the highest owned UID that denotes the same bytes on both sides, or zero.
	common uint32
	// reused has the UIDs above it that denote different messages.
	reused wire.UIDSet
}

func (m *mailbox) findFork(ctx context.Context) (f fork, err error) {
	s, c := m.syncer, &m.Checkpoint
	if f.replica, err = s.Source.Read(ctx, m.name, nil); err != nil || !m.onDestination {
		return f, err
	}
	if f.live, err = s.Destination.Read(ctx, m.name, nil); err != nil || f.replica.Validity != c.Validity || f.live.Validity != c.Live.Validity {
		return f, err
	}
	// A server that is rolled back reuses only its highest UIDs.
	for both := f.replica.Index.Filter(func(message mailstate.Message) bool { return f.live.Index.Has(message.UID) }); len(both) > 0 && f.common == 0; {
		batch := both[max(0, len(both)-witnessBatch):]
		equal, err := compareDigests(ctx, s, Ref{m.name, f.replica.Validity}, Ref{m.name, f.live.Validity}, batch.UIDs())
		if err != nil {
			return f, err
		}
		for _, message := range slices.Backward(batch) {
			if isEqual, exists := equal[message.UID]; isEqual {
				f.common = message.UID
				break
			} else if exists {
				f.reused.Add(message.UID)
			}
		}
		both = both[:len(both)-len(batch)]
	}
	f.reused = f.reused.Sorted()
	return f, nil
}

// selectOwned returns the replica's UIDs whose messages the live side has had. Above
// the fork, a message that the live side lacks counts as expunged there if it is no newer than since.
func (f fork) selectOwned(owned wire.UIDSet, since time.Time) wire.UIDSet {
	own := f.replica.Index.Filter(func(m mailstate.Message) bool {
		return m.UID > f.common && (len(f.reused) > 0 && m.UID >= f.reused[0].First || m.Date > since.Unix())
	})
	return wire.SubtractUIDs(owned, own.UIDs(), f.replica.Next)
}

// Merge sweeps the source, a replica with a history of its own, into the destination. The loaded checkpoints
// say what the destination had of it at the time since, which is zero if the destination has been rolled back.
// It returns the checkpoints with which the source can become a mirror again, and the number of messages
// that only the source had. With isDryRun it only counts them.
func (s *Syncer) Merge(ctx context.Context, since time.Time, isDryRun bool) (merged Checkpoints, ownCount int, err error) {
	copiedBefore := s.Copied
	merged, s.isMerging = Checkpoints{}, true
	err = s.run(ctx, Sweep, func(ctx context.Context, m *mailbox) error {
		if _, isPrepared := merged[m.name]; !isPrepared {
			c, err := m.prepareMerge(ctx, since, isDryRun)
			if err != nil {
				return err
			}
			merged[m.name] = c
		}
		if isDryRun {
			err := m.survey(ctx)
			ownCount += wire.SubtractUIDs(m.result.Missing, m.Checkpoint.Owned, m.Source.Next).Len()
			return err
		}
		err := m.sync(ctx)
		c := merged[m.name]
		if c.Owned = m.Checkpoint.Owned; !c.Created && !m.onDestination {
			c.Validity = 0 // It is an empty mailbox of the replica's own, and stays.
		}
		c.Created = true
		merged[m.name] = c
		return err
	})
	maps.DeleteFunc(merged, func(_ namespace.Name, c Checkpoint) bool { return c.Validity == 0 })
	return merged, ownCount + s.Copied - copiedBefore, err
}

// prepareMerge limits the checkpoint to what the destination has had, and keeps the destination from assigning any of the source's UIDs.
func (m *mailbox) prepareMerge(ctx context.Context, since time.Time, isDryRun bool) (Checkpoint, error) {
	f, err := m.findFork(ctx)
	if err != nil {
		return Checkpoint{}, err
	}
	c := &m.Checkpoint
	c.adjustTo(f.replica.Status)
	c.Owned, c.Live = f.selectOwned(c.Owned, since), mailstate.Mark{}
	merged := Checkpoint{Validity: f.replica.Validity, Shared: c.Shared, Created: c.Created, SkippableBelow: c.SkippableBelow, Attributes: c.Attributes}
	if f.replica.Validity != f.live.Validity || isDryRun {
		return merged, nil
	}
	merged.Shared, merged.Mirror, merged.Live = true, Mirror{Validity: f.live.Validity, Next: f.common + 1}, mailstate.Mark{Validity: f.live.Validity, Next: f.live.Next}
	// A mirror can take back a UID that it has used only if it can start again from 1.
	displaced := f.live.Index.Filter(func(message mailstate.Message) bool {
		return message.UID < f.replica.Next && (!f.replica.Index.Has(message.UID) || f.reused.Has(message.UID))
	})
	if err := m.skipSourceUIDs(ctx, f); err != nil || len(displaced) == 0 || m.syncer.Source.RestartsUIDs(ctx, m.name) {
		return merged, err
	}
	return merged, m.syncer.Renumber(ctx, m.name, displaced.UIDs())
}

func (m *mailbox) skipSourceUIDs(ctx context.Context, f fork) error {
	if f.live.Next >= f.replica.Next {
		return nil
	} else if err := m.syncer.Fence(ctx); err != nil {
		return permanentError{err}
	}
	return m.syncer.Destination.Raise(ctx, Ref{m.name, f.live.Validity}, Raise{Next: f.replica.Next})
}

// RetireUIDs keeps a destination that has been rolled back from serving any UID that its mirror, the source, has for another message.
func (s *Syncer) RetireUIDs(ctx context.Context) error {
	s.isMerging = true
	return s.run(ctx, Sweep, func(ctx context.Context, m *mailbox) error {
		f, err := m.findFork(ctx)
		if err != nil || f.replica.Validity != f.live.Validity {
			return err
		}
		if err := m.skipSourceUIDs(ctx, f); err != nil || len(f.reused) == 0 {
			return err
		}
		return s.Renumber(ctx, m.name, wire.UIDSet{{First: f.reused[0].First, Last: f.replica.Next - 1}})
	})
}

// Renumber gives new UIDs to the destination's messages among uids.
func (s *Syncer) Renumber(ctx context.Context, name namespace.Name, uids wire.UIDSet) (err error) {
	m := &mailbox{syncer: s, name: name, saved: true}
	if m.Destination, err = s.Destination.ReadChanges(ctx, name, uids, 0); err != nil {
		return err
	}
	var operations []Operation
	for batch := range slices.Chunk(m.Destination.Index, batchMessages) {
		operations = append(operations, Renumber{batch})
	}
	return newExecutor(m).applyAll(ctx, operations)
}
