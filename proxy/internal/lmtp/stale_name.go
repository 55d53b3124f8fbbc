package lmtp

import (
	"fmt"
	"strings"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/smtp"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/tombstone"
	"github.com/imapproxy/imapproxy/routing"
)

// resolveStaleName returns to, or the moved user whose stale copy a backend would deliver it to.
// It sends nothing for a user whose home has never been the source of a move.
func (s *session) resolveStaleName(to routing.Recipient) (routing.Recipient, error) {
	table, inbox := s.Account.Table(), namespace.Inbox(to.User)
	match := table.Lookup(inbox)
	if match.Route == nil || match.Route.Err != nil {
		return to, nil
	}
	b := s.Account.Mailboxes.Candidates(match, inbox, access.Write)[0]
	if !b.WasSource || s.Cluster().LiveNames(table).Has(to.User) {
		return to, nil
	}
	owner, err := s.probeOwner(b, to.User)
	if err != nil || owner == nil {
		return to, err
	}
	user := owner.Inbox().Owner()
	if user == to.User || !table.LeadsElsewhere(user, b.Name) {
		if user, err = tombstone.FindCanonicalUser(s.Account.Env(), owner, b); err != nil {
			return to, err
		}
	}
	if user == to.User || !table.LeadsElsewhere(user, b.Name) {
		s.Cluster().LiveNames(table).Add(to.User)
		return to, nil
	}
	if owner.Inbox() != inbox {
		// The new home may not know this delimiter, so the detail is dropped.
		s.Log(zap.WarnLevel, "a backend has a recipient delimiter that login.recipient_delimiter lacks", zap.String("backend", b.Name), zap.String("user", to.User))
		to.Detail = ""
	}
	local, _ := namespace.SplitUser(user)
	return table.Recipient(local + to.Detail + user[len(local):])
}

// probeOwner returns user, less whatever b takes for a detail, or nil if b rejects the address.
// It has a connection of its own, because a recipient cannot be withdrawn from a transaction.
func (s *session) probeOwner(b *routing.Backend, user string) (*auth.User, error) {
	u, ok := s.Account.Env().UserNamed(user)
	local, domain := namespace.SplitUser(user)
	if !ok || u.Inbox().IsZero() || !smtp.IsDomain(domain) {
		return nil, nil //nolint:nilnil // The caller rejects it.
	}
	stream, err := s.Dial(b)
	if err != nil {
		return nil, err
	}
	defer s.Close(stream)
	_, backendDomain := namespace.SplitUser(u.Name())
	isAccepted := func(command string) (bool, error) {
		answer, err := smtp.Request(stream, command)
		if err == nil && answer[0] == '4' {
			err = fmt.Errorf("%q was deferred: %s", command, answer)
		}
		return err == nil && answer.OK(), err
	}
	formatRCPT := func(local string) string { return "RCPT TO:<" + smtp.EncodeMailbox(local, backendDomain) + ">" }
	for _, command := range []string{"MAIL FROM:<>", formatRCPT(local)} {
		if accepted, err := isAccepted(command); !accepted {
			return nil, err
		}
	}
	if product.SplitsLongLines(stream.Offers.Has) || s.Account.Table().HasOwnRoute(user) {
		return u, nil // Cyrus has no delimiter but +, and a route shows that the whole name is a user's.
	}
	for i, character := range local {
		if i == 0 || !strings.ContainsRune(routing.RecipientDelimiters, character) || strings.ContainsRune(local[:i], character) {
			continue
		}
		// No user name has a "?", so even a server that knows every name accepts this only as a detail.
		if accepted, err := isAccepted(formatRCPT(local[:i+1] + "imapproxy?probe")); err != nil {
			return nil, err
		} else if base, ok := s.Account.Env().UserNamed(local[:i] + user[len(local):]); accepted && ok && !base.Inbox().IsZero() {
			return base, nil
		}
	}
	return u, nil
}
