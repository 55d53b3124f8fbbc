package mailstate

import (
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Mark is a position in a mailbox's history. A server that is behind it has been rolled back.
type Mark struct {
	Validity uint32 `json:"uidvalidity"`
	Next     uint32 `json:"uidnext"`
	ModSeq   int64  `json:"modseq,omitzero"`
	ID       string `json:"id,omitzero"`
	// Unmatched has the UIDs below Next whose bytes the replica may lack.
	Unmatched wire.UIDSet `json:"unmatched,omitzero"`
	// MatchedCount counts the other messages. A replica that has fewer has lost some.
	MatchedCount int `json:"matched,omitzero"`
}

// AdvanceMark returns the mark of a snapshot. isMatched decides for the messages that previous does not cover.
func AdvanceMark(previous Mark, s Snapshot, isMatched func(uid uint32) bool) Mark {
	if previous.Validity != s.Validity {
		previous = Mark{}
	}
	unmatched, matchedCount, inRun := slices.Concat(previous.Unmatched, s.Skipped), previous.MatchedCount, false
	for _, m := range s.Index {
		switch {
		case m.UID < previous.Next:
		case isMatched(m.UID):
			matchedCount, inRun = matchedCount+1, false
		case inRun: // A range spans the gaps between unmatched messages, which keeps the set small.
			unmatched[len(unmatched)-1].Last = m.UID
		default:
			unmatched, inRun = append(unmatched, wire.UIDRange{First: m.UID, Last: m.UID}), true
		}
	}
	mark := Mark{Validity: s.Validity, Next: s.Next, ID: s.ID, Unmatched: unmatched.Sorted(), MatchedCount: matchedCount}
	if s.TracksFlags { // Other mod-sequences need not persist.
		mark.ModSeq = s.ModSeq
	}
	return mark
}

// DescribeRegression returns how a status is behind the mark, or "".
func (m Mark) DescribeRegression(now Status) string {
	switch {
	case now.Validity != m.Validity:
	case now.Next < m.Next:
		return fmt.Sprintf("its next UID has decreased from %d to %d", m.Next, now.Next)
	case now.ModSeq != 0 && now.ModSeq < m.ModSeq:
		return fmt.Sprintf("its mod-sequence has decreased from %d to %d", m.ModSeq, now.ModSeq)
	}
	return ""
}
