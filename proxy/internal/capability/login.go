package capability

import (
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/extension"
	"github.com/imapproxy/imapproxy/routing"
)

// BeforeLogin returns the list of a client that has not logged in. table may be nil.
func (c *Cache) BeforeLogin(table *routing.Table, mayStartTLS, mayLogIn bool) extension.List {
	// IDLE is here for the clients that read no later list.
	list := "IMAP4rev1 LITERAL+ SASL-IR ID ENABLE IDLE NAMESPACE UNSELECT MAILBOX-REFERRALS LOGIN-REFERRALS"
	if mayStartTLS {
		list += " STARTTLS"
	}
	if !mayLogIn {
		return extension.WithoutDisabled(table, list+" LOGINDISABLED")
	}
	if list += " AUTH=PLAIN AUTH=LOGIN"; table == nil {
		return extension.List(list)
	}
	if table.Settings().Login.Anonymous {
		list += " AUTH=" + backend.Anonymous
	}
	return extension.WithoutDisabled(table, list+c.tokenMechanisms(table))
}
