// Package mailstate describes a mailbox at one time, and a position in its history. It does no I/O.
package mailstate

import (
	"cmp"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Status is the counters of a mailbox. The zero Status means that the mailbox does not exist.
type Status struct {
	Validity, Next uint32
	Messages       int
	// ModSeq is zero if the mailbox has no mod-sequences.
	ModSeq int64
	// TracksFlags is set if every flag change increases ModSeq.
	TracksFlags bool
}

// Exists reports whether the mailbox exists.
func (s Status) Exists() bool { return s.Validity != 0 }

// A Message is the metadata of one message.
type Message struct {
	UID uint32
	// Zone is the UTC offset of Date, in seconds.
	Zone int32
	// Flags is a sorted, space-separated list without \Recent.
	Flags              string
	Date, Size, ModSeq int64
}

// An Index is a list of messages in UID order.
type Index []Message

// Find returns the message with a UID.
func (x Index) Find(uid uint32) (Message, bool) {
	i, found := slices.BinarySearchFunc(x, uid, func(m Message, uid uint32) int { return cmp.Compare(m.UID, uid) })
	if !found {
		return Message{}, false
	}
	return x[i], true
}

// Has reports whether there is a message with a UID.
func (x Index) Has(uid uint32) bool {
	_, found := x.Find(uid)
	return found
}

// Filter returns the messages for which keep is true.
func (x Index) Filter(keep func(Message) bool) (kept Index) {
	for _, m := range x {
		if keep(m) {
			kept = append(kept, m)
		}
	}
	return kept
}

// UIDs returns the UIDs of the messages.
func (x Index) UIDs() (uids wire.UIDSet) {
	for _, m := range x {
		uids.Add(m.UID)
	}
	return uids
}

// A Snapshot is a mailbox at one time. Index has every message below Next, except those in Skipped.
type Snapshot struct {
	Status
	// ID is the MAILBOXID (RFC 8474), or empty.
	ID      string
	Index   Index
	Skipped wire.UIDSet
	// QResync is set if clients can ask the server which UIDs have vanished (RFC 7162).
	QResync bool
}
