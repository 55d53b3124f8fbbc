package session

import (
	"sync/atomic"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/handover"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// A Mailbox is the selected mailbox as the client sees it. It maps the client's
// message numbers to the backend's, and opens and closes the mailbox.
type Mailbox struct {
	client    *netio.Conn
	account   *account.Account
	selection selection
	// withholding is set while an EXISTS is withheld from the client. Any goroutine may read it.
	withholding atomic.Bool
}

// A selection is what the session knows of the selected mailbox beyond what its account does.
type selection struct {
	// Selection is what the backend said of the mailbox when it was selected.
	backend.Selection
	// exists is the backend's number of messages, and withheld how many of the last the client has not been told of.
	exists, withheld int
	// expunged are the messages that only the client still counts.
	expunged handover.Expunged
	numbering
	// fetched is how many messages are no longer new to NOTIFY.
	fetched int

	noModSeq, hasSavedSearch bool
	// unrepeatable, if set, is why no other backend can take the selection over.
	unrepeatable string
	// leaving is set during a handover.
	leaving bool
	// closing is set while a SELECT replaces a mailbox on the same backend,
	// until that sends [CLOSED], which is then the client's too.
	closing bool
}

// Select selects a mailbox in place of any other, relays the untagged responses,
// and returns the backend's status. parameters start with a space. Unless the
// status is OK, nothing is selected afterwards (RFC 3501 6.3.1).
func (s *Session) Select(m *locator.Mailbox, readOnly bool, parameters []byte) (wire.Status, error) {
	status, err := s.Mailbox.selectOnBackend(m, readOnly, parameters)
	if err == nil && status.OK() {
		err = s.Notifier.configureSelected()
	}
	return status, err
}

// selectOnBackend is [Session.Select], without NOTIFY.
func (mb *Mailbox) selectOnBackend(m *locator.Mailbox, readOnly bool, parameters []byte) (wire.Status, error) {
	c := m.Connection
	// A backend without QRESYNC would not say where the old mailbox's responses end.
	replacing := c == mb.account.Selected().Connection && (c.Capabilities.Has("QRESYNC") || !mb.account.Enabled().Has(capability.Rev2|capability.QResync))
	if mb.sendVanished(); !replacing {
		mb.UnselectAndNotify()
	}
	verb := "SELECT"
	if readOnly = readOnly || m.ReadOnly; readOnly {
		verb = "EXAMINE"
	}
	mb.account.BeginSelect(c)
	mb.selection = selection{closing: replacing}
	status, err := c.Do(wire.SevenBit(append(wire.Command(verb, m.BackendName), parameters...)))
	switch {
	case err == nil && status.OK():
		mb.account.SetSelected(m, readOnly || status.Code == "READ-ONLY")
	case mb.selection.closing:
		mb.UnselectAndNotify() // After BAD, servers differ on what is selected.
	default:
		mb.account.ClearSelected()
	}
	mb.selection.closing, mb.selection.fetched = false, mb.selection.exists
	return status, err
}

// RecordSearch records what the RETURN options of a search leave behind on the backend.
func (mb *Mailbox) RecordSearch(saves, updates bool) {
	if mb.selection.hasSavedSearch = mb.selection.hasSavedSearch || saves; updates {
		mb.selection.unrepeatable = "the client is sent updates of a search (RFC 5267)"
	}
}

// sendVanished reports expunged messages to a QRESYNC client, since its next SELECT may not.
func (mb *Mailbox) sendVanished() {
	if mb.account.Enabled().Has(capability.QResync) {
		mb.sendExpunges()
	}
}

// recordStatus records what a response code of the selected backend reports of the mailbox.
func (sel *selection) recordStatus(status wire.Status) {
	if sel.noModSeq = sel.noModSeq || status.Code == "NOMODSEQ"; len(sel.expunged) == 0 {
		sel.Update(status)
	}
}

// Unselect unselects the mailbox. The session must be drained.
func (mb *Mailbox) Unselect() {
	mb.sendVanished()
	mb.account.Unselect()
}

// CloseMailbox expunges and unselects the mailbox, and returns the backend's status.
func (mb *Mailbox) CloseMailbox() (status wire.Status, err error) {
	c, err := mb.account.UseSelected()
	if err != nil {
		return status, err
	}
	mb.sendVanished()
	if status, err = c.Do([]byte("CLOSE")); err == nil && status.OK() {
		mb.account.ClearSelected()
	}
	return status, err
}

// UnselectAndNotify unselects the mailbox, if there is one, and sends OK [CLOSED].
func (mb *Mailbox) UnselectAndNotify() {
	if mb.account.Selected().Connection != nil {
		mb.Unselect()
		putUntagged(mb.client, account.StatusClosed)
	}
}

func (mb *Mailbox) isHeld() bool { return mb.account.Table().Held(mb.account.Selected().Name) }
