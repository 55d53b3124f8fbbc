package locator

import (
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// TranslateStatus takes out of a backend's status what holds only on that
// backend. m is the mailbox that it is about, or nil.
func TranslateStatus(m *Mailbox, status wire.Status) wire.Status {
	switch status.Code {
	case "CAPABILITY", "NEWNAME", "REFERRAL":
		status.Code, status.Args = "", ""
	case "":
		status.Code = product.ImpliedCode(status)
	}
	if m == nil || status.OK() || m.BackendName == m.ClientName {
		return status
	}
	for _, quote := range []string{"", `'`, `"`} {
		if before, after, ok := strings.Cut(status.Text+" ", " "+quote+m.BackendName+quote+" "); ok {
			status.Text = strings.TrimSpace(before + " " + quote + m.ClientName + quote + " " + after)
		}
	}
	return status
}
