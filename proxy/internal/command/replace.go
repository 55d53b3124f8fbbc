package command

import (
	"bytes"
	"cmp"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// replace serves REPLACE (RFC 8508). Across backends it appends first, and expunges second.
func replace(s *session.Session, c *session.Command) error {
	a, byUID := s.Account(), strings.HasPrefix(c.Name(), "UID ")
	u, err := newUpload(s, c, func(p *wire.Parser) { p.Space().SequenceSet() })
	if err != nil {
		return err
	}
	before := wire.NewParser(u.leading)
	message := before.Space().SequenceSet()
	if strings.ContainsAny(string(message), ":,$") {
		return wire.Bad("REPLACE takes one message")
	} else if a.Selected().ReadOnly {
		return wire.No("READ-ONLY", "The mailbox is read-only")
	}
	from, err := a.UseSelected()
	if err == nil {
		err = u.locate(access.Write)
	}
	if err = cmp.Or(err, c.CheckNumbers()); err != nil {
		return err
	}
	if !byUID {
		var expunged bool
		if message, expunged = s.Mailbox.ToBackendSet(message); expunged {
			return transfer.ErrGone
		}
		message, _, _ = bytes.Cut(message, []byte(":"))
	}
	if u.to.Connection == from && from.Capabilities.Has("REPLACE") {
		return u.finish(c.Name() + " " + string(message))
	}
	return replaceAcross(u, &transfer.Source{Conn: from.Conn}, string(message), byUID)
}

func replaceAcross(u *upload, source *transfer.Source, message string, byUID bool) error {
	s := u.session
	if !s.Mailbox.HasUnreportedExpunges() { // Otherwise these responses would have the backend's numbers.
		source.News = s.Output().PutLine
	}
	uids, err := source.Resolve(message, byUID)
	if err != nil {
		return err
	} else if len(uids) == 0 {
		return wire.No("", "There is no such message")
	}
	if _, err := locator.CheckRemovable(source.Conn, u.account.Selected().BackendName); err != nil {
		return err
	}
	if err := u.send("APPEND"); err != nil {
		return err
	} else if !u.status.OK() {
		return s.ReplyAbout(&u.to, u.status)
	}
	if err := u.account.Env().AwaitStandby(u.to.Name, false); err != nil {
		return err
	}
	if u.status.Code == "APPENDUID" { // Before the expunge (RFC 8508 4.3).
		s.Notify(wire.Status{Kind: "OK", Code: u.status.Code, Args: u.status.Args, Text: "The new message is stored"})
	}
	if err := source.Remove(uids); err != nil {
		return err
	}
	return s.OK()
}
