package locator

import (
	"slices"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// ShareKind returns the kind of share that a mailbox of owner is. It is zero for the user's own.
func ShareKind(owner access.Owner) shares.Finding {
	switch owner {
	case access.Shared:
		return shares.Shared
	case access.OtherUser:
		return shares.OtherUsers
	default:
		return 0
	}
}

// RecordReached records that the user has found a mailbox on a backend by naming
// it. If it is not the user's own, the next LIST looks there.
func (l *Locator) RecordReached(b *routing.Backend, name namespace.Name) {
	if kind := ShareKind(l.env.Classify(name).Owner); kind != 0 && b.Name != l.env.Home {
		l.env.Cluster.Shares().Doubt(l.env.User.Login(), b.Name, kind)
	}
}

// PublishGrants notifies every proxy that rights to a mailbox have been given, so that
// it is in each grantee's next LIST.
func (l *Locator) PublishGrants(m *Mailbox, grantees ...string) {
	if len(grantees) == 0 {
		return
	}
	backends := m.Match.Route.Spec.Names()
	if pair := m.Match.Route.Pair; pair != nil {
		backends = append(slices.Clone(backends), pair.Standby.Name)
	}
	if err := l.env.Cluster.Shares().Grant(l.env.Context, backends, grantees); err != nil {
		l.env.Log.Warn("cannot add to the directory of shares; other proxies will list this one after share_recheck, or on an audited backend after the next audit", zap.Error(err))
	}
}

// WriteACL is [transfer.WriteACL] for a mailbox that has been opened. It leaves the owner's entry.
func (l *Locator) WriteACL(m *Mailbox, acl transfer.ACL) (whole bool, err error) {
	owner := m.Name.Owner()
	whole, err = transfer.WriteACL(m.Connection.Conn, m.BackendName, acl, owner, owner+"@"+l.env.Table.Settings().Login.DefaultDomain)
	l.PublishGrants(m, backend.GranteesIn(m.Connection.Product(), acl, owner)...)
	return whole, err
}
