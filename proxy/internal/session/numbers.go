package session

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/handover"
)

// A client numbers the selected mailbox's messages as its backend does, with two
// exceptions. It is not told of mail that arrives while a move holds the mailbox,
// since that may get another UID. And after a handover it counts the messages
// that were expunged, until a command allows an EXPUNGE (RFC 3501 7.4.1).

// numbersAgree reports whether a FETCH response can pass as it is.
func (mb *Mailbox) numbersAgree() bool {
	return mb.selection.withheld == 0 && len(mb.selection.expunged) == 0 && !mb.needsUIDs()
}

// clientCount returns how many messages the client knows of.
func (sel *selection) clientCount() int { return sel.exists - sel.withheld + len(sel.expunged) }

// relayNumbered passes on a response of the selected mailbox that starts with a number.
func (mb *Mailbox) relayNumbered(c *connpool.Connection, head wire.Head) error {
	sel := &mb.selection
	number, _ := strconv.Atoi(string(head.Number))
	unknown := number > sel.exists-sel.withheld && sel.withheld > 0
	switch {
	case head.Is("EXISTS"):
		sel.withheld, sel.exists = max(0, sel.withheld+number-sel.exists), number
		if !sel.leaving && !mb.account.SelectedIsLeaving() {
			mb.sendExists()
		}
		mb.withholding.Store(sel.withheld > 0)
		return c.Relay(nil)
	case head.Is("RECENT"):
		unknown = sel.withheld > 0 || mb.account.Enabled().Has(capability.Rev2)
	case head.Is("EXPUNGE"):
		mb.sendExpunges()
		if sel.exists--; unknown {
			sel.withheld--
		}
		if number <= sel.fetched {
			sel.fetched--
		}
		if 0 < number && number <= sel.uids.len() {
			sel.uids.remove(number - 1)
		}
	case head.Is("FETCH") && !unknown && (len(sel.expunged) > 0 || mb.needsUIDs()):
		return mb.rewriteFetch(c, number)
	}
	if unknown {
		return c.Relay(nil)
	}
	return c.Relay(mb.client)
}

func (mb *Mailbox) rewriteFetch(c *connpool.Connection, number int) error {
	line, err := c.ReadLine(nil, mb.account.Limits().HeldResponse)
	if err == nil && mb.needsUIDs() {
		line = mb.selection.withUID(line, number)
	}
	if err == nil && line != nil {
		_, rest, _ := bytes.Cut(line[len("* "):], []byte(" "))
		line = slices.Concat(strconv.AppendInt([]byte("* "), int64(mb.selection.expunged.ToClient(number)), 10), []byte(" "), rest)
		err = c.CopyDataAfter(line, mb.client, int64(mb.account.Limits().ResponseLine))
	}
	if err != nil {
		return c.Fail(err)
	}
	return nil
}

func (mb *Mailbox) relayVanished(c *connpool.Connection) error {
	line, err := c.Hold(nil)
	if err != nil {
		return err
	}
	if n := handover.CountVanished(line); n > 0 {
		if mb.selection.withheld > 0 { // It may name a message that the client has not been told of.
			mb.sendExists()
			mb.selection.unrepeatable = "mail came and went on the old backend during the move"
		}
		mb.sendExpunges()
		mb.selection.exists, mb.selection.fetched = mb.selection.exists-n, max(0, mb.selection.fetched-n) // At worst a message is fetched twice.
	}
	mb.client.PutLine(line)
	return nil
}

func (mb *Mailbox) sendExists() {
	mb.selection.withheld = 0
	var line [32]byte
	mb.client.Put(append(strconv.AppendInt(append(line[:0], "* "...), int64(mb.selection.clientCount()), 10), " EXISTS\r\n"...))
}

// releaseWithheld reports the mail that arrived during a hold, if the mailbox has stayed.
func (mb *Mailbox) releaseWithheld() {
	if !mb.withholding.Load() || mb.account.SelectedIsLeaving() {
		return
	}
	if mb.withholding.Store(false); mb.selection.withheld > 0 && mb.account.Selected().Connection != nil {
		mb.sendExists()
	}
}

// sendExpunges makes the client's numbers the backend's. The protocol must allow that now.
func (mb *Mailbox) sendExpunges() {
	if len(mb.selection.expunged) > 0 && mb.account.Selected().Connection != nil {
		mb.client.Put(mb.selection.expunged.Responses(mb.account.Enabled().Has(capability.QResync)))
	}
	mb.selection.expunged = nil
}

// HasUnreportedExpunges reports whether the client counts messages that its backend does not.
func (mb *Mailbox) HasUnreportedExpunges() bool { return len(mb.selection.expunged) > 0 }

// ToBackendSet returns a client's set of message numbers as the selected backend
// counts them. It leaves out the messages that were expunged, and reports whether there were any.
func (mb *Mailbox) ToBackendSet(set []byte) (translated []byte, hadExpunged bool) {
	if len(mb.selection.expunged) == 0 {
		return set, false
	}
	return mb.selection.expunged.ToBackend(set, mb.selection.clientCount())
}

// ToBackendCriteria is ToBackendSet for search keys.
func (mb *Mailbox) ToBackendCriteria(criteria []byte) []byte {
	if len(mb.selection.expunged) == 0 {
		return criteria
	}
	return mb.selection.expunged.CriteriaToBackend(criteria, mb.selection.clientCount())
}

// relayResult passes on the result of a search, with the client's numbers.
func (mb *Mailbox) relayResult(c *connpool.Connection, head wire.Head) error {
	extended := head.Is("ESEARCH")
	held, err := c.Hold(nil)
	if err == nil {
		mb.client.PutLine(mb.selection.expunged.ResultToClient(held, extended))
	}
	return err
}

// renumberStatus completes a FETCH, STORE or SEARCH while expunges are still to be reported.
func (mb *Mailbox) renumberStatus(status wire.Status) wire.Status {
	sel := &mb.selection
	if status.Code == "MODIFIED" {
		status.Args = string(sel.expunged.SetToClient([]byte(status.Args)))
	} else if status.OK() && (status.Code == "" || status.Code == "HIGHESTMODSEQ") && mb.account.Enabled().Has(capability.QResync) && sel.HighestModSeq != 0 {
		// The client must not resynchronize from beyond them (RFC 7162 section 6).
		status.Code, status.Args = "HIGHESTMODSEQ", strconv.FormatInt(sel.HighestModSeq, 10)
	}
	return status
}
