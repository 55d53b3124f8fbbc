package command

import (
	"cmp"

	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

func moveMessages(s *session.Session, c *session.Command) error {
	a := s.Account()
	r, err := readCopyRequest(c)
	if err != nil {
		return err
	}
	if a.Selected().ReadOnly {
		// Some servers would expunge all the same, even from a read-only replica.
		return wire.No("READ-ONLY", "The mailbox is read-only")
	}
	if err := r.locate(s, c); err != nil {
		return err
	}
	if from := a.Selected().Connection; r.to.Connection == from && from.Capabilities.Has("MOVE") {
		return s.ForwardAbout(&r.to, r.argument.before, nil)
	}
	done := wire.Status{Kind: "OK", Text: c.Name() + " completed"}
	err = r.withMessages(s, func(source *transfer.Source, uids wire.UIDSet) error {
		err := copyAndRemove(s, source, uids, &r.to)
		if source.HighestModSeq != "" && a.Enabled().Has(capability.QResync) && !a.Enabled().LacksModSeq(source.Capabilities) { // RFC 6851 4.4
			done.Code, done.Args = "HIGHESTMODSEQ", source.HighestModSeq
		}
		return err
	})
	if err != nil {
		return r.refuse(s, err)
	}
	return s.Reply(done)
}

// copyAndRemove removes whatever the destination confirms, so that after a
// refusal half-way each message is in just one of the mailboxes (RFC 6851 3.3).
func copyAndRemove(s *session.Session, source *transfer.Source, uids wire.UIDSet, to *locator.Mailbox) error {
	a := s.Account()
	if _, err := locator.CheckRemovable(source.Conn, a.Selected().BackendName); err != nil {
		return err
	}
	result, copyErr := a.Mailboxes.Copy(transfer.CopyExactly, source, uids, to)
	if moved := withCopyUID(wire.Status{Kind: "OK", Text: "Moved"}, result); moved.Code != "" {
		s.Notify(moved) // Before the expunges (RFC 6851 4.3).
	}
	return cmp.Or(source.Remove(result.Sources), copyErr)
}
