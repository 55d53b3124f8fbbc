package session

import (
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// An idler runs IDLE on a backend. It can pause it while the client's IDLE continues.
type idler struct {
	account *account.Account
	mailbox *Mailbox
	active  *idling // nil outside IDLE
}

// idling is an IDLE that a backend has accepted. The session's command stays
// that IDLE until it ends.
type idling struct {
	connection *connpool.Connection
	tag        string
}

// start sends IDLE on the selected connection, or else on the home's. It sets
// active, unless the backend answers at once.
func (i *idler) start() (refusal wire.Status, err error) {
	c := i.account.Selected().Connection
	if c == nil {
		if c, err = i.account.Connections.ConnectHome(); err != nil {
			return refusal, err
		}
	}
	sent := c.NextTag()
	c.PutString(sent + " IDLE\r\n")
	tag, status, err := c.Next()
	switch {
	case err != nil || tag == sent:
		return status, err
	case tag != "+":
		return status, c.Fail(connpool.ErrUnexpectedResponse)
	}
	i.active, c.Unfinished = &idling{c, sent}, true
	return refusal, nil
}

// stop ends the backend's IDLE, and returns its status.
func (i *idler) stop() (wire.Status, error) {
	c, sent := i.active.connection, i.active.tag
	i.active, c.Unfinished, c.ReadTimeout = nil, false, i.account.Limits().BackendTimeout
	c.PutString("DONE\r\n")
	tag, status, err := c.Next()
	if err == nil && tag != sent {
		err = c.Fail(connpool.ErrUnexpectedResponse)
	}
	return status, err
}

// pause ends the backend's IDLE, while the client's goes on.
func (i *idler) pause() error {
	if i.active == nil {
		return nil
	}
	c := i.active.connection
	if _, err := i.stop(); err != nil && c == i.account.Selected().Connection {
		return err
	}
	return nil // With nothing selected, the old home may well be dead.
}

// resume restarts the backend's IDLE after pause.
func (i *idler) resume() error {
	refusal, err := i.start()
	if err == nil && i.active == nil {
		return refusal
	}
	i.mailbox.sendExpunges()
	return err
}

// Idle starts IDLE on a backend (RFC 2177). The session relays what that
// backend sends until the client sends DONE, and then answers the command.
func (s *Session) Idle() error {
	if s.selected() != nil {
		if _, err := s.account.UseSelected(); err != nil {
			return err
		}
	}
	refusal, err := s.idler.start()
	if err != nil {
		return err
	} else if s.idler.active == nil {
		return s.Reply(locator.TranslateStatus(nil, refusal))
	}
	s.client.PutString("+ idling\r\n")
	s.Mailbox.sendExpunges()
	return nil
}

// endIdle reads the client's DONE. No other line ever reaches the backend.
func (s *Session) endIdle() error {
	start := len(s.command.text)
	if err := s.Input.readLine(); wire.IsBye(err) {
		return err
	}
	done := wire.EqualFold(s.command.text[start:], "DONE") && !s.command.unread.Present()
	status, err := s.idler.stop()
	if err == nil {
		err = s.Notifier.renewAfterIdle()
	}
	switch {
	case err != nil:
	case !done:
		err = wire.Bad("Expected DONE")
	default:
		err = s.Reply(locator.TranslateStatus(nil, status))
	}
	if err = s.answer(err); err != nil {
		return err
	}
	return s.Input.skipUnread()
}

// idleEndedByBackend passes on a backend's own end of an IDLE.
func (s *Session) idleEndedByBackend(head wire.Head) error {
	c := s.idler.active.connection
	_, status, err := c.ReadStatus(head)
	if err != nil {
		return err
	}
	s.idler.active, c.Unfinished, c.ReadTimeout = nil, false, s.limits().BackendTimeout
	if err := s.Notifier.renewAfterIdle(); err != nil {
		return err
	}
	return s.Reply(locator.TranslateStatus(nil, status))
}
