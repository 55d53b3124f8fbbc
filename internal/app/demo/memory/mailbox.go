package memory

import (
	"slices"
	"strings"
	"time"

	"github.com/emersion/go-imap/v2"
)

type mailbox struct {
	validity uint32
	next     imap.UID
	use      imap.MailboxAttr
	messages []*message    // in order of UID
	changed  chan struct{} // closed and replaced at each change
}

type message struct {
	uid      imap.UID
	body     []byte
	date     time.Time
	flags    []imap.Flag
	expunged bool
}

func (b *mailbox) announce() {
	close(b.changed)
	b.changed = make(chan struct{})
}

func (b *mailbox) add(body []byte, date time.Time, flags []imap.Flag) imap.UID {
	m := &message{uid: b.next, body: body, date: date, flags: union(nil, flags)}
	b.messages = append(b.messages, m)
	b.next++
	b.announce()
	return m.uid
}

func (b *mailbox) expunge(doomed func(*message) bool) {
	b.messages = slices.DeleteFunc(b.messages, func(m *message) bool {
		m.expunged = doomed(m)
		return m.expunged
	})
	b.announce()
}

// flags returns the system flags, and the keywords in use.
func (b *mailbox) flags() []imap.Flag {
	flags := []imap.Flag{imap.FlagAnswered, imap.FlagFlagged, imap.FlagDeleted, imap.FlagSeen, imap.FlagDraft}
	for _, m := range b.messages {
		flags = union(flags, m.flags)
	}
	return flags
}

func (b *mailbox) status(name string) *imap.StatusData {
	var unseen, deleted, recent uint32
	var size, deletedSize int64
	for _, m := range b.messages {
		size += int64(len(m.body))
		if !m.has(imap.FlagSeen) {
			unseen++
		}
		if m.has(imap.FlagDeleted) {
			deleted++
			deletedSize += int64(len(m.body))
		}
	}
	return &imap.StatusData{
		Mailbox: name, UIDValidity: b.validity, UIDNext: b.next,
		NumMessages: new(uint32(len(b.messages))), NumUnseen: &unseen, NumDeleted: &deleted, NumRecent: &recent,
		Size: &size, DeletedStorage: &deletedSize,
	}
}

func (m *message) has(flag imap.Flag) bool { return contains(m.flags, flag) }

func (m *message) store(change *imap.StoreFlags) {
	switch change.Op {
	case imap.StoreFlagsSet:
		m.flags = union(nil, change.Flags)
	case imap.StoreFlagsAdd:
		m.flags = union(m.flags, change.Flags)
	case imap.StoreFlagsDel:
		m.flags = slices.DeleteFunc(slices.Clone(m.flags), func(f imap.Flag) bool { return contains(change.Flags, f) })
	}
}

func contains(flags []imap.Flag, flag imap.Flag) bool {
	return slices.ContainsFunc(flags, func(f imap.Flag) bool { return strings.EqualFold(string(f), string(flag)) })
}

// union leaves its arguments as they are.
func union(flags, more []imap.Flag) []imap.Flag {
	for _, flag := range more {
		if !contains(flags, flag) {
			flags = append(slices.Clip(flags), flag)
		}
	}
	return flags
}
