package mailsync

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

// A destination has the source's UIDVALIDITY after a reset, after an earlier move, or by
// chance, since servers take it from the clock. Clients then trust their caches (RFC 9051
// 2.3.1.1). So each message either has its original's UID, or one that the source never assigned.
// Messages are appended in order, and each UID that the source has skipped is consumed in between.
//
// A client may also return with any mod-sequence of the source's. So the destination's is raised
// above them before anything else changes, and a UID is skipped only if the server will report it as VANISHED.

const (
	// shortGap is how many fillers take as long as one call to a control interface.
	shortGap = 100
	// maxGapFillers is how far below the source's next UID a long gap is still filled.
	maxGapFillers = 100_000
	// maxUncontrolledGap limits a gap that is filled on a server without control.
	maxUncontrolledGap = 10_000
	// maxDisplaced limits the messages that get new UIDs under the same UIDVALIDITY. They are copied during the hold.
	maxDisplaced = 100
	// UnknownUIDs is how many UIDs another server is assumed to have assigned. Cyrus stores a record for each that is skipped.
	UnknownUIDs = 10_000
	// modSeqMargin saves later passes, and so the hold, another call.
	modSeqMargin = 1000
	// mirrorMargin keeps the mod-sequence of every copy above any that the source will soon assign. After a
	// failover, CONDSTORE clients then read all flags again, including those whose last change was lost.
	mirrorMargin = 1 << 24
	// maxModSeqGap limits the flag changes, and maxModSeqFillers the fillers, that only raise a mod-sequence.
	maxModSeqGap     = 20_000
	maxModSeqFillers = 1000
)

// ErrUIDsChange is the cause of the error for a change of UIDs under [Policy.RequireUIDs].
var ErrUIDsChange = errors.New("--keep-uids forbids that")

func (s *State) sharesValidity() bool { return s.Source.Validity == s.Destination.Validity }

func (s *State) getModSeqMargin() int64 {
	if s.Mirrors {
		return mirrorMargin
	}
	return modSeqMargin
}

func (p *planner) errSharedValidity() error {
	return fmt.Errorf("it has had the UIDVALIDITY %d on two backends but another history, so clients would mistake one message for another; "+
		"give it a new one on %s, as doveadm mailbox update --uid-validity does, or give that backend a control entry", p.Destination.Validity, p.DestinationName)
}

// countDisplaced counts the source's messages whose UIDs the destination has used otherwise.
func (p *planner) countDisplaced() (count int) {
	for _, m := range p.Source.Index {
		if m.UID < p.Destination.Next && p.Pairs[m.UID] != m.UID {
			count++
		}
	}
	return count
}

// selectMisleading returns the destination's messages under UIDs that the source has assigned to others.
func (p *planner) selectMisleading() mailstate.Index {
	return p.Destination.Index.Filter(func(m mailstate.Message) bool { return m.UID < p.Source.Next && p.Pairs[m.UID] != m.UID })
}

func (p *planner) hasLongGap() bool {
	next := uint32(1)
	return slices.ContainsFunc(p.Source.Index, func(m mailstate.Message) (long bool) {
		long, next = m.UID-next > shortGap, m.UID+1
		return long
	}) || p.Source.Next-next > shortGap
}

// shouldReset reports whether a reset is both needed to keep UIDs and permitted.
func (p *planner) shouldReset() bool {
	// A live side that was rolled back may be about to assign UIDs that only the destination stores.
	if !p.KeepUIDs || p.Applied.Reset || p.Checkpoint.Diverged || p.hasForeignMail() {
		return false
	}
	switch displaced := p.countDisplaced(); {
	case !p.sharesValidity() || displaced > maxDisplaced:
		return true
	case displaced > 0 || p.Destination.Next > p.Source.Next:
		return p.RestartsUIDs == nil || *p.RestartsUIDs // A reset that failed would change every UID.
	}
	return p.Destination.Next == 1 && p.Checkpoint.SkippableBelow == 0 && p.hasLongGap()
}

func (p *planner) probeReset() error {
	if p.RestartsUIDs == nil && p.sharesValidity() && p.Destination.Next > 1 && p.shouldReset() {
		p.add(ProbeReset{})
	}
	return nil
}

