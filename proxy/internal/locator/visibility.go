package locator

import (
	"cmp"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/routing"
)

// checkVisible refuses two kinds of name until the backend has listed them for this user.
//
// One kind is another user's. Each server has its own way to answer for a
// mailbox that is not there. That would disclose where the other user is routed,
// and so that there is such a user. The other kind is a misencoded name, which
// a lenient server may take for one that is routed elsewhere.
func (l *Locator) checkVisible(m *Mailbox, names *backend.Names) error {
	unknownOwner, misencoded := l.hasUnknownOwner(m.Name), namespace.IsMisencoded(m.BackendName)
	if !unknownOwner && !misencoded {
		return nil
	}
	if err := l.pool.RequireDrained(); err != nil {
		return err
	}
	c, err := l.pool.WithoutCommand(m.Connection)
	if err != nil {
		return err
	}
	there, _ := names.ToBackend(l.env.Table, m.Match, m.Name)
	scope := namespace.Scope{Root: there, Alone: true}
	if !misencoded {
		scope = namespace.Scope{Root: there.Root()} // Any mailbox shows that its owner exists.
		if m.Match.Route.Mount != "" {
			scope.Root, _ = names.ToBackend(l.env.Table, m.Match, m.Match.Root)
		}
	}
	rows, err := c.List(names.View(), []namespace.Scope{scope}, true, l.env.Limits().ListRows)
	if cluster.IsUnavailable(err) {
		return err
	}
	if text, ok := names.ToBackendText(l.env.Table, m.Match, m.Name); ok { // The listing may have shown how the backend encodes the owner.
		m.BackendName = names.View().EncodeText(text)
	}
	visible := slices.ContainsFunc(rows, func(row listing.Row) bool {
		if row.Name == there {
			return row.Selectable() || row.Subscription
		}
		return row.Selectable() && !scope.Alone && scope.Root.Contains(row.Name)
	})
	if !visible && !misencoded {
		if visible, err = hasRights(c, m.BackendName); err != nil {
			return err
		}
	}
	if !visible {
		return m.Intent.HiddenError()
	}
	l.RecordVisible(m.Name)
	return nil
}

// hasRights finds a mailbox that the user may use but not list (RFC 4314 section 4).
func hasRights(c *connpool.Connection, backendName string) (bool, error) {
	if !c.Capabilities.Has("ACL") {
		return false, nil
	}
	var rights string
	status, err := c.Do(wire.Command("MYRIGHTS", backendName), backend.Claim{Word: "MYRIGHTS", Read: func(p *wire.Parser) error {
		p.AString()
		rights = p.Space().AString()
		return nil
	}})
	return rights != "" || status.Code == "REFERRAL", err
}

// IsLockedOut reports whether an unknown owner's mailbox is only on backends that
// refuse the user's own credentials. That need never end, so to call it
// unavailable would disclose who lives there.
func (l *Locator) IsLockedOut(name namespace.Name, candidates []*routing.Backend) bool {
	return l.hasUnknownOwner(name) && !slices.ContainsFunc(candidates, func(b *routing.Backend) bool {
		return b.Address != "" && (l.env.User.UsesMaster(b) || !l.pool.Dialer().WasRefusedBy(b))
	})
}

// hasUnknownOwner reports whether a mailbox's owner has yet to be shown to the user.
func (l *Locator) hasUnknownOwner(name namespace.Name) bool {
	return l.env.Classify(name).Foreign && !l.knownOwners[name.Root()]
}

// RecordVisible records that a backend has shown the user a mailbox, and so its owner.
func (l *Locator) RecordVisible(name namespace.Name) {
	if l.env.Classify(name).Foreign {
		putBounded(&l.knownOwners, name.Root(), true)
	}
}

// MustReview reports whether a backend's answer about a mailbox cannot simply
// be passed on, and has to go through [Locator.Review].
func (l *Locator) MustReview(m *Mailbox, status wire.Status) bool {
	return status.Kind == "NO" && (status.Code == "REFERRAL" || m.redirect != nil || l.env.Classify(m.Name).Foreign)
}

// Review returns nil if a backend's answer about a mailbox may be passed on.
// Otherwise it returns [ErrRedirected], or the answer to give in its place.
func (l *Locator) Review(m *Mailbox, status wire.Status) error {
	switch {
	case !l.MustReview(m, status):
		return nil
	case status.Code == "REFERRAL":
		return l.follow(m, strings.Fields(status.Args))
	case m.redirect != nil:
		if err := l.reviewRedirected(m, status); err != nil || !l.env.Classify(m.Name).Foreign {
			return err
		}
	}
	// Each server words its refusals in its own way, which would disclose where
	// another user is routed, and so that there is such a user.
	if listed, err := l.isListed(m); err != nil || !listed {
		return cmp.Or(err, m.Intent.HiddenError())
	}
	return nil
}

// isListed reports whether a backend lists another user's mailbox for this
// user. For a command that may create the mailbox, its parent will do.
func (l *Locator) isListed(m *Mailbox) (bool, error) {
	names, err := l.pool.GetNames(m.Connection)
	if err = cmp.Or(l.pool.RequireDrained(), err); err != nil {
		return false, err
	}
	there, err := l.GetStoredName(m)
	if err != nil {
		return false, err
	}
	scopes := []namespace.Scope{{Root: there, Alone: true}}
	if parent, ok := there.Parent(); ok && m.Intent&access.Create != 0 {
		scopes = append(scopes, namespace.Scope{Root: parent, Alone: true})
	}
	rows, err := m.Connection.List(names.View(), scopes, false, l.env.Limits().ListRows)
	if cluster.IsUnavailable(err) {
		return false, err
	}
	return slices.ContainsFunc(rows, func(row listing.Row) bool {
		return row.Selectable() && (row.Name == scopes[0].Root || row.Name == scopes[len(scopes)-1].Root)
	}), nil
}

// mayEnter reports whether a login on b for another user's mailbox would disclose the password only to a backend that has mail for its owner.
func (l *Locator) mayEnter(b *routing.Backend) bool {
	inbox := l.env.User.Inbox()
	return l.env.MaySearch(b) || inbox.IsZero() || slices.Contains(access.ProxiedBackends(l.env.Table, inbox), b) ||
		slices.Contains(l.env.Cluster.ReachableBackends(l.env.Table, access.Reach{Domain: inbox.Domain(), Shared: true}), b)
}
