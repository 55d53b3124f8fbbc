package master

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A Session is a connection that is logged in for one user. It has one owner.
type Session struct {
	*backend.Conn
	// User is the login name, as the backend was given it.
	User   string
	Naming *backend.Dialect
	View   *namespace.View

	// isVirtual caches, by parent, the results of probeVirtual.
	isVirtual map[namespace.Name]bool
}

// ListSizeItems returns the STATUS items that measure a mailbox: MESSAGES, and SIZE if the server has it (RFC 8438).
func (s *Session) ListSizeItems() []string {
	if s.Capabilities.Has("STATUS=SIZE") {
		return []string{"MESSAGES", "SIZE"}
	}
	return []string{"MESSAGES"}
}

// IsBelowAny reports whether a mailbox lies in one of some subtrees.
func IsBelowAny(roots []namespace.Name, name namespace.Name) bool {
	return slices.ContainsFunc(roots, func(root namespace.Name) bool { return root.Contains(name) })
}
