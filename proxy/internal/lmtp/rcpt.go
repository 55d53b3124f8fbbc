package lmtp

import (
	"errors"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/smtp"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/smtpserver"
	"github.com/imapproxy/imapproxy/proxy/internal/staging"
	"github.com/imapproxy/imapproxy/routing"
)

// maxRecipients bounds one transaction. RFC 5321 4.5.3.1.8 asks for at least 100.
const maxRecipients = 1000

// A recipient is the argument of one RCPT, and what has become of it.
type recipient struct {
	path smtp.Path
	destination
	target *target // the backend that was asked, if any
	// staging is set from DATA on, if the message may need relocation.
	staging *staging.Delivery
	// outcome is the reply that is due after the message. It is empty while
	// the target is still to deliver.
	outcome reply
}

// A destination is where one table puts a recipient.
type destination struct {
	table *routing.Table
	// user is nil for a shared mailbox.
	user *auth.User
	to   routing.Recipient
	// mailbox is the user's INBOX, or the shared mailbox. Its route selects the backend.
	mailbox namespace.Name
	route   *routing.Route
	// candidates are the backends to try, in order.
	candidates []*routing.Backend
}

func (s *session) rcpt(argument string) reply {
	p, ok := smtp.ParsePath(argument, "TO:")
	switch {
	case s.sender == nil:
		return "503 5.5.1 Say MAIL first"
	case !ok:
		return "501 5.5.4 The syntax is RCPT TO:<address>"
	case !hasKnownParameters(p):
		return smtpserver.ReplyUnknownParameter
	case len(s.recipients) >= maxRecipients:
		return replyTooMany
	}
	r := &recipient{path: p}
	answer := s.offer(r)
	if answer.OK() {
		s.recipients = append(s.recipients, r)
	} else {
		s.record(r, answer)
	}
	return answer
}

// locate looks a recipient up. It returns a refusal if they have no destination.
func (s *session) locate(p smtp.Path) (d destination, refusal reply) {
	table := s.Account.Table()
	if table == nil {
		return d, replyNoRoute
	}
	if _, domain := namespace.SplitUser(p.Address()); !smtp.IsDomain(domain) {
		return d, replyBadAddress
	}
	if shared, refusal := s.locateShared(p); refusal != "" || !shared.mailbox.IsZero() {
		return shared, refusal
	}
	to, err := table.Recipient(p.Address())
	if err != nil {
		return d, replyBadAddress
	}
	if to, err = s.resolveStaleName(to); err != nil {
		s.Log(zap.WarnLevel, "cannot check whether a recipient has moved under another name", zap.Error(err))
		return d, replyUnavailable
	}
	// The backend must file the message under the name that the user's logins reach it by.
	u, ok := s.Account.Env().UserNamed(to.User)
	if !ok || u.Inbox().IsZero() {
		return d, replyBadAddress
	}
	// Many servers strip a domain, and would file this under a namesake who lives elsewhere.
	if owner, written := namespace.SplitUser(to.User); !table.KnowsDomain(written) && table.Lookup(namespace.Inbox(owner)).Route != table.Lookup(u.Inbox()).Route {
		s.Log(zap.WarnLevel, "deferred mail for a domain that the table does not name; add it to login.domains, or rewrite it in the mail server", zap.String("user", to.User))
		return d, replyNoRoute
	}
	d = s.newDestination(u.Inbox())
	if d.user, d.to = u, to; d.candidates == nil || d.route.Mount != "" {
		return d, replyNoRoute
	}
	return d, ""
}

// newDestination returns no candidates if mailbox has no usable route.
func (s *session) newDestination(mailbox namespace.Name) destination {
	match := s.Account.Table().Lookup(mailbox)
	d := destination{table: s.Account.Table(), mailbox: mailbox, route: match.Route}
	if d.route != nil && d.route.Err == nil {
		d.candidates = s.Account.Mailboxes.Candidates(match, mailbox, access.Write)
	}
	return d
}

// getUserName returns the login name as backends know it, or "" for a shared mailbox.
func (d *destination) getUserName() string {
	if d.user == nil {
		return ""
	}
	return d.user.Name()
}

// offer asks a recipient's backend to take them, and returns its answer.
func (s *session) offer(r *recipient) (answer reply) {
	r.target = nil
	if r.destination, answer = s.locate(r.path); answer != "" {
		return answer
	}
	if s.Account.Env().Admit(r.mailbox, true) != nil {
		return replyUnavailable
	}
	_, err := s.Cluster().FailOver(r.route, r.candidates, func(b *routing.Backend) (err error) {
		if r.target, err = s.target(b); err != nil {
			return err
		}
		var addresses []string
		addresses, answer = s.listAddresses(r)
		for _, address := range addresses {
			if answer, err = r.target.addRecipient(s.sender, r.path, address); err != nil || answer[0] != '5' {
				break
			}
		}
		return err
	})
	switch {
	case errors.Is(err, errTooManyBackends):
		return replyTooMany
	case err != nil:
		return replyUnavailable
	}
	return answer
}

// record counts and logs the last word on a recipient.
func (s *session) record(r *recipient, answer reply) {
	result, backend := "deferred", ""
	if answer.OK() {
		result = "delivered"
	} else if answer[0] == '5' {
		result = "rejected"
	}
	if r.target != nil {
		backend = r.target.backend.Name
	}
	s.Metrics().Deliveries.WithLabelValues(backend, result).Inc()
	s.Log(zap.InfoLevel, "delivery", zap.String("user", r.getUserName()), zap.String("backend", backend), zap.String("result", result),
		zap.String("reply", string(answer)))
}
