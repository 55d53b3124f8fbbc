package capability

import (
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/extension"
)

// Enabled is a set of the extensions that a client has turned on.
type Enabled uint8

// The extensions that change how a session behaves once they are on.
const (
	Condstore Enabled = 1 << iota
	QResync
	UTF8
	Rev2
	// Referrals is on once the client has shown that it knows them (RFC 2193).
	Referrals

	// OnBackends must be turned on in every backend. The proxy does the rest itself.
	OnBackends = Condstore | QResync
)

// Has reports whether any of the given extensions is on.
func (e Enabled) Has(extensions Enabled) bool { return e&extensions != 0 }

// EnabledBy returns what ENABLE turns on for a capability, given in upper case.
func EnabledBy(name string) Enabled {
	switch name {
	case "CONDSTORE":
		return Condstore
	case "QRESYNC":
		return QResync | Condstore
	case "UTF8=ACCEPT":
		return UTF8
	case "IMAP4REV2":
		return Rev2 | UTF8
	}
	return 0
}

// LacksModSeq reports whether a backend cannot resynchronize as the client
// expects. Its mailboxes are then shown as having no mod-sequences, which
// RFC 7162 3.1.2.2 allows of any, and the client falls back on the old way.
func (e Enabled) LacksModSeq(c *backend.Capabilities) bool {
	if e.Has(QResync) {
		return !c.Has("QRESYNC")
	}
	return e.Has(Condstore) && !extension.Supports(c, "CONDSTORE")
}
