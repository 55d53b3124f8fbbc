// Package transfer streams messages from one backend to another.
//
// A message's bytes are never held whole, and what is held of a copy does not
// grow with it, beyond one range for each run of UIDs. Nothing is removed from a
// source until its destination has confirmed it, so a failure at any point may
// leave a duplicate but never a loss.
package transfer

import (
	"errors"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// batchSize is how many messages are asked for at a time. Their UIDs fit on a
// line that every server takes (RFC 7162 section 4).
const batchSize = 700

func refusal(code, text string) error { return wire.Status{Kind: "NO", Code: code, Text: text} }

var (
	errNoRollback     = refusal("CANNOT", "That mailbox can take only one message at a time")
	errOrphanedCopies = refusal("", "The copy failed, and some copies could not be removed again")
)

// An EmptyError is the UID of a message that has no bytes.
type EmptyError uint32

func (e EmptyError) Error() string { return e.Unwrap().Error() }

func (EmptyError) Unwrap() error {
	return refusal("CANNOT", "An empty message cannot be copied to another server")
}

// Copy appends messages, with their flags and internal dates, to a mailbox of
// dst, which must have none selected. A refusal by either server is a
// wire.Status. After any error the mailbox is as it was, unless dst's connection
// ended before it could confirm or undo the copy.
func Copy(src *Source, uids wire.UIDSet, dst *backend.Conn, mailbox string) (Result, error) {
	if uids.Len() > 1 && !dst.Capabilities.Has("MULTIAPPEND") {
		removable, _, err := dst.MayRemove(mailbox)
		if err != nil {
			return Result{}, err
		}
		if !removable || !dst.Capabilities.Has("UIDPLUS") {
			return Result{}, errNoRollback
		}
	}
	result, err := CopySome(src, uids, dst, mailbox)
	if err == nil {
		return result, nil
	}
	if len(result.Sources) > 0 && dst.Failure() == nil && takeBack(result, dst, mailbox) != nil {
		return Result{}, errOrphanedCopies
	}
	return Result{}, err
}

func takeBack(copied Result, dst *backend.Conn, mailbox string) error {
	selection, err := dst.Select(mailbox, false)
	if err != nil {
		return err
	}
	return errors.Join((&Source{Conn: dst}).RemoveCopies(selection, copied), dst.Unselect())
}

// CopySome is Copy without the rollback, and so for any destination. Even with
// an error, its result holds the messages that dst has confirmed.
func CopySome(src *Source, uids wire.UIDSet, dst *backend.Conn, mailbox string) (Result, error) {
	return newAppender(dst, mailbox).copyAll(src, uids)
}

func (a *appender) copyAll(src *Source, uids wire.UIDSet) (Result, error) {
	for batch := range uids.Batches(batchSize) {
		if err := copyBatch(src, batch, a); err != nil {
			a.callOff()
			return a.result, err
		}
	}
	if a.batch != nil {
		if err := a.fillBelow(a.batch.Fill.Last + 1); err != nil {
			a.callOff()
			return a.result, err
		}
	}
	err := a.commit()
	return a.result, err
}

func (a *appender) describe(src *Source, uids wire.UIDSet) (map[uint32]Message, error) {
	if a.batch != nil {
		return a.batch.Messages, nil
	}
	return src.Describe(uids)
}

func copyBatch(src *Source, batch wire.UIDSet, a *appender) error {
	messages, err := a.describe(src, batch)
	if err != nil {
		return err
	}
	due := slices.Collect(batch.All())
	if slices.ContainsFunc(due, func(uid uint32) bool { return messages[uid].UID == 0 }) {
		return ErrGone
	}
	// admit starts the APPEND of the message whose body is next on the wire.
	admit := func(it *items, size int64) error {
		if it.UID == 0 && len(due) > 0 {
			it.UID = due[0] // readFetch checks this against what follows the body.
		}
		i := slices.Index(due, it.UID)
		switch {
		case i < 0:
			return ErrGone
		case size == 0:
			return EmptyError(it.UID) // It would cancel the APPEND (RFC 3502 6.3.11).
		}
		copy(due[1:], due[:i])
		due = due[1:]
		if err := a.fillBelow(it.UID); err != nil {
			return err
		}
		m := messages[it.UID]
		if a.alters != 0 && (len(m.Flags) > 0 || !m.hasOrdinaryDate() || a.alters&product.AnyMessage != 0) {
			a.suspects.attributes.Add(m.UID)
		}
		return a.begin(m, size)
	}
	err = src.fetch("UID FETCH "+batch.String()+" (UID BODY.PEEK[])", lacksBody, func(it *items, literal wire.Literal) error {
		if !it.body {
			return ErrGone
		}
		if err := admit(it, literal.Size); err != nil {
			src.skip(literal.Size)
			return err
		}
		if err := a.pour(src, it.UID, literal.Size); err != nil {
			return err
		}
		src.showProgress()
		return a.end()
	})
	if err == nil && len(due) > 0 {
		return ErrGone
	}
	return err
}

// CopyWithin is CopySome to a mailbox on the source's own server.
func CopyWithin(src *Source, uids wire.UIDSet, mailbox string) (Result, error) {
	var result Result
	for runs := range slices.Chunk(uids, batchSize) {
		status, err := src.Do(wire.Command("UID COPY "+runs.String(), mailbox))
		if err != nil {
			return result, err
		}
		if !status.OK() {
			return result, status
		}
		p := wire.NewParser([]byte(status.Args))
		validity, sources, copies := p.Number32(), p.Space().UIDSet(), p.Space().UIDSet()
		if status.Code != "COPYUID" || p.Err() != nil {
			validity, sources = 0, runs
		}
		result.add(sources, validity, copies)
	}
	return result, nil
}

// pour streams a body, and notes whether the destination may alter it.
func (a *appender) pour(src *Source, uid uint32, size int64) error {
	switch {
	case a.batch != nil:
		if err := src.pour(a.dst, size, a.batch); err != nil {
			return err
		}
		return a.batch.passed(uid)
	case a.alters == 0:
		return src.pour(a.dst, size, nil)
	}
	in := new(inspector)
	err := src.pour(a.dst, size, in)
	if in.quirks()&a.alters != 0 {
		a.suspects.bytes.Add(uid)
	}
	if in.hasNULMask && src.Product().Quirks().MasksNUL {
		a.suspects.nul.Add(uid)
	}
	return err
}
