package session

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/notify"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
)

// A Notifier serves a session's NOTIFY request (RFC 5465).
type Notifier struct {
	client  *netio.Conn
	account *account.Account
	mailbox *Mailbox
	monitor *notify.Monitor // nil without a request
}

// SetRequest puts a request in place of any earlier one (RFC 5465). With nil, or
// after an error, there are no more notifications. The session must be drained.
func (n *Notifier) SetRequest(r *notify.Request) error {
	n.monitor.Close()
	if n.monitor = nil; r == nil {
		return n.configureSelected()
	}
	n.monitor, n.mailbox.selection.fetched = notify.NewMonitor(n.account, r, n.putEvent), n.mailbox.selection.exists
	err := n.monitor.Refresh()
	if err == nil && n.account.Selected().Connection != nil && !n.mailbox.isHeld() {
		// It implies a NOOP (RFC 5465 3.1).
		n.mailbox.sendExpunges()
		if err = n.configureSelected(); err == nil {
			_, err = n.account.Selected().Connection.Do([]byte("NOOP"))
		}
	}
	if err != nil && !wire.IsBye(err) {
		return cmp.Or(n.SetRequest(nil), err)
	}
	return err
}

func (n *Notifier) notifyRequest() *notify.Request {
	if n.monitor == nil {
		return nil
	}
	return n.monitor.Request
}

// configureSelected has the selected backend report by itself what the client has asked for, if it can.
func (n *Notifier) configureSelected() error {
	return n.notifyRequest().Configure(n.account.Selected().Connection)
}

func (n *Notifier) putEvent(e notify.Event) {
	view := n.account.View()
	text, encoded := view.Text(e.Name)
	switch {
	case !encoded:
	case e.Status != "":
		n.client.PutLine(append(appendMailbox(n.account, []byte("* STATUS "), view.EncodeText(text)), " "+e.Status...))
	default:
		line := wire.AppendString([]byte("* LIST ("+strings.Join(e.Attributes, " ")+") "), string(view.Delimiter(text)))
		line = appendMailbox(n.account, append(line, ' '), view.EncodeText(text))
		if old, renamed := view.Encode(e.OldName); renamed {
			line = append(appendMailbox(n.account, append(line, ` ("OLDNAME" (`...), old), "))"...)
		}
		n.client.PutLine(line)
	}
}

// hasPending reports whether sendNotifications has anything to do.
func (n *Notifier) hasPending() bool {
	return n.monitor != nil && (n.monitor.IsReady() || n.hasPendingFetch() || n.hasPendingExpunges() || !time.Now().Before(n.monitor.Due))
}

// hasPendingFetch reports whether the client has yet to get the items that it wants of each new message.
func (n *Notifier) hasPendingFetch() bool {
	sel := &n.mailbox.selection
	return n.monitor.Fetch != nil && n.account.Selected().Connection != nil && sel.fetched < sel.exists-sel.withheld && !n.mailbox.isHeld()
}

func (n *Notifier) hasPendingExpunges() bool {
	return len(n.mailbox.selection.expunged) > 0 && n.monitor.Selected != 0 && !n.monitor.Delayed
}

// sendNotifications runs between commands, and during IDLE.
func (s *Session) sendNotifications() error {
	err := s.Notifier.monitor.ReadEvents(s.watched())
	if s.Notifier.hasPendingExpunges() {
		s.Mailbox.sendExpunges()
	}
	if due := !time.Now().Before(s.Notifier.monitor.Due); err == nil && (due || s.Notifier.hasPendingFetch()) {
		err = s.whileNotIdle(func() error {
			if due {
				if err := s.Notifier.poll(); err != nil {
					return err
				}
			}
			return s.Notifier.fetchNewMessages()
		})
	}
	if errors.Is(err, notify.ErrOverflow) {
		s.Notify(wire.Status{Kind: "OK", Code: "NOTIFICATIONOVERFLOW", Text: "Notifications have stopped"})
		err = s.whileNotIdle(func() error { return s.Notifier.SetRequest(nil) })
	}
	if wire.IsBye(err) {
		return err
	}
	return s.checkConnections() // Any other failure is tried again at the next poll.
}

// whileNotIdle does work of the proxy's own, as if it were a command.
func (s *Session) whileNotIdle(work func() error) error {
	s.parker.Detach()
	defer s.account.Finish()
	s.command.request = sessionenv.Request{Began: time.Now(), OnSelected: true}
	if err := s.relocator.beginCommand(false); err != nil {
		return err
	}
	wasIdle := s.idler.active != nil
	err := s.idler.pause()
	if err == nil && wasIdle {
		err = s.Notifier.renewAfterIdle()
	}
	if err == nil {
		err = work()
	}
	if wasIdle && !wire.IsBye(err) {
		if lost := s.idler.resume(); lost != nil {
			return connpool.SelectedLost(lost)
		}
	}
	return err
}

// poll polls the mailboxes whose backends report nothing by themselves. It polls the selected
// one in any case, as Dovecot misses what happens there in the second after a command.
func (n *Notifier) poll() error {
	if err := n.monitor.Refresh(); wire.IsBye(err) || errors.Is(err, notify.ErrOverflow) {
		return err
	}
	c := n.account.Selected().Connection
	if c == nil || n.monitor.Selected == 0 || n.mailbox.isHeld() {
		return nil
	}
	command := "NOOP"
	if n.monitor.Delayed {
		command = "SEARCH NOT ALL" // No EXPUNGE may come with it (RFC 3501 7.4.1).
	}
	n.account.Connections.Use(c)
	_, err := c.Do([]byte(command), backend.Claim{Word: "SEARCH", Read: func(*wire.Parser) error { return nil }})
	return err
}

func (n *Notifier) fetchNewMessages() error {
	if n.monitor == nil || !n.hasPendingFetch() {
		return nil
	}
	sel := &n.mailbox.selection
	first, last := sel.fetched+1, sel.exists-sel.withheld
	sel.fetched = last
	n.account.Connections.Use(n.account.Selected().Connection)
	_, err := n.account.Selected().Connection.Do(fmt.Appendf(nil, "FETCH %d:%d %s", first, last, n.monitor.Fetch))
	return err
}

// renewAfterIdle repeats NOTIFY on the connection that ran IDLE, because the end of IDLE cancels it on Cyrus.
func (n *Notifier) renewAfterIdle() error {
	c := cmp.Or(n.account.Selected().Connection, n.account.Connections.Connected(n.account.Home()))
	if c == nil || c.Notifying == "" || c.Failure() != nil {
		return nil
	}
	c.Notifying = ""
	return n.notifyRequest().Configure(c)
}
