package command

import (
	"bytes"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// search relays a SEARCH, and encodes out for an IMAP4rev1 backend what a newer
// client implies.
func search(s *session.Session, c *session.Command) error {
	p, a := &c.Args, s.Account()
	implied := ""
	if !readReturnOptions(s, p) && a.Enabled().Has(capability.Rev2) && a.Selected().Connection.Capabilities.Has("ESEARCH") {
		implied = "RETURN (ALL) " // RFC 9051 has only ESEARCH.
	}
	if err := p.Err(); err != nil {
		return err
	}
	start, criteria := c.Parsed(), p.Rest()
	if p.AcceptKeyword("CHARSET") {
		if err := checkCharset(p, a.Enabled()); err != nil {
			return err
		}
	} else if bytes.ContainsFunc(criteria, func(r rune) bool { return r >= utf8.RuneSelf }) && utf8.Valid(criteria) {
		// Some clients count on this once they have seen IMAP4rev2, without ENABLE.
		implied += "CHARSET UTF-8 "
	}
	return s.Relay(slices.Concat(start, []byte(implied), s.Mailbox.ToBackendCriteria(criteria)))
}

// readReturnOptions reads up to the argument after RETURN (RFC 4731), and reports whether it was there.
func readReturnOptions(s *session.Session, p *wire.Parser) bool {
	if !p.Space().AcceptKeyword("RETURN") {
		return false
	}
	p.Space().List(func() {
		option := p.Value()
		s.Mailbox.RecordSearch(wire.EqualFold(option, "SAVE"), wire.EqualFold(option, "UPDATE"))
	})
	p.Space()
	return true
}

// checkCharset reads a charset, and refuses one that contradicts UTF8=ACCEPT
// (RFC 6855 section 3, and its erratum 4029). IMAP4rev2 allows any.
func checkCharset(p *wire.Parser, enabled capability.Enabled) error {
	charset := strings.ToUpper(p.Space().AString())
	if enabled.Has(capability.UTF8) && !enabled.Has(capability.Rev2) && charset != "UTF-8" && charset != "US-ASCII" {
		p.Fail("after ENABLE UTF8=ACCEPT, the charset is UTF-8")
	}
	return p.Err()
}
