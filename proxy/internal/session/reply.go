package session

import (
	"errors"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// answer is the one place where errors become replies. It returns only an error
// that ends the session.
func (s *Session) answer(err error) error {
	if err == nil || wire.IsBye(err) {
		return err
	}
	if _, ok := errors.AsType[*backend.Error](err); ok {
		return s.Reply(cluster.StatusUnavailable)
	}
	if status, ok := errors.AsType[wire.Status](err); ok {
		return s.Reply(status)
	}
	if problem, ok := errors.AsType[wire.SyntaxError](err); ok {
		return s.Reply(wire.Status{Kind: "BAD", Text: sentence(problem)})
	}
	return err
}

func sentence(err error) string {
	text := err.Error()
	return strings.ToUpper(text[:1]) + text[1:]
}

// OK answers the current command with OK.
func (s *Session) OK() error {
	return s.Reply(wire.Status{Kind: "OK", Text: s.command.Name() + " completed"})
}

// OKWith answers the current command with one untagged response, and OK.
func (s *Session) OKWith(line []byte) error {
	if err := s.Drain(); err != nil {
		return err
	}
	s.client.PutLine(line)
	return s.OK()
}

// Reply answers the current command, after those before it.
func (s *Session) Reply(status wire.Status) error {
	if err := s.Drain(); err != nil {
		return err
	}
	if s.command.tag == nil {
		s.Notify(status)
	} else {
		putStatus(s.client, s.command.tag, status)
	}
	s.count(s.command.spec, s.command.request.Began, status.Kind)
	if s.badCommands > s.limits().BadCommands {
		s.account.Hit("bad_commands")
		return wire.Bye("CLIENTBUG", "Too many malformed commands")
	}
	return nil
}

// ReplyAbout answers the current command with a backend's status about a
// mailbox, or with what must be said in its place. The session must be drained.
func (s *Session) ReplyAbout(m *locator.Mailbox, status wire.Status) error {
	if err := s.account.Mailboxes.Review(m, status); err != nil {
		return err
	}
	return s.Reply(locator.TranslateStatus(m, s.acknowledge(s.command.spec, m, status)))
}

// Output returns where a handler writes untagged responses, once the session is drained.
func (s *Session) Output() *netio.Conn { return s.client }

// Notify sends an untagged status.
func (s *Session) Notify(status wire.Status) { putUntagged(s.client, status) }

func putStatus(client *netio.Conn, tag []byte, status wire.Status) {
	var line [512]byte
	client.PutLine(status.Append(append(append(line[:0], tag...), ' ')))
}

// AppendMailbox appends a mailbox's name, quoted as this client can read it.
func (s *Session) AppendMailbox(line []byte, clientName string) []byte {
	return appendMailbox(s.account, line, clientName)
}

// ShowProgress keeps a client from timing out on a long copy, which it would
// then repeat, leaving duplicates. It may be called as often as is convenient.
func (s *Session) ShowProgress() {
	c := &s.command
	if elapsed := time.Since(c.request.Began); elapsed-c.progressShown >= s.limits().ProgressInterval {
		c.progressShown = elapsed
		s.Notify(wire.Status{Kind: "OK", Text: "Still working"})
		_ = s.client.Flush() // If the client has gone, the copy is finished all the same.
	}
}

func putUntagged(client *netio.Conn, status wire.Status) { putStatus(client, []byte("*"), status) }

func appendMailbox(a *account.Account, line []byte, clientName string) []byte {
	return wire.AppendMailbox(line, clientName, a.Enabled().Has(capability.UTF8))
}