// checkUIDs reports the UIDs that will change, although the policy is to keep them.
func (p *planner) checkUIDs() error {
	displaced := p.countDisplaced()
	if !p.KeepUIDs || p.sharesValidity() && displaced == 0 || p.shouldReset() {
		return nil
	}
	var cause string
	switch {
	case p.Checkpoint.Diverged:
		cause = p.SourceName + " has been rolled back"
	case p.hasForeignMail():
		cause = p.DestinationName + " has mail of its own there"
	case !p.sharesValidity() || displaced > maxDisplaced:
		cause = p.DestinationName + " cannot start them afresh"
	default:
		cause = fmt.Sprintf("%s has given out some of them before; that concerns only %d messages", p.DestinationName, displaced)
	}
	if p.Mirrors {
		return fmt.Errorf("its UIDs cannot be kept, since %s", cause)
	} else if p.RequireUIDs {
		return fmt.Errorf("UIDs will change, since %s; %w", cause, ErrUIDsChange)
	}
	p.warn("its UIDs will change, since %s", cause)
	return nil
}

func (p *planner) reset() error {
	if !p.shouldReset() {
		return nil
	}
	if p.remove(p.Destination.Index); len(p.Operations) == 0 {
		// The mod-sequence never decreases, so that a delayed conditional STORE cannot succeed.
		p.add(Reset{p.Source.Validity, max(p.Source.ModSeq+p.getModSeqMargin(), p.Destination.ModSeq), p.Source.QResync && p.hasLongGap(), p.Source.ModSeq})
	}
	return nil
}

// renewValidity separates two histories that share a UIDVALIDITY, unless UIDs are being kept.
func (p *planner) renewValidity() error {
	// The source has replaced this mailbox, after assigning UIDs that the destination knows nothing of.
	superseded := p.Checkpoint.Shared && !p.sharesValidity()
	if displaced := p.countDisplaced(); !p.Checkpoint.Shared || !superseded && p.KeepUIDs && displaced <= maxDisplaced && (displaced == 0 || !p.hasForeignMail()) {
		return nil
	}
	var renewal Operation
	switch deletable := !p.Applied.Deletion && !p.HasChildren && !p.IsInbox && !p.hasForeignMail(); {
	case p.Features.SetsValidity && !p.Applied.Renewal:
		renewal = RenewValidity{}
	case deletable && (superseded || len(p.Destination.Index) == 0 && p.Role == Copy):
		renewal = DeleteMailbox{} // It is then created anew.
	case superseded && p.Features.Control:
		if next := cmp.Or(p.Checkpoint.UnknownBelow, p.Destination.Next+UnknownUIDs); p.Destination.Next < next {
			p.add(SkipUnknownUIDs{next})
		}
		return nil
	case superseded:
		return p.errSharedValidity()
	default:
		return nil
	}
	// Under another UIDVALIDITY, the checkpoint could not tell copies from the mailbox's own mail.
	if p.remove(p.Destination.Index); len(p.Operations) == 0 {
		p.add(renewal)
	}
	return nil
}

func (p *planner) raiseModSeq() error {
	required := p.Source.ModSeq
	if p.Role == Copy {
		required += p.getModSeqMargin() / 2 // The index may show changes that are later than ModSeq.
	}
	if p.sharesValidity() && p.Features.Control && !p.Applied.ModSeq && p.Source.ModSeq != 0 && p.Destination.ModSeq != 0 && p.Destination.ModSeq < required {
		p.add(Raise{ModSeq: p.Source.ModSeq + p.getModSeqMargin()})
	}
	return nil
}

// appendInPlace copies each message that can get its original's UID, and advances the next UID to the source's.
func (p *planner) appendInPlace() error {
	if !p.sharesValidity() {
		return nil
	}
	next, span := p.Destination.Next, uint32(2*p.batchSize()-1) //nolint:gosec // It is small. It counts fillers too.
	for rest := p.missing.Filter(func(m mailstate.Message) bool { return m.UID >= next }); next < p.Source.Next; {
		target := p.Source.Next
		if len(rest) > 0 {
			target = rest[0].UID
		}
		if next = p.skipTowards(next, target); next == p.Source.Next {
			break
		} else if !p.Features.Control && target-next > maxUncontrolledGap {
			return p.errSharedValidity()
		}
		batch := p.takeBatch(rest)
		fill := wire.UIDRange{First: next, Last: min(target-1, next+span-1)}
		for i, m := range batch {
			if m.UID-next >= span || i > 0 && m.UID-fill.Last > shortGap+1 {
				batch = batch[:i]
				break
			}
			fill.Last = m.UID
		}
		p.add(Append{batch, fill})
		rest, next = rest[len(batch):], fill.Last+1
	}
	return nil
}

