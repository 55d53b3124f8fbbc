package session

import (
	"bytes"
	"errors"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// Relay sends text, which starts with the client's tag, to the selected
// mailbox's backend in place of the current command. The reply is relayed when it comes.
func (s *Session) Relay(text []byte) error {
	selected := s.account.Selected()
	if err := s.account.Mailboxes.Claim(selected.Name); err != nil {
		return err
	}
	if err := s.command.CheckNumbers(); err != nil {
		return err
	}
	s.account.EnableImpliedCondstore(s.command.Name(), s.command.text[s.command.argsAt:])
	return s.forward(selected.Connection, nil, text)
}

// Forward is Relay to any backend, for a command that names no mailbox.
func (s *Session) Forward(to *connpool.Connection, text []byte) error {
	return s.forward(to, nil, text)
}

// ForwardAbout is Relay for a command that names a mailbox. The backend's name
// for it is put between before and after.
func (s *Session) ForwardAbout(m *locator.Mailbox, before, after []byte) error {
	return s.forward(m.Connection, &mailboxCommand{*m, s.command.clone()}, append(wire.AppendAString(before, m.BackendName), after...))
}

func (s *Session) forward(to *connpool.Connection, about *mailboxCommand, text []byte) error {
	if s.command.checker.EightBit {
		text = wire.SevenBit(text)
	}
	if len(s.Mailbox.selection.expunged) > 0 && !s.command.spec.KeepsNumbers {
		if err := s.ReportExpunges(); err != nil {
			return err
		}
	}
	p := &s.pipeline
	if p.busy() && (p.pool.Pipelined != to || p.bytes+len(text) > backend.Window) {
		if err := s.Drain(); err != nil {
			return err
		}
	}
	s.account.Connections.Use(to)
	if !p.busy() {
		to.StartCommand(s.command.spec.name)
	}
	p.push(to, &s.command, len(text), about)
	if bytes.IndexByte(s.command.tag, ']') >= 0 {
		// RFC 3501 allows it in a tag, but some servers answer with an untagged BAD.
		alias := "alias." + to.NextTag()
		p.pending[len(p.pending)-1].alias, text = alias, append([]byte(alias), text[len(s.command.tag):]...)
	}
	if len(p.pending) == s.limits().Pipeline {
		s.account.Hit("pipeline")
	}
	return s.failPending(to.Send(text, s.awaitContinuation))
}

// awaitContinuation relays responses until the backend asks for a literal of the
// last command, or has answered everything.
func (s *Session) awaitContinuation() (asked bool, err error) {
	for c := s.account.Connections.Pipelined; s.pipeline.busy() && !asked && err == nil; {
		asked, err = s.relayResponse(c, true)
	}
	return asked, err
}

// Drain waits until every earlier command has been answered. A handler calls it
// before it sends a command of its own, or writes to the client.
func (s *Session) Drain() error {
	s.parker.Detach() // What follows may block.
	p := &s.pipeline
	for p.busy() {
		if _, err := s.relayResponse(p.pool.Pipelined, false); err != nil {
			if err := s.failPending(err); err != nil {
				return err
			}
		}
	}
	if len(p.toReview) > 0 {
		if err := s.reviewRefusals(); err != nil {
			return err
		}
	}
	return s.checkConnections()
}

// reviewRefusals makes each refused command the current one again, to answer it.
func (s *Session) reviewRefusals() error {
	current, refusals := s.command, s.pipeline.toReview
	defer func() { s.command = current }()
	s.pipeline.toReview = nil
	for _, r := range refusals {
		s.command = r.about.command
		err := s.ReplyAbout(&r.about.Mailbox, r.status)
		if errors.Is(err, locator.ErrRedirected) {
			err = s.dispatch()
		}
		if err = s.answer(err); err == nil {
			err = s.Drain()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// failPending answers the commands of a backend that has failed with err. It
// returns only an error that ends the session.
func (s *Session) failPending(err error) error {
	if err == nil || wire.IsBye(err) {
		return err
	}
	p := &s.pipeline
	for c := p.pool.Pipelined; p.busy() && c.Failure() != nil; p.remove(0) {
		if c != s.selected() && !s.client.Torn() {
			putStatus(s.client, p.pending[0].tag, cluster.StatusUnavailable)
		}
		s.count(p.pending[0].spec, p.pending[0].began, "NO")
	}
	if lost := s.checkConnections(); lost != nil || s.idler.active == nil || s.idler.active.connection.Failure() == nil {
		return lost
	}
	s.idler.active = nil
	return s.Reply(cluster.StatusUnavailable)
}

// ReportExpunges reports to the client the messages that a handover has found to be
// expunged. It is for a command that allows EXPUNGE, once that has no more need of the old numbers.
func (s *Session) ReportExpunges() error {
	if len(s.Mailbox.selection.expunged) == 0 {
		return nil
	}
	err := s.Drain()
	if s.command.renumbered = true; err == nil { // In case the command is run again.
		s.Mailbox.sendExpunges()
	}
	return err
}
