package locator

import (
	"cmp"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/tombstone"
)

// maxAliasPrefix limits the length of a hidden namespace's prefix, and with it the probes for one name.
const maxAliasPrefix = 64

// checkNoAlias refuses m, whose name on the backend is text, if that is another name of a stale copy or
// of another domain's mailbox. Dovecot does not announce a hidden namespace, so with the prefix mail/
// its mail/Sent looks like a mailbox of its own, and would miss the route of Sent.
func (l *Locator) checkNoAlias(m *Mailbox, names *backend.Names, text string) error {
	if m.Connection.Product().Quirks().IdentityItem == "" || !m.Backend.WasSource && !strings.Contains(text, "@") {
		return nil
	}
	for _, pair := range l.listAliasCandidates(m, names, text) {
		if err := l.pool.RequireDrained(); err != nil {
			return err
		}
		c, err := l.pool.WithoutCommand(m.Connection)
		if err != nil {
			return err
		}
		var aliasIdentity string
		identity, err := c.GetMailboxIdentity(names.View().EncodeText(pair.target))
		if identity != "" && err == nil {
			aliasIdentity, err = c.GetMailboxIdentity(names.View().EncodeText(pair.alias))
		}
		if err != nil {
			return err
		} else if identity != "" && identity == aliasIdentity {
			return cmp.Or(l.Claim(pair.name), m.Intent.HiddenError())
		}
	}
	return nil
}

// checkOwnerNotStale refuses another user's mailbox, if its owner's name is an alias of an account that has been moved.
// The owner must be known to exist, since a master login may create an account.
func (l *Locator) checkOwnerNotStale(m *Mailbox) error {
	if !m.Backend.WasSource || !m.Decision.Foreign || m.Match.Route.Mount != "" {
		return nil
	}
	name, liveNames := m.Name.Owner(), l.env.Cluster.LiveNames(l.env.Table)
	owner, valid := l.env.UserNamed(name)
	key := m.Backend.Name + "/" + name // No recipient has a slash.
	if !valid || liveNames.Has(key) {
		return nil
	}
	if err := l.pool.RequireDrained(); err != nil {
		return err
	}
	canonical, err := tombstone.FindCanonicalUser(l.env, owner, m.Backend)
	if err != nil {
		return err
	} else if canonical != owner.Inbox().Owner() {
		return m.Intent.HiddenError()
	}
	liveNames.Add(key)
	return nil
}

// An aliasCandidate is two names on a backend that may be one mailbox.
type aliasCandidate struct {
	alias, target string
	// name is the canonical name of target.
	name namespace.Name
}

// listAliasCandidates reads each suffix of text as a name in each announced namespace, and returns
// those that this backend must not serve. A mailbox that is being created is judged by its parents.
func (l *Locator) listAliasCandidates(m *Mailbox, names *backend.Names, text string) (candidates []aliasCandidate) {
	view := names.View()
	spaces := slices.Concat(view.Spaces(namespace.Personal), view.Spaces(namespace.OtherUsers), view.Spaces(namespace.SharedMail))
	for end := range min(len(text), maxAliasPrefix) {
		separator := text[end : end+1]
		if !strings.ContainsAny(separator, `/.\^:~#`) && separator[0] != view.Delimiter(text) {
			continue
		}
		levels := strings.Split(text[end+1:], separator)
		for _, space := range spaces {
			depths := []int{len(levels)}
			if m.Intent&access.Create != 0 {
				depths = []int{len(levels), len(levels) - 1, 1}
			}
			for _, depth := range slices.Compact(depths) {
				pair := aliasCandidate{alias: text[:end+1] + strings.Join(levels[:depth], separator), target: space.Prefix + strings.Join(levels[:depth], space.Delimiter)}
				stored, err := view.ParseText(pair.target)
				if err != nil || pair.alias == pair.target {
					continue
				}
				if pair.name = names.FromBackend(l.env.Table, stored); l.isWithheld(pair.name, m) {
					candidates = append(candidates, pair)
				}
			}
		}
	}
	return candidates
}

// isWithheld reports whether the copy of name on m's backend must not be reached. A hold covers only its canonical name.
func (l *Locator) isWithheld(name namespace.Name, m *Mailbox) bool {
	if l.env.Subject().IsIsolatedFrom(name) || l.env.Table.Held(name) {
		return true
	}
	match := l.env.Table.Lookup(name)
	return m.Backend.WasSource && !match.Root.IsZero() && !access.RoutesTo(match.Route, m.Backend.Name)
}
