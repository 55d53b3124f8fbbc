// Package memstore is a mail server in memory, for tests of the sync engine.
// A contract test in test/move holds it to the behaviour of Dovecot and Cyrus.
//
// Nothing here locks: the caller's [Gate] runs one operation at a time.
package memstore

import (
	"maps"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
)

// A Server holds the mailboxes of all its users.
type Server struct {
	Name     string
	Features mailsync.Features
	// KeepsInboxNextUID makes Reset leave an INBOX's next UID as it is.
	KeepsInboxNextUID bool
	// NoModSeq hides mod-sequences, as on a server without CONDSTORE.
	NoModSeq  bool
	Mailboxes map[namespace.Name]*Mailbox
	// NewValidity, if set, replaces the clock as the source of a new mailbox's UIDVALIDITY.
	NewValidity func(namespace.Name) uint32

	// epoch counts restarts, each of which ends every session.
	epoch        int
	lastValidity uint32
}

// A Mailbox is the messages of one mailbox, in UID order.
type Mailbox struct {
	Validity, Next uint32
	ModSeq         int64
	Messages       []Message
}

// A Message is a message with its bytes.
type Message struct {
	mailstate.Message
	Body string
}

// NewServer returns a server without mailboxes.
func NewServer(name string) *Server {
	return &Server{Name: name, Mailboxes: map[namespace.Name]*Mailbox{}}
}

// Create returns a mailbox, which it creates if it does not exist.
func (s *Server) Create(name namespace.Name) *Mailbox {
	if s.Mailboxes[name] == nil {
		s.lastValidity = max(s.lastValidity+1, uint32(time.Now().Unix())) //nolint:gosec // It has 32 bits until 2106.
		if s.NewValidity != nil {
			s.lastValidity = s.NewValidity(name)
		}
		s.Mailboxes[name] = &Mailbox{Validity: s.lastValidity, Next: 1, ModSeq: 1}
	}
	return s.Mailboxes[name]
}

// Restart ends every session.
func (s *Server) Restart() { s.epoch++ }

// A Backup is a copy of a server's disk.
type Backup map[namespace.Name]*Mailbox

func cloneMailboxes(mailboxes Backup) Backup {
	clone := maps.Clone(mailboxes)
	for name, m := range clone {
		clone[name] = &Mailbox{m.Validity, m.Next, m.ModSeq, slices.Clone(m.Messages)}
	}
	return clone
}

// Backup copies the disk.
func (s *Server) Backup() Backup { return cloneMailboxes(s.Mailboxes) }

// Restore replaces the disk, and restarts the server.
func (s *Server) Restore(b Backup) {
	s.Mailboxes = cloneMailboxes(b)
	s.Restart()
}

// Append stores a message, and returns its UID.
func (m *Mailbox) Append(body, flags string, date int64) uint32 {
	m.Next, m.ModSeq = m.Next+1, m.ModSeq+1
	m.Messages = append(m.Messages, Message{mailstate.Message{UID: m.Next - 1, Flags: flags, Date: date, Size: int64(len(body)), ModSeq: m.ModSeq}, body})
	return m.Next - 1
}

// SetFlags replaces the flags of the message at an index.
func (m *Mailbox) SetFlags(index int, flags string) {
	if message := &m.Messages[index]; message.Flags != flags {
		m.ModSeq++
		message.Flags, message.ModSeq = flags, m.ModSeq
	}
}

// Expunge removes the messages for which test is true.
func (m *Mailbox) Expunge(test func(Message) bool) {
	if slices.ContainsFunc(m.Messages, test) {
		m.Messages, m.ModSeq = slices.DeleteFunc(m.Messages, test), m.ModSeq+1
	}
}

// IndexOf returns the index of the message with a UID, or -1.
func (m *Mailbox) IndexOf(uid uint32) int {
	return slices.IndexFunc(m.Messages, func(message Message) bool { return message.UID == uid })
}
