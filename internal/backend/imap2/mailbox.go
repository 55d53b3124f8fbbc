package imap2

import (
	"errors"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
)

// maxMessages bounds a mailbox on an old server.
const maxMessages = 1_000_000

var (
	errNumbering       = errors.New("messages vanished without an EXPUNGE")
	errTooManyMessages = errors.New("the mailbox has more than 1000000 messages")
)

// A mailbox is the one that is open on an old server. Each message is given a
// UID when it is first counted, which lasts as long as the mailbox stays open.
//
// An old server may renumber at any moment, and an IMAP4 client must not be
// told during FETCH, STORE or SEARCH (RFC 3501 7.4.1). So there are two
// numberings: the server's and the client's.
type mailbox struct {
	name     string
	validity uint32
	readOnly bool // by the server's word
	flags    []string
	recent   uint32

	live    []uint32 // the UIDs, in the server's numbering
	shown   []uint32 // the UIDs, in the client's
	lastUID uint32
	cache   cache

	// What the client has yet to hear of.
	lastShownUID       uint32
	expunged, newFlags bool
	shownRecent        uint32
	changed            map[uint32]bool // UIDs whose flags changed
}

func (m *mailbox) setExists(n uint32) error {
	switch {
	case n > maxMessages:
		return errTooManyMessages
	case int(n) < len(m.live):
		return errNumbering
	}
	for len(m.live) < int(n) {
		m.lastUID++
		m.live = append(m.live, m.lastUID)
	}
	return nil
}

func (m *mailbox) expunge(n uint32) error {
	if m.uid(n) == 0 {
		return errNumbering
	}
	delete(m.changed, m.uid(n))
	m.cache.evict(m.uid(n))
	// Moving the shorter side makes emptying a mailbox from either end linear.
	if i := int(n) - 1; i < len(m.live)/2 {
		copy(m.live[1:], m.live[:i])
		m.live = m.live[1:]
	} else {
		m.live = slices.Delete(m.live, i, i+1)
	}
	m.expunged = true
	return nil
}

// uid returns the UID of the server's message n, or 0.
func (m *mailbox) uid(n uint32) uint32 {
	if n == 0 || int(n) > len(m.live) {
		return 0
	}
	return m.live[n-1]
}

// numberIn returns a message's number in one of the numberings, or 0.
func numberIn(numbering []uint32, uid uint32) uint32 {
	if i, found := slices.BinarySearch(numbering, uid); found {
		return uint32(i + 1)
	}
	return 0
}

// sequence returns the server's numbers for those of the messages that it still has.
func (m *mailbox) sequence(uids []uint32) wire.UIDSet {
	var set wire.UIDSet
	for _, uid := range uids {
		if n := numberIn(m.live, uid); n != 0 {
			set.Add(n)
		}
	}
	return set
}

// readMessages reads a client's set of numbers or UIDs, and returns the UIDs
// that it names. beyond reports a number that no message has.
func (m *mailbox) readMessages(args *wire.Parser, byUID bool) (uids []uint32, beyond bool) {
	count := uint32(len(m.shown))
	star := max(count, 1)
	if byUID && count > 0 {
		star = m.shown[count-1]
	}
	set := readSet(args, star)
	if args.Err() != nil {
		return nil, false
	}
	for _, r := range set {
		from, to := int(min(r.First-1, count)), int(min(r.Last, count))
		if byUID {
			from, _ = slices.BinarySearch(m.shown, r.First)
			to, _ = slices.BinarySearch(m.shown, min(r.Last, m.lastUID)+1)
		}
		uids = append(uids, m.shown[from:to]...)
		beyond = !byUID && r.Last > count
	}
	return uids, beyond
}

// reportCounts brings the client's numbering up to date, as far as it may be told.
func (m *mailbox) reportCounts(c *netio.Conn, mayExpunge bool) {
	if m.expunged && mayExpunge {
		kept := m.shown[:0]
		for _, uid := range m.shown {
			if numberIn(m.live, uid) != 0 {
				kept = append(kept, uid)
			} else {
				putf(c, "* %d EXPUNGE", len(kept)+1)
			}
		}
		m.shown, m.expunged = kept, false
	}
	if m.newFlags {
		putf(c, "* FLAGS %s", flagList(m.flags))
	}
	if i, _ := slices.BinarySearch(m.live, m.lastShownUID+1); i < len(m.live) {
		m.shown = append(m.shown, m.live[i:]...)
		putf(c, "* %d EXISTS", len(m.shown))
	}
	if m.recent != m.shownRecent {
		putf(c, "* %d RECENT", m.recent)
	}
	m.newFlags, m.lastShownUID, m.shownRecent = false, m.lastUID, m.recent
}
