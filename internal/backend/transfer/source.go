package transfer

import (
	"errors"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Source is a connection with a mailbox selected.
type Source struct {
	*backend.Conn
	// News, if set, takes the FETCH responses that the server sends of its own accord.
	News func(held []byte)
	// Progress, if set, is called after each message that is copied from here.
	Progress func()
	// HighestModSeq is the last value with which the server has completed a command, or "".
	HighestModSeq string
}

func (s *Source) showProgress() {
	if s.Progress != nil {
		s.Progress()
	}
}

// ErrGone reports that a message was expunged before it could be read.
var ErrGone = wire.Status{Kind: "NO", Code: "EXPUNGEISSUED", Text: "Some of the messages no longer exist"}

// A Message is what must be known of a message before its bytes are appended.
type Message struct {
	UID   uint32
	Flags []string // without \Recent, which no client can set
	Date  string   // the internal date
}

// Resolve returns the UIDs of the messages in a set, as a command gave it. It
// must come before any other command, during which they could be renumbered.
func (s *Source) Resolve(set string, byUID bool) (wire.UIDSet, error) {
	command := "FETCH " + set + " (UID INTERNALDATE)"
	if byUID {
		command = "UID " + command
	}
	var uids wire.UIDSet
	err := s.fetch(command, hasDate, func(it *items, _ wire.Literal) error {
		if it.UID == 0 || it.body {
			return s.Fail(wire.SyntaxError("a FETCH response has no UID"))
		}
		// The server will not tell of these changed flags a second time.
		if it.hasFlags && s.News != nil {
			s.News(it.held)
		}
		uids.Add(it.UID)
		return nil
	})
	return uids.Sorted(), err
}

// Describe returns the flags and dates of those of the messages that exist.
func (s *Source) Describe(uids wire.UIDSet) (map[uint32]Message, error) {
	messages := make(map[uint32]Message, uids.Len())
	err := s.fetch("UID FETCH "+uids.String()+" (UID FLAGS INTERNALDATE)", hasDate, func(it *items, _ wire.Literal) error {
		if it.UID == 0 || !it.hasFlags || it.body || len(messages) > uids.Len() {
			return s.Fail(wire.SyntaxError("a FETCH response is not what was asked for"))
		}
		messages[it.UID] = it.Message
		return nil
	})
	return messages, err
}

// Size returns the bytes in a mailbox that is not empty.
func (s *Source) Size() (total int64, err error) {
	err = s.fetch("UID FETCH 1:* (RFC822.SIZE)", func(it *items) bool { return it.hasSize }, func(it *items, literal wire.Literal) error {
		total += it.size
		return s.expectNoBody(it, literal)
	})
	return total, err
}

// Part streams one section of a message to dst, as a literal of the command
// that dst is in the middle of. partial is "" or "<offset.length>". announce
// must send the literal's marker, and report whether dst wants the bytes.
func (s *Source) Part(uid uint32, section, partial string, dst *backend.Conn, announce func(wire.Literal) (bool, error)) error {
	found := false
	command := "UID FETCH " + wire.UIDSet{{First: uid, Last: uid}}.String() + " (BODY.PEEK[" + section + "]" + partial + ")"
	err := s.fetch(command, lacksBody, func(it *items, literal wire.Literal) error {
		if found || !it.body && !it.isQuoted {
			if it.body {
				s.skip(literal.Size)
			}
			return ErrGone
		}
		if found = true; it.isQuoted {
			wanted, err := announce(wire.Literal{Size: int64(len(it.quoted))})
			if wanted {
				dst.PutString(it.quoted)
			}
			return err
		}
		if wanted, err := announce(wire.Literal{Size: literal.Size}); !wanted {
			s.skip(literal.Size)
			return err
		}
		return s.pour(dst, literal.Size, nil)
	})
	if err == nil && !found {
		return ErrGone
	}
	return err
}

// Remove expunges the given messages and no others. The source must have UIDPLUS.
func (s *Source) Remove(uids wire.UIDSet) error {
	for batch := range uids.Batches(batchSize) {
		err := s.removeBatch(batch)
		if status, refused := errors.AsType[wire.Status](err); refused {
			if status.Code == "REFERRAL" {
				status.Code = "" // Following it would copy the messages again.
			}
			return refusal(status.Code, "The messages were copied, but the originals could not be removed")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Source) removeBatch(batch wire.UIDSet) error {
	set := batch.String()
	// A MOVE shows no \Deleted flag (RFC 6851 3.3), and Cyrus reports even a silent one.
	inBatch := func(it *items) bool {
		return slices.ContainsFunc(batch, func(r wire.UIDRange) bool { return r.First <= it.UID && it.UID <= r.Last })
	}
	for _, command := range []string{"UID STORE " + set + ` +FLAGS.SILENT (\Deleted)`, "UID EXPUNGE " + set} {
		if err := s.fetch(command, inBatch, s.expectNoBody); err != nil {
			return err
		}
	}
	// Some servers answer OK to what the user has no right to do.
	left, err := s.Search("UID " + set)
	if err == nil && len(left) > 0 {
		return refusal("", "Some of the messages are still there")
	}
	return err
}

func (s *Source) expectNoBody(it *items, _ wire.Literal) error {
	if it.body {
		return s.Fail(wire.SyntaxError("a FETCH response is not what was asked for"))
	}
	return nil
}

// RemoveCopies expunges what a copy has put into the selected mailbox.
func (s *Source) RemoveCopies(selection backend.Selection, copied Result) error {
	if copied.UIDValidity == 0 || copied.UIDValidity != selection.UIDValidity || !s.Capabilities.Has("UIDPLUS") {
		return errOrphanedCopies
	}
	return s.Remove(copied.Copies)
}