// skipTowards raises the next UID over as much of a long gap as needs no fillers, and returns it.
func (p *planner) skipTowards(next, target uint32) uint32 {
	raised := min(target, max(p.Checkpoint.SkippableBelow, p.Source.Next-min(p.Source.Next, maxGapFillers)))
	if p.Mirrors && target-next >= UnknownUIDs { // A promotion leaves such a gap, of UIDs that were never assigned.
		raised = target
	}
	if !p.Features.Control || raised <= next || raised-next <= shortGap {
		return next
	}
	if raised > p.Checkpoint.SkippableBelow && p.Source.QResync {
		p.warn("%s keeps no record of the oldest UIDs that were expunged, so a client that was offline may go on showing one of them", p.DestinationName)
	}
	p.add(Raise{Next: raised})
	return raised
}

func (p *planner) renumber() error {
	var messages mailstate.Index
	if !p.sharesValidity() {
		messages = p.Destination.Index.Filter(func(m mailstate.Message) bool { return m.UID < p.Checkpoint.UnknownBelow })
	} else if p.Role == Final {
		messages = p.selectMisleading()
	}
	for batch := range slices.Chunk(messages, p.batchSize()) {
		p.add(Renumber{batch})
	}
	return nil
}

// advanceModSeq is raiseModSeq for a server without control (RFC 7162 3.1.2.1).
func (p *planner) advanceModSeq() error {
	if !p.sharesValidity() || p.Features.Control || p.Source.ModSeq == 0 || p.Destination.ModSeq == 0 {
		return nil
	}
	if p.Source.QResync && p.Source.Messages < int(p.Source.Next-1) {
		p.warn("it keeps its UIDVALIDITY, so a client that was offline may go on showing messages that were expunged; a control entry for the destination avoids that")
	}
	// Each flag change, append and expunge takes one mod-sequence.
	gap, copies := p.Source.ModSeq-p.Destination.ModSeq, p.selectCopies(false, func(_, _ mailstate.Message) bool { return true })
	switch count := int(gap+1) / 2; {
	case gap <= 0 || p.Applied.ModSeq:
	case gap > maxModSeqGap || len(copies) == 0 && count > maxModSeqFillers:
		return p.errSharedValidity()
	case len(copies) > 0:
		p.add(ToggleFlag{copies[0], count})
	case p.Role == Final:
		for i := range uint32(count) { //nolint:gosec // It is at most maxModSeqFillers.
			p.add(Append{Fill: wire.UIDRange{First: p.Destination.Next + i, Last: p.Destination.Next + i}})
		}
	}
	return nil
}

// touchOlderCopies changes each copy that a CONDSTORE client would otherwise take for unchanged.
func (p *planner) touchOlderCopies() error {
	if !p.sharesValidity() || p.Applied.Touch {
		return nil
	}
	older := p.selectCopies(false, func(original, copied mailstate.Message) bool {
		return copied.ModSeq != 0 && (copied.ModSeq < original.ModSeq || !p.KeepUIDs && copied.ModSeq < p.Source.ModSeq ||
			p.Mirrors && copied.ModSeq < p.Source.ModSeq+mirrorMargin/2)
	})
	if len(older) > 0 {
		p.add(SetFlags{toggleAnswered(older), true})
	}
	return nil
}

func (p *planner) verifyUIDs() error {
	source, destination := p.Source, p.Destination
	switch {
	case p.RequireUIDs && (p.Renumbered > 0 || !p.sharesValidity() || destination.Next < source.Next):
		return fmt.Errorf("backend %s has not kept its UIDs: it has UIDVALIDITY %d and the next UID %d, and %d messages have another UID",
			p.DestinationName, destination.Validity, destination.Next, p.Renumbered)
	case !p.sharesValidity():
		return nil
	case destination.Next < source.Next, len(p.selectMisleading()) > 0, !p.VerifyOnly && destination.ModSeq != 0 && destination.ModSeq < source.ModSeq:
		return p.errSharedValidity()
	}
	return nil
}
