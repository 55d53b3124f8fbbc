package command

import (
	"bytes"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// selectMailbox serves SELECT and EXAMINE.
func selectMailbox(s *session.Session, c *session.Command) error {
	p := &c.Args
	clientName := p.Space().AString()
	parameters := p.Rest()
	if p.Accept(' ') {
		p.List(func() { p.Value() })
	}
	if err := p.End(); err != nil {
		return err
	}
	return selectByName(s, clientName, c.Name() == "EXAMINE", parameters)
}

func selectByName(s *session.Session, clientName string, readOnly bool, parameters []byte) error {
	if err := s.Drain(); err != nil {
		return err
	}
	a := s.Account()
	a.EnableImpliedCondstore("SELECT", parameters)
	m, err := a.Mailboxes.Locate(clientName, access.Referable)
	if err != nil {
		// Even a SELECT that fails leaves the old mailbox (RFC 3501 6.3.1). That
		// comes before any wait for a move, which may end in NO.
		if !wire.IsBye(err) {
			s.Mailbox.UnselectAndNotify()
		}
		return err
	}
	noModSeq := a.Enabled().LacksModSeq(m.Connection.Capabilities)
	if noModSeq {
		parameters = withoutModSeq(parameters)
	}
	status, err := s.Select(&m, readOnly, parameters)
	if err == nil && status.OK() {
		err = completeSelect(s, &m, noModSeq)
	}
	if err != nil {
		return err
	}
	return s.ReplyAbout(&m, status)
}

// completeSelect sends the responses that the client expects and the backend has not sent.
func completeSelect(s *session.Session, m *locator.Mailbox, noModSeq bool) error {
	a := s.Account()
	if noModSeq {
		s.Notify(wire.Status{Kind: "OK", Code: "NOMODSEQ", Text: "This mailbox has no mod-sequences"})
	}
	if a.NarrowOffer(m) {
		s.Output().PutString("* CAPABILITY " + string(s.Capabilities()) + "\r\n")
	}
	if a.Enabled().Has(capability.Rev2) { // RFC 9051 6.3.2
		text, _ := a.View().Text(m.Name)
		s.Output().PutLine(appendListLine(nil, s, "LIST", nil, a.View().Delimiter(text), text))
	}
	return s.Mailbox.LoadUIDs()
}

// withoutModSeq takes CONDSTORE and QRESYNC out of the parameters of a SELECT.
func withoutModSeq(parameters []byte) []byte {
	var kept [][]byte
	p := wire.NewParser(parameters)
	p.Space().List(func() {
		if p.AcceptKeyword("QRESYNC") {
			p.Space().Value()
		} else if !p.AcceptKeyword("CONDSTORE") {
			kept = append(kept, p.Value())
		}
	})
	if len(kept) == 0 {
		return nil
	}
	return slices.Concat([]byte(" ("), bytes.Join(kept, []byte(" ")), []byte(")"))
}
