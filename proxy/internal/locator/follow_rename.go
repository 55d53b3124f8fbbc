package locator

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
)

// FollowRename handles a backend's referral for a RENAME: pairs of URLs, each an old
// and a new name (RFC 2193 4.3). It returns [ErrRedirected], or else the command's answer.
func (l *Locator) FollowRename(from, to *Mailbox, status wire.Status) error {
	urls, request := strings.Fields(status.Args), l.env.Request
	switch request.ReferralCount++; {
	case len(urls)%2 != 0:
		return wire.No("UNAVAILABLE", "The server's referral for RENAME does not consist of pairs of URLs")
	case request.ReferralCount > cluster.MaxReferrals:
		return errReferralLoop
	case !l.IsWhole(from) || !l.IsWhole(to) || from.Name.Contains(to.Name) || to.Name.Contains(from.Name):
		return l.relayReferral(from, l.filterPairs(urls), wire.No("CANNOT", "That tree cannot be renamed through a referral"))
	}
	var external []string
	failure := errExternalReferral
	for pair := range slices.Chunk(urls, 2) {
		oldTarget, oldErr := l.openURL(pair[0])
		newTarget, newErr := l.openURL(pair[1])
		switch err := errors.Join(oldErr, newErr); {
		case isInterruption(oldErr):
			return oldErr
		case isInterruption(newErr):
			return newErr
		case errors.Is(err, errExternalReferral), errors.Is(err, errForeignScope):
			external = append(external, pair...)
		case err != nil:
			failure = cmp.Or(oldErr, newErr)
		case oldTarget == from.target() && newTarget == to.target():
			failure = errReferralLoop
		default:
			request.RenameTargets = map[namespace.Name]sessionenv.Target{from.Name: oldTarget, to.Name: newTarget}
			return ErrRedirected
		}
	}
	return l.relayReferral(from, l.filterPairs(external), failure)
}

// filterPairs returns the pairs of URLs of which the client may be given both.
func (l *Locator) filterPairs(urls []string) (kept []string) {
	for pair := range slices.Chunk(urls, 2) {
		if text := strings.Join(pair, " "); l.env.Client.FilterReferralURLs(text) == text {
			kept = append(kept, pair...)
		}
	}
	return kept
}

// applyRenameTarget is applyRedirect during a referred RENAME, whose two targets cover their subtrees.
func (l *Locator) applyRenameTarget(m *Mailbox) (bool, error) {
	for root, target := range l.env.Request.RenameTargets {
		if !root.Contains(m.Name) {
			continue
		}
		c, err := l.connectTo(target)
		if m.Connection, m.BackendName, m.redirect = c, target.Name, (&redirect{target: target}); err != nil || m.Name == root {
			return true, err
		}
		storedRoot, err := l.GetStoredName(m)
		if err != nil {
			return true, err
		}
		var ok bool
		if m.BackendName, ok = c.Names().View().Encode(m.Name.Rebase(root, storedRoot)); !ok {
			return true, m.Intent.HiddenError()
		}
		return true, nil
	}
	return false, nil
}

// ListRenameTarget lists the subtree at root, with its subscriptions, on the backend to
// which the current RENAME was referred. It reports false if root was not referred.
func (l *Locator) ListRenameTarget(root namespace.Name) (rows []listing.Row, referred bool, err error) {
	if _, referred = l.env.Request.RenameTargets[root]; !referred {
		return nil, false, nil
	}
	m := Mailbox{Name: root, Match: l.env.Table.Lookup(root)}
	if _, err := l.applyRenameTarget(&m); err != nil {
		return nil, true, err
	}
	storedRoot, err := l.GetStoredName(&m)
	if err != nil {
		return nil, true, err
	}
	rows, err = m.Connection.List(m.Connection.Names().View(), []namespace.Scope{{Root: storedRoot}}, true, l.env.Limits().ListRows)
	rows = slices.DeleteFunc(rows, func(row listing.Row) bool { return !storedRoot.Contains(row.Name) })
	for i := range rows {
		rows[i].Name = rows[i].Name.Rebase(storedRoot, root)
	}
	return rows, true, err
}
