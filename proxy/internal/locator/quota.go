package locator

import (
	"strings"

	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/routing"
)

// ClientQuotaRoot returns the client's name for a backend's quota root. The
// home's roots keep their names. Any other is "backend:root", so that no two
// are the same.
func (l *Locator) ClientQuotaRoot(c *connpool.Connection, root string) string {
	if b, _ := l.ParseQuotaRoot(root); c.Backend().Name == l.env.Home && b == nil {
		return root
	}
	return c.Backend().Name + ":" + root
}

// ParseQuotaRoot reverses ClientQuotaRoot. The backend is nil for the home.
func (l *Locator) ParseQuotaRoot(clientName string) (b *routing.Backend, root string) {
	if prefix, root, ok := strings.Cut(clientName, ":"); ok && l.env.Table.Backend(prefix) != nil {
		return l.env.Table.Backend(prefix), root
	}
	return nil, clientName
}
