package mailsync

import (
	"errors"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

// identify finds the destination messages that are copies already: after a crash, on a move back, or from another program.
func (p *planner) identify() error {
	if len(p.unpaired) == 0 {
		return nil
	}
	sourceDates, destinationDates := datesOf(p.missing), datesOf(p.unpaired)
	originals := p.missing.Filter(func(m mailstate.Message) bool { return destinationDates[m.Date] })
	candidates := p.unpaired.Filter(func(m mailstate.Message) bool {
		return sourceDates[m.Date] || p.Role != Sweep && p.mayBeUnconfirmed(m)
	})
	if read := (ReadDigests{selectUnread(originals, p.SourceDigests), selectUnread(candidates, p.DestinationDigests)}); len(read.Source)+len(read.Destination) > 0 {
		p.add(read)
		return nil
	}
	adopt, wasSent := Adopt{Pairs: p.matchDigests(originals, candidates)}, p.Checkpoint.Unconfirmed.NewMatcher(fillerDigest)
	for _, m := range candidates {
		// The same bytes under the same UID and UIDVALIDITY are the same message (RFC 9051 2.3.1.1).
		isSameMessage := p.sharesValidity() && adopt.Pairs[m.UID] == m.UID
		if p.Role != Sweep && (isSameMessage || m.UID >= p.Checkpoint.Unconfirmed.From && !p.Checkpoint.Owned.Has(m.UID) && wasSent(p.DestinationDigests[m.UID])) {
			adopt.Owned.Add(m.UID)
		}
	}
	if len(adopt.Pairs)+len(adopt.Owned) > 0 {
		p.add(adopt)
	}
	return nil
}

// mayBeUnconfirmed reports whether only its digest can tell that a replica's message was appended by a move.
func (p *planner) mayBeUnconfirmed(m mailstate.Message) bool {
	c := &p.Checkpoint
	return m.Size == int64(len(Filler)) || len(c.Unconfirmed.Fingerprints) > 0 && m.UID >= c.Unconfirmed.From && !c.Owned.Has(m.UID)
}

// identifyAbandoned finds what an unfinished move back has appended to a sweep's source. That is no late mail.
func (p *planner) identifyAbandoned() error {
	suspects := p.missing.Filter(p.mayBeUnconfirmed)
	if unread := selectUnread(suspects, p.SourceDigests); len(unread) > 0 {
		p.add(ReadDigests{Source: unread})
		return nil
	}
	wasSent := p.Checkpoint.Unconfirmed.NewMatcher(fillerDigest)
	if owned := suspects.Filter(func(m mailstate.Message) bool { return wasSent(p.SourceDigests[m.UID]) }); len(owned) > 0 {
		p.add(Adopt{Owned: owned.UIDs()})
	}
	return nil
}

func datesOf(messages mailstate.Index) map[int64]bool {
	dates := make(map[int64]bool, len(messages))
	for _, m := range messages {
		dates[m.Date] = true
	}
	return dates
}

func selectUnread(messages mailstate.Index, digests map[uint32]Digest) wire.UIDSet {
	return messages.Filter(func(m mailstate.Message) bool { _, read := digests[m.UID]; return !read }).UIDs()
}

// matchDigests pairs messages that have the same date and bytes. Among duplicates it prefers the same UID.
func (p *planner) matchDigests(originals, candidates mailstate.Index) map[uint32]uint32 {
	type content struct {
		date   int64
		digest Digest
	}
	pairs, available := map[uint32]uint32{}, map[content][]uint32{}
	for _, m := range candidates {
		key := content{m.Date, p.DestinationDigests[m.UID]}
		if original, found := originals.Find(m.UID); key.digest == (Digest{}) {
			continue
		} else if found && key == (content{original.Date, p.SourceDigests[m.UID]}) {
			pairs[m.UID] = m.UID
		} else {
			available[key] = append(available[key], m.UID)
		}
	}
	for _, m := range originals {
		if key := (content{m.Date, p.SourceDigests[m.UID]}); pairs[m.UID] == 0 && len(available[key]) > 0 {
			pairs[m.UID], available[key] = available[key][0], available[key][1:]
		}
	}
	return pairs
}

// trustMirror pairs the messages whose bytes were compared before the mirror was recorded.
func (p *planner) trustMirror() error {
	mirror, pairs := p.Checkpoint.Mirror, map[uint32]uint32{}
	if !p.sharesValidity() || mirror.Validity != p.Source.Validity {
		return nil
	}
	for _, m := range p.missing {
		if copied, found := p.unpaired.Find(m.UID); found && m.UID < mirror.Next && copied.Date == m.Date && copied.Size == m.Size {
			pairs[m.UID] = m.UID
		}
	}
	if len(pairs) > 0 {
		p.add(Adopt{Pairs: pairs})
	}
	return nil
}

// ErrForeignMail is the cause of the error for a mirror that has a message of its own.
var ErrForeignMail = errors.New("which is no copy")

// checkOwnership fails unless each message of a mirror is a copy, and adopts those that the checkpoint lacks.
func (p *planner) checkOwnership() error {
	if !p.Mirrors {
		return nil
	}
	unowned := p.Destination.Index.Filter(func(m mailstate.Message) bool { return !p.isRemovable(m) })
	hasSameHistory := p.sharesValidity() && (p.Checkpoint.Created || slices.ContainsFunc(p.Destination.Index, func(m mailstate.Message) bool { return p.Pairs[m.UID] == m.UID }))
	for _, m := range unowned {
		wasExpunged := p.HasOutdatedCheckpoints && (!p.sharesValidity() && p.Checkpoint.Created || hasSameHistory && m.UID < p.Source.Next && !p.Source.Index.Has(m.UID))
		if p.originalOf[m.UID] == 0 && !wasExpunged {
			return fmt.Errorf("%s has UID %d, %w", p.DestinationName, m.UID, ErrForeignMail)
		}
	}
	if len(unowned) > 0 {
		p.add(Adopt{Owned: unowned.UIDs()})
	}
	return nil
}
