package locator

import (
	"github.com/imapproxy/imapproxy/proxy/internal/access"
)

// admit precedes the use of a mailbox that may have a standby.
func (l *Locator) admit(m *Mailbox) error {
	if m.Match.Route.Pair == nil {
		return nil
	}
	isWrite, isStore := m.Intent&access.Write != 0, m.Intent&access.Write != 0 && l.env.Request.StoresMessages
	if isWrite {
		l.env.RecordChange(m.Name, !isStore || m.Intent&access.Create != 0)
	}
	if !l.env.Cluster.Standbys().NeedsAdmission(l.env.Table, m.Name, isStore) {
		return nil
	} else if err := l.pool.RequireDrained(); err != nil {
		return err
	}
	return l.env.Admit(m.Name, isStore)
}
