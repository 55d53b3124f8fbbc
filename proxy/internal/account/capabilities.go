package account

import (
	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/extension"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/routing"
)

// Capabilities returns what a user who has logged in is offered.
func (a *Account) Capabilities() extension.List { return extension.AfterLogin(a.env.Table, a.offer) }

// offerAtLogin returns what holds on every backend that the user may reach.
func (a *Account) offerAtLogin(home *connpool.Connection) extension.Offer {
	// Few users have a mailbox of another's on any one backend. If every such
	// backend counted, a single weak one would cost the whole domain.
	r := a.env.Subject().Reach()
	r.OtherUsers = r.OtherUsers && (a.env.Table.Settings().OtherUsersOn != nil || a.env.User.IsAdmin())
	var own []*routing.Backend
	if inbox := a.env.User.Inbox(); !inbox.IsZero() {
		own = access.ProxiedBackends(a.env.Table, inbox)
	}
	return a.env.Cluster.Capabilities().Offer(a.env.Table, a.env.User.Name(), a.env.Home, home.Capabilities, own, a.env.Cluster.ReachableBackends(a.env.Table, r))
}

// NarrowOffer takes back the extensions that the backend of a mailbox, which
// has just been selected, turns out to lack. It reports whether there were any.
func (a *Account) NarrowOffer(m *locator.Mailbox) bool {
	b, cache := m.Connection.Backend(), a.env.Cluster.Capabilities()
	if b.Name == a.env.Home {
		return false
	}
	narrower := a.offer.And(extension.OfferOf(cache.Of(b)))
	lost := narrower.LostSince(a.offer)
	if lost == nil {
		return false
	}
	if a.env.Classify(m.Name).Foreign {
		cache.RecordNarrowed(a.env.User.Name(), b.Name)
	}
	a.env.Log.Write(zap.InfoLevel, "a backend lacks extensions that were offered", zap.String("backend", b.Name), zap.Strings("extensions", lost))
	a.offer = narrower
	return true
}

// Enabled returns the extensions that the client has turned on.
func (a *Account) Enabled() capability.Enabled { return a.env.Enabled }

// Enable turns extensions on. Each backend follows when it is next used.
func (a *Account) Enable(extensions capability.Enabled) {
	if a.env.Enabled |= extensions; extensions.Has(capability.UTF8) {
		a.env.User.UseUTF8()
	}
}

// EnableImpliedCondstore turns CONDSTORE on if a command's arguments imply it, since
// the other backends must then follow.
func (a *Account) EnableImpliedCondstore(command string, args []byte) {
	if !a.env.Enabled.Has(capability.Condstore) && capability.ImpliesCondstore(command, args) {
		a.env.Enabled |= capability.Condstore
	}
}
