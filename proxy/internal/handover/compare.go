package handover

import (
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/proxy/internal/capability"
)

// A Difference is what a client must be told after a handover.
type Difference struct {
	Expunged Expunged
	// Fetches are the responses for the messages whose flags or mod-sequences are not as the client knows them.
	Fetches []byte
}

// Compare finds the difference between what a client knows and the mailbox as it is now.
func Compare(known, now *View, enabled capability.Enabled) (d Difference, err error) {
	rest := now.Messages
	for i, m := range known.Messages {
		switch {
		case m.UID >= now.UIDNext && now.UIDNext != 0 && (len(rest) == 0 || rest[0].UID != m.UID):
			return d, differs("it has yet to give out UID %d", m.UID)
		case enabled.Has(capability.Condstore) && m.ModSeq > now.HighestModSeq:
			return d, differs("its mod-sequence is lower")
		case m.UID == 0 && enabled.Has(capability.QResync):
			return d, differs("the UID of an expunged message is not known")
		case len(rest) == 0 || rest[0].UID > m.UID:
			d.Expunged = append(d.Expunged, ExpungedMessage{i + 1, m.UID})
			continue
		case rest[0].UID < m.UID:
			return d, differs("UID %d has come back", rest[0].UID) // No response puts a message in the middle.
		}
		if m.Unreported || !strings.EqualFold(m.Flags, rest[0].Flags) || enabled.Has(capability.Condstore) && m.ModSeq != rest[0].ModSeq {
			d.Fetches = appendFetch(d.Fetches, i+1, rest[0], enabled)
		}
		rest = rest[1:]
	}
	return d, nil
}

func appendFetch(dst []byte, number int, m Message, enabled capability.Enabled) []byte {
	dst = fmt.Appendf(dst, "* %d FETCH (UID %d FLAGS (%s)", number, m.UID, m.Flags)
	if enabled.Has(capability.Condstore) && m.ModSeq != 0 {
		dst = fmt.Appendf(dst, " MODSEQ (%d)", m.ModSeq)
	}
	return append(dst, ")\r\n"...)
}
