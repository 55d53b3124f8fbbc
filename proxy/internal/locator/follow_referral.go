package locator

import (
	"errors"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
)

// ErrRedirected means that a backend has referred the current command to another
// backend of the cluster. The command had no effect. If it is run again, it
// goes to the right place.
var ErrRedirected = errors.New("the mailbox is on another backend")

var (
	errReferralLoop     = wire.No("UNAVAILABLE", "The servers refer to each other in a loop")
	errExternalReferral = wire.No("UNAVAILABLE", "The mailbox is on a server outside this cluster")
	errForeignScope     = wire.No("UNAVAILABLE", "The referral names another user's mailbox, which has no name for you on that server")
	errStaleReferral    = wire.No("UNAVAILABLE", "The referral has an outdated UIDVALIDITY")
)

// A redirect is the state of one mailbox's chain of referrals.
type redirect struct {
	target sessionenv.Target
	// untried are the remaining URLs, in order of preference (RFC 2193 section 3).
	untried []string
	// visited are the targets that have refused the current command.
	visited []sessionenv.Target
}

// follow tries urls, and then those left of earlier referrals, after m's backend has
// refused the current command. It returns [ErrRedirected], or else the command's answer.
func (l *Locator) follow(m *Mailbox, urls []string) error {
	request, visited := l.env.Request, []sessionenv.Target{m.target()}
	if m.redirect != nil && request.ReferralCount > 0 {
		urls, visited = append(urls, m.redirect.untried...), append(visited, m.redirect.visited...)
	}
	if request.ReferralCount++; request.ReferralCount > cluster.MaxReferrals {
		return errReferralLoop
	}
	var external []string
	failure := errExternalReferral
	for i, url := range urls {
		switch target, err := l.openURL(url); {
		case isInterruption(err):
			return err
		case errors.Is(err, errExternalReferral), errors.Is(err, errForeignScope):
			external = append(external, url)
		case err != nil:
			failure = err
		case slices.Contains(visited, target):
			failure = errReferralLoop
		default:
			putBounded(&l.redirects, m.Name, &redirect{target, append(external, urls[i+1:]...), visited})
			return ErrRedirected
		}
	}
	return l.relayReferral(m, strings.Fields(l.env.Client.FilterReferralURLs(strings.Join(external, " "))), failure)
}

// relayReferral returns a referral to urls, or failure if the client may be sent none.
func (l *Locator) relayReferral(m *Mailbox, urls []string, failure error) error {
	if len(urls) == 0 || !l.env.Subject().AcceptsExternalReferral(m.Match.Route) {
		return failure
	}
	return l.referral(m.Connection.Backend(), urls)
}

// isInterruption reports whether err ends or restarts the command, whichever backend is tried.
func isInterruption(err error) bool {
	return wire.IsBye(err) || errors.Is(err, connpool.ErrPipelineBusy)
}

// openURL connects to the backend in a referral's URL, and returns the user's own name for the mailbox there.
func (l *Locator) openURL(text string) (target sessionenv.Target, err error) {
	b, url := cluster.ResolveReferral(l.env.Table, text)
	if b == nil || url.Kind() != imapurl.KindMailbox {
		return target, errExternalReferral
	}
	c, err := l.pool.Connect(b)
	if err != nil {
		return target, err
	}
	target = sessionenv.Target{Backend: b.Name, Name: url.MailboxUTF7()}
	if !l.env.View().Viewer().Matches(url.User) {
		if target.Name, err = l.translateScope(c, url.User, target.Name); err != nil {
			return target, err
		}
	}
	if url.UIDValidity == 0 {
		return target, nil
	}
	if err = l.pool.RequireDrained(); err == nil {
		c, err = l.pool.WithoutCommand(c)
	}
	if err != nil {
		return target, err
	}
	// A refusal of STATUS is left for the command itself to meet.
	if status, err := c.Status(target.Name, "UIDVALIDITY"); err == nil && status["UIDVALIDITY"] != int64(url.UIDValidity) {
		return target, errStaleReferral
	}
	return target, c.Failure()
}

// translateScope converts backendName from the naming scope of scopeUser (RFC 5092 section 3.1)
// to the session's. The proxy never logs in as scopeUser, so the backend's ACL applies.
func (l *Locator) translateScope(c *connpool.Connection, scopeUser, backendName string) (string, error) {
	names, err := l.pool.GetNames(c)
	if err != nil {
		return "", err
	}
	scope, ok := names.View().Viewer().ForUser(scopeUser)
	if !ok {
		return "", errForeignScope
	}
	name, err := names.Dialect().View(scope).Parse(backendName)
	if err != nil || name.Domain() != l.env.User.Inbox().Domain() {
		return "", errForeignScope
	}
	if backendName, ok = names.View().Encode(name); !ok {
		return "", errForeignScope
	}
	return backendName, nil
}

// applyRedirect points m at the target of an earlier referral, and reports whether there is one.
func (l *Locator) applyRedirect(m *Mailbox) (bool, error) {
	if m.redirect = nil; len(l.env.Request.RenameTargets) > 0 {
		return l.applyRenameTarget(m)
	}
	r := l.redirects[m.Name]
	if r == nil {
		return false, nil
	}
	c, err := l.connectTo(r.target)
	if cluster.IsUnavailable(err) && l.env.Request.ReferralCount == 0 {
		delete(l.redirects, m.Name) // The route's backend may name another replica.
		return false, nil
	}
	m.Connection, m.BackendName, m.redirect = c, r.target.Name, r
	return true, err
}

func (l *Locator) connectTo(target sessionenv.Target) (*connpool.Connection, error) {
	b := l.env.Table.Backend(target.Backend)
	if b == nil {
		return nil, cluster.ErrUnavailable
	}
	return l.pool.Connect(b)
}

// reviewRedirected returns nil unless status, from the target of a referral, calls for another attempt.
func (l *Locator) reviewRedirected(m *Mailbox, status wire.Status) error {
	isCached, isUnavailable := l.env.Request.ReferralCount == 0, status.Code == "UNAVAILABLE"
	switch {
	case isCached && (isUnavailable || status.Code == "TRYCREATE" || product.IsNonexistent(status)):
		delete(l.redirects, m.Name)
		return ErrRedirected
	case isUnavailable && len(m.redirect.untried) > 0:
		return l.follow(m, nil)
	}
	return nil
}

// ExpireRedirects discards the referrals of earlier commands. It precedes CREATE,
// DELETE and RENAME, for which an outdated target would be another mailbox.
func (l *Locator) ExpireRedirects() {
	if l.env.Request.ReferralCount == 0 {
		l.ClearRedirects()
	}
}

func (m *Mailbox) target() sessionenv.Target {
	return sessionenv.Target{Backend: m.Connection.Backend().Name, Name: m.BackendName}
}

// GetStoredName returns the canonical form of an open mailbox's BackendName, which
// differs from m.Name under a mount or after a referral.
func (l *Locator) GetStoredName(m *Mailbox) (namespace.Name, error) {
	names, err := l.pool.GetNames(m.Connection)
	if err != nil {
		return namespace.Name{}, err
	}
	name, ok := names.ToBackend(l.env.Table, m.Match, m.Name)
	if m.redirect != nil {
		name, err = names.View().Parse(m.BackendName)
		ok = err == nil
	}
	if !ok {
		return name, m.Intent.HiddenError()
	}
	return name, nil
}
