package audit

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A Grant is one entry in the ACL of a mailbox.
type Grant struct {
	Backend string
	// Login is the name of a user who can administer Mailbox, or empty for an administrator. Encoded is its name for that user, in wire form.
	Login, Encoded string
	Mailbox        namespace.Name
	Identifier     string
}

// FindGrants returns the entries for a normalised user in the ACLs of other users' and shared mailboxes, and what was searched.
func (a *Audit) FindGrants(ctx context.Context, user string) (grants []Grant, searched []*Backend) {
	if slices.Contains([]string{product.Owner, "anyone", "anonymous", "authenticated"}, user) {
		return nil, nil // As an identifier, it does not denote that user.
	}
	var mu sync.Mutex
	a.ReadACLs = true
	storage := StorageOf(a.Table)
	searched = a.visit(ctx, func(b *Backend, done func()) {
		a.look(ctx, b, &Inspector{Pick: func(*Place) bool { return false }, OnGrant: func(g Grant) {
			if g.Mailbox.Owner() != user && a.normalize(strings.TrimPrefix(g.Identifier, "-")) == user {
				mu.Lock()
				defer mu.Unlock()
				grants = append(grants, g)
			}
		}}, storage, done)
	})
	slices.SortFunc(grants, func(x, y Grant) int {
		return strings.Compare(x.Backend+" "+x.Mailbox.Key(), y.Backend+" "+y.Mailbox.Key())
	})
	return grants, searched
}
