package rename

import (
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// check refuses, before anything is copied, a plan that is too large or that
// the user lacks the rights to finish.
func (r *Renamer) check(plan []*step) error {
	messages, bytes := int64(r.account.Limits().RenameMessages), r.account.Limits().RenameBytes
	for _, s := range plan {
		if err := r.openStep(s); err != nil {
			return err
		}
		if !s.exists {
			continue
		}
		count, size, err := r.measure(&s.from, messages)
		if product.IsNonexistent(err) {
			s.exists = false
			continue
		}
		if err != nil {
			return err
		}
		if messages -= count; messages < 0 {
			return r.tooMuch("rename_messages")
		}
		if bytes -= size; bytes < 0 {
			return r.tooMuch("rename_bytes")
		}
		deletable, err := locator.CheckRemovable(s.from.Connection.Conn, s.from.BackendName)
		if err != nil {
			return err
		}
		if !deletable && !s.from.Name.IsRoot() {
			return access.ErrNoPerm
		}
		if _, _, err := r.loadACL(s); err != nil {
			return err
		}
	}
	return nil
}

func (r *Renamer) tooMuch(limit string) error {
	r.account.Hit(limit)
	return wire.No("LIMIT", "That is too much mail to rename across servers; move the messages instead")
}

// measure returns a mailbox's messages and bytes. It does not work to find out
// the size of more than maxCount messages.
func (r *Renamer) measure(m *locator.Mailbox, maxCount int64) (count, size int64, err error) {
	c := m.Connection
	if c.Capabilities.Has("STATUS=SIZE") {
		status, err := c.Status(m.BackendName, "MESSAGES", "SIZE")
		return status["MESSAGES"], status["SIZE"], err
	}
	status, err := c.Status(m.BackendName, "MESSAGES")
	if count = status["MESSAGES"]; err != nil || count == 0 || count > maxCount {
		return count, 0, err
	}
	err = r.withSource(c, m.BackendName, true, func(source *transfer.Source, _ backend.Selection) (err error) {
		size, err = source.Size()
		return err
	})
	return count, size, err
}
