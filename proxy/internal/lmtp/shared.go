package lmtp

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/smtp"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/staging"
	"github.com/imapproxy/imapproxy/routing"
)

// A sharedAddress is Cyrus's address of a shared mailbox: POSTUSER+PATH@DOMAIN. POSTUSER is empty by default.
type sharedAddress struct{ postUser, path, domain string }

func parseSharedAddress(p smtp.Path) (a sharedAddress) {
	local, domain := namespace.SplitUser(p.Address())
	a.postUser, a.path, _ = strings.Cut(local, "+")
	a.domain = domain
	return a
}

func (a sharedAddress) String() string { return smtp.EncodeMailbox(a.postUser+"+"+a.path, a.domain) }

// locateShared returns a destination without a mailbox if p is a user's address.
func (s *session) locateShared(p smtp.Path) (d destination, refusal reply) {
	table, address := s.Account.Table(), parseSharedAddress(p)
	mailbox, ok := table.SharedRecipient(p.Address())
	if !ok {
		return d, ""
	}
	if d = s.newDestination(mailbox); address.postUser != "" {
		if isShared, err := s.isPostUser(p, d); err != nil {
			s.Log(zap.WarnLevel, "cannot determine whether an address is a shared mailbox's", zap.Stringer("mailbox", mailbox), zap.Error(err))
			return destination{}, replyUnavailable
		} else if !isShared {
			return destination{}, ""
		}
	}
	if d.candidates == nil {
		return d, replyNoRoute
	}
	return d, ""
}

// isPostUser reports whether p starts with the postuser of Cyrus's configuration, where that decides
// its backend. Cyrus accepts that name only with a mailbox, and a user's with or without one.
func (s *session) isPostUser(p smtp.Path, shared destination) (bool, error) {
	table, address := shared.table, parseSharedAddress(p)
	to, err := table.SplitRecipient(p.Address(), "+")
	match, home := table.Lookup(shared.mailbox), table.Lookup(to.Mailbox.Root())
	if err != nil || match.Root.IsZero() || access.SameTarget(match, home) {
		return false, nil //nolint:nilerr // The address is refused as a user's.
	}
	var failure error
	// A home that has lost the mailbox by a move still knows the postuser.
	for i, d := range []destination{shared, s.newDestination(to.Mailbox.Root())} {
		if d.candidates == nil {
			continue
		}
		t, err := s.target(d.candidates[0])
		if err == nil && product.HasSharedAddresses(t.stream.Offers.Has) {
			probed, replies := address, []reply(nil)
			if i == 0 {
				probed, err = s.translateSharedAddress(address, shared, t.backend)
			}
			if err == nil {
				replies, err = s.probeRecipients(t.backend, smtp.EncodeMailbox(address.postUser, address.domain), probed.String())
			}
			if err == nil && (replies[0].OK() || replies[1].OK()) {
				return !replies[0].OK(), nil
			}
		}
		// With a route for the whole shared tree, every user's detail would depend on that backend.
		if !match.Root.IsRoot() && !errors.Is(err, backend.ErrNoEndpoint) {
			failure = errors.Join(failure, err)
		}
	}
	return false, failure
}

// translateSharedAddress returns address with the path under which b stores d.mailbox.
func (s *session) translateSharedAddress(address sharedAddress, d destination, b *routing.Backend) (sharedAddress, error) {
	if d.route.Mount == "" && len(d.mailbox.Below(d.mailbox.Root())) == 1 {
		return address, nil
	}
	viewer, ok := s.Account.Env().UserNamed(smtp.EncodeMailbox(backend.AbsentUser, d.mailbox.Domain()))
	if !ok {
		return address, fmt.Errorf("no user can see %s", d.mailbox)
	}
	names, err := staging.GetNames(s.Account.Env(), viewer, b)
	if errors.Is(err, staging.ErrUnknownLayout) && d.route.Mount == "" {
		return address, nil
	} else if err != nil {
		return address, err
	}
	stored, ok := names.ToBackend(d.table, d.table.Lookup(d.mailbox), d.mailbox)
	if ok && stored.Owner() == "" {
		if address.path, ok = staging.FormatDetail(names.View(), stored, namespace.SharedMail); ok {
			return address, nil
		}
	}
	return address, fmt.Errorf("backend %q stores %s outside its shared namespace", b.Name, d.mailbox)
}

// listSharedAddresses is listAddresses for a shared mailbox. Cyrus never delivers such an address to another mailbox.
func (s *session) listSharedAddresses(r *recipient) ([]string, reply) {
	b := r.target.backend
	address, err := parseSharedAddress(r.path), fmt.Errorf("backend %q is no Cyrus, and has no addresses for shared mailboxes", b.Name)
	if product.HasSharedAddresses(r.target.stream.Offers.Has) {
		address, err = s.translateSharedAddress(address, r.destination, b)
	}
	if err != nil {
		s.Log(zap.WarnLevel, "deferred mail for a shared mailbox", zap.Stringer("mailbox", r.mailbox), zap.Error(err))
		return nil, replyOutOfReach
	}
	// The backend may have no postuser, or may store the mailbox without the default domain.
	normalized := sharedAddress{path: address.path, domain: r.mailbox.Domain()}
	if login := r.table.Settings().Login; login.Qualify && normalized.domain == "" {
		normalized.domain = login.DefaultDomain
	}
	return slices.Compact([]string{address.String(), normalized.String()}), ""
}
