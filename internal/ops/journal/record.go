package journal

import (
	"cmp"
	"context"
	"maps"
	"reflect"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// A Sweep is the journal of the sweeps after a finished move: its record, and the
// checkpoints of any unfinished move back, whose copies a sweep must not take for late mail.
type Sweep struct {
	KV     *consulkv.Client
	Record *moved.Move
	// Destination is the backend that now serves the subtree.
	Destination string

	abandoned map[namespace.Name]entry
}

// Load returns the checkpoints of the subtree at root. records are those of its tree, newest first.
func (s *Sweep) Load(ctx context.Context, root namespace.Name, records []*moved.Move) (checkpoints mailsync.Checkpoints, err error) {
	checkpoints = fromRecord(s.Record)
	for name, c := range checkpoints {
		// The destination's position holds only while the mail has stayed there.
		if newest := findRecord(records, name, ""); s.Record.Destination != s.Destination || newest != nil && newest != s.Record {
			c.Live = mailstate.Mark{}
			checkpoints[name] = c
		}
	}
	if s.abandoned, err = readEntries(ctx, s.KV, s.Record.Source, root); err != nil {
		return nil, err
	}
	maps.DeleteFunc(s.abandoned, func(name namespace.Name, _ entry) bool { return !s.Record.Covers(name) })
	for name, e := range s.abandoned {
		c := e.Checkpoint
		c.Live = withoutWitness(checkpoints[name].Live) // That move may have removed it.
		checkpoints[name] = c
	}
	return checkpoints, nil
}

// Save implements [mailsync.Journal]. It completes even if ctx has ended, since the copies have been made.
func (s *Sweep) Save(ctx context.Context, checkpoints mailsync.Checkpoints) error {
	ctx, changed := context.WithoutCancel(ctx), map[namespace.Name]entry{}
	for name, c := range checkpoints {
		if e, exists := s.abandoned[name]; exists {
			c.Live, c.Created = e.Checkpoint.Live, e.Checkpoint.Created
			e.Checkpoint = c
			changed[name] = e
		}
	}
	if err := writeEntries(ctx, s.KV, s.Record.Source, changed); err != nil {
		return err
	}
	return s.SaveRecord(ctx, checkpoints)
}

// SaveRecord brings only the record up to date.
func (s *Sweep) SaveRecord(ctx context.Context, checkpoints mailsync.Checkpoints) error {
	if !UpdateRecord(s.Record, checkpoints, s.Record.Destination == s.Destination) {
		return nil
	}
	return moved.Record(ctx, s.KV, s.Record)
}

func withoutWitness(m mailstate.Mark) mailstate.Mark {
	m.Unmatched = wire.UIDsBelow(m.Next, nil)
	return m
}

// fromRecord returns the checkpoints that relate the stale copy of a finished move to its destination.
func fromRecord(record *moved.Move) mailsync.Checkpoints {
	checkpoints := mailsync.Checkpoints{}
	for text, mailbox := range record.Mailboxes {
		if name, err := namespace.ParseName(text); err == nil && record.Covers(name) {
			checkpoints[name] = toCheckpoint(mailbox)
		}
	}
	return checkpoints
}

func toCheckpoint(m moved.Mailbox) mailsync.Checkpoint {
	return mailsync.Checkpoint{
		Validity: m.UIDValidity, Owned: wire.UIDsBelow(m.UIDNext, m.Skipped), Shared: m.CopyValidity == m.UIDValidity,
		Live: mailstate.Mark{Validity: m.CopyValidity, Next: m.CopyNext, ModSeq: m.CopyModSeq, Unmatched: m.CopyUnmatched, MatchedCount: m.CopyMatched},
	}
}

// UpdateRecord reverses fromRecord, and reports whether the record has changed. Without withLive, it keeps the destination's positions.
func UpdateRecord(record *moved.Move, checkpoints mailsync.Checkpoints, withLive bool) (changed bool) {
	for name, c := range checkpoints {
		before := record.Mailboxes[name.String()]
		now := before
		now.UIDValidity, now.UIDNext, now.Skipped = c.Validity, c.OwnedNext(), wire.UIDsBelow(c.OwnedNext(), c.Owned)
		if withLive {
			// Even without a mark, the copy's UIDVALIDITY tells whether the source would reuse its UIDs.
			now.CopyValidity = cmp.Or(c.Live.Validity, now.CopyValidity)
			now.CopyNext, now.CopyModSeq, now.CopyUnmatched, now.CopyMatched = c.Live.Next, c.Live.ModSeq, c.Live.Unmatched, c.Live.MatchedCount
		}
		if c.Validity != 0 && !reflect.DeepEqual(now, before) {
			record.Mailboxes[name.String()], changed = now, true
		}
	}
	return changed
}
