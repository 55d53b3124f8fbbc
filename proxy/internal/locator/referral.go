package locator

import (
	"cmp"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/routing"
)

// referredBackends returns the backends that a command is referred to, in order
// of preference, or nil if it is relayed.
func (l *Locator) referredBackends(m *Mailbox) []*routing.Backend {
	if m.IsReferred() {
		return m.Match.Route.Candidates(m.Name)
	}
	if m.Decision.Referral == access.OptionalReferral {
		// Alpine reads only the first URL.
		if b := l.Candidates(m.Match, m.Name, m.Intent)[0]; l.env.Subject().CanBeReferredTo(b) && !l.env.Client.IsOwnAddress(b.Public) {
			return []*routing.Backend{b}
		}
	}
	return nil
}

// refer returns the referral that answers a command, if one does (RFC 2193).
func (l *Locator) refer(m *Mailbox) error {
	backends := l.referredBackends(m)
	if backends == nil {
		return nil
	}
	urls, err := l.referralURLs(m, backends)
	if err != nil {
		return err
	}
	return l.referral(backends[0], urls)
}

// ReferRename returns the answer to a RENAME with a name that is only referred:
// pairs of URLs, the old name and the new (RFC 2193 4.3).
func (l *Locator) ReferRename(from, to *Mailbox) error {
	var (
		urls  [2][]string
		first *routing.Backend
	)
	for i, m := range []*Mailbox{from, to} {
		backends := l.referredBackends(m)
		if backends == nil {
			backends = l.Candidates(m.Match, m.Name, access.Write)[:1]
		} else if first == nil {
			first = backends[0]
		}
		var err error
		if urls[i], err = l.referralURLs(m, backends); err != nil {
			return err
		}
	}
	var pairs []string
	for i := range max(len(urls[0]), len(urls[1])) {
		pairs = append(pairs, urls[0][min(i, len(urls[0])-1)], urls[1][min(i, len(urls[1])-1)])
	}
	return l.referral(first, pairs)
}

func (l *Locator) referral(first *routing.Backend, urls []string) error {
	l.env.Cluster.Metrics().Referrals.WithLabelValues(first.Name).Inc()
	return wire.Status{Kind: "NO", Code: "REFERRAL", Args: strings.Join(urls, " "), Text: "The mailbox is on another server"}
}

// referralURLs returns a mailbox's URL on each backend that a client can be sent to.
func (l *Locator) referralURLs(m *Mailbox, backends []*routing.Backend) ([]string, error) {
	if l.env.Classify(m.Name).Foreign {
		// The URL would show that the other user exists.
		seen := *m
		seen.Intent &^= access.Write
		if !slices.ContainsFunc(backends, func(b *routing.Backend) bool { return b.Address != "" }) {
			return nil, m.Intent.HiddenError()
		}
		if err := l.Open(&seen); err != nil {
			return nil, err
		}
		if listed, err := l.isListed(&seen); err != nil || !listed {
			return nil, cmp.Or(err, m.Intent.HiddenError())
		}
	}
	var urls []string
	failure := wire.No("CANNOT", "The mailbox is on a server that you cannot be referred to")
	for _, b := range backends {
		if b.Public == "" || l.env.Client.IsOwnAddress(b.Public) {
			continue
		}
		names, err := l.namesForReferral(b)
		if isInterruption(err) {
			return nil, err
		}
		if err != nil {
			failure = err
		} else if text, ok := names.ToBackendText(l.env.Table, m.Match, m.Name); ok {
			url := imapurl.URL{Host: b.Public, Mailbox: text}
			if !l.env.User.Inbox().IsZero() {
				url.User, url.Auth = l.env.User.Name(), imapurl.AnyAuth
			}
			urls = append(urls, url.String())
		}
	}
	if urls == nil {
		return nil, failure
	}
	return urls, nil
}

// namesForReferral logs in to b unless its entry states its layout, since namespaces may
// differ for each user (RFC 2342 section 2). A foreign server that states nothing is taken to name them as the proxy does.
func (l *Locator) namesForReferral(b *routing.Backend) (*backend.Names, error) {
	viewer := l.env.View().Viewer()
	switch c := l.pool.Connected(b.Name); {
	case c != nil && c.Names() != nil:
		return c.Names(), nil
	case b.Namespaces != nil && (b.Address == "" || b.Namespaces.IsComplete()):
		return backend.NewNames(b, &backend.Dialect{Layout: b.Namespaces, Cyrus: b.Flavor == "cyrus"}, viewer), nil
	case b.Address == "":
		return backend.NewNames(b, &backend.Dialect{Layout: l.env.User.Layout(), Cyrus: true}, viewer), nil
	}
	c, err := l.pool.Connect(b)
	if err != nil {
		return nil, err
	}
	return l.pool.GetNames(c)
}
