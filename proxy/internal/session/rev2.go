package session

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/handover"
)

// maxNumbered bounds the messages whose UIDs a session keeps, at 4 to 8 bytes each.
const maxNumbered = 1 << 20

// A numbering follows the selected mailbox's UIDs, because IMAP4rev2 requires one
// in every unsolicited FETCH (RFC 9051 appendix E) and older servers give none.
type numbering struct {
	uids uidList // of the first messages, in order

	fetching bool // the proxy's own FETCH is under way
}

// needsUIDs reports whether the session must keep a numbering. QRESYNC has the same rule as IMAP4rev2.
func (mb *Mailbox) needsUIDs() bool {
	return mb.account.Enabled().Has(capability.Rev2) && !mb.account.Enabled().Has(capability.QResync) && mb.account.Selected().Connection != nil
}

// numberFrom starts the numbering from messages that have been listed.
func (mb *Mailbox) numberFrom(messages []handover.Message) {
	if mb.needsUIDs() {
		mb.selection.uids = uidList{values: make([]uint32, len(messages))}
		for i, m := range messages {
			mb.selection.uids.values[i] = m.UID
		}
	}
}

// LoadUIDs reads the UIDs of a mailbox that has just been selected, if an
// IMAP4rev2 client will need them.
func (mb *Mailbox) LoadUIDs() error {
	n := &mb.selection
	if !mb.needsUIDs() || n.exists == 0 || n.exists > maxNumbered || !mb.account.Selected().Connection.Capabilities.Has("ESEARCH") {
		return nil
	}
	_, err := mb.account.Selected().Connection.Do([]byte("UID SEARCH RETURN (ALL) ALL"), backend.Claim{Word: "ESEARCH", Read: func(p *wire.Parser) error {
		for more := true; more; more = p.Accept(' ') {
			if !p.AcceptKeyword("ALL") {
				p.Value()
			} else if uids := p.Space().UIDSet(); uids.Len() == n.exists { // Or else some were expunged, and the remaining numbers would shift.
				n.uids = uidList{values: slices.AppendSeq(make([]uint32, 0, n.exists), uids.Sorted().All())}
			}
		}
		return nil
	}})
	return err
}

// numberNewMessages uses FETCH, during which nothing may be expunged, so the
// numbers in the client's next command keep their meaning.
func (s *Session) numberNewMessages() error {
	n := &s.Mailbox.selection
	behind := func() bool { return s.Mailbox.needsUIDs() && n.uids.len() < n.exists && n.exists <= maxNumbered }
	if !behind() || s.Mailbox.isHeld() {
		return nil
	}
	if err := s.Drain(); err != nil || !behind() {
		return err
	}
	n.fetching = true
	_, err := s.selected().Do([]byte("FETCH " + strconv.Itoa(n.uids.len()+1) + ":" + strconv.Itoa(n.exists) + " (UID)"))
	n.fetching = false
	return err
}

// withUID returns the first line of a FETCH response as the client is to see it,
// or nil if it only answers the proxy.
func (n *numbering) withUID(line []byte, number int) []byte {
	var uid uint32
	flags, p := false, backend.AfterHead(line)
	p.List(func() {
		switch p.Keyword() {
		case "UID":
			uid = p.Space().Number32()
		case "FLAGS":
			flags = true
			p.Space().Value()
		case "MODSEQ":
			p.Space().Value()
		default:
			p.Fail("it was asked for")
		}
	})
	if uid != 0 && number == n.uids.len()+1 && number <= maxNumbered {
		n.uids.append(uid)
	}
	switch {
	case p.End() != nil:
	case n.fetching && !flags:
		return nil
	case uid == 0 && flags && 0 < number && number <= n.uids.len():
		return bytes.Replace(line, []byte("("), []byte("(UID "+strconv.FormatUint(uint64(n.uids.get(number-1)), 10)+" "), 1)
	}
	return line
}
