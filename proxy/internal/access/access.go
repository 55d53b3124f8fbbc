// Package access decides whether and how a user may reach a mailbox. [Decide] is
// the only place for that policy, and is a pure function: it does no I/O, and
// reads neither the clock nor the backends' health. ACLs are the backends' to enforce.
package access

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/routing"
)

// The refusals that hide a mailbox.
var (
	ErrNoMailbox = wire.No("NONEXISTENT", "No such mailbox")
	ErrNoPerm    = wire.No("NOPERM", "Permission denied")
)

// A Subject is the user that a decision is made for.
type Subject struct {
	// User is nil for delivery, which acts for each mailbox's owner.
	User *auth.User
	// Home is the name of the backend that authenticated User.
	Home  string
	Table *routing.Table
	// FollowsReferrals is set once the client has used RLIST or RLSUB (RFC 2193).
	FollowsReferrals bool
}

// An Intent is what a command will do with a mailbox.
type Intent uint8

// The intents, which may be combined.
const (
	Read Intent = 0
	// Write excludes read-only replicas.
	Write Intent = 1 << iota
	// Create is for a mailbox that need not exist yet.
	Create
	// Referable marks the commands that mode auto answers with a referral.
	Referable
)

// HiddenError returns the reply for a mailbox whose existence must not be disclosed.
func (i Intent) HiddenError() error {
	if i&Create != 0 {
		return ErrNoPerm
	}
	return ErrNoMailbox
}

// A Verdict says whether a command may proceed.
type Verdict uint8

// The verdicts.
const (
	// Hidden is answered with [Intent.HiddenError], without contacting a backend.
	Hidden Verdict = iota
	// Unavailable means that the route is invalid. No enclosing route is used instead.
	Unavailable
	// Allowed leaves the rights check to the backend.
	Allowed
)

// A Referral says whether the client is sent to the backend (RFC 2193).
type Referral uint8

// The referral policies.
const (
	// NoReferral relays the command.
	NoReferral Referral = iota
	// OptionalReferral refers if the chosen backend passes [Subject.CanBeReferredTo].
	OptionalReferral
	// RequiredReferral never relays.
	RequiredReferral
)

// An Owner says whose tree a mailbox is in.
type Owner uint8

// The owners.
const (
	Self Owner = iota
	Shared
	OtherUser
)

// An Ownership is the part of a [Decision] that does not depend on the route.
type Ownership struct {
	Owner Owner
	// Foreign is set if no reply may disclose that the owner exists, until a
	// backend has listed one of the owner's mailboxes for the subject.
	Foreign bool
}

// A Decision is the result of [Decide].
type Decision struct {
	Ownership
	Verdict  Verdict
	Referral Referral
	// Backends are those of the route that may serve the intent, in the route's order. Callers must not modify it.
	Backends []*routing.Backend
}

// Decide returns how subject may access the mailbox name, whose route may be nil.
func Decide(subject Subject, name namespace.Name, route *routing.Route, intent Intent) Decision {
	d := Decision{Ownership: subject.classify(name)}
	if route == nil {
		return d
	}
	switch {
	case subject.IsIsolatedFrom(name), d.Foreign && subject.leaksCredentials(name, route):
		d.Verdict = Hidden
	case route.Err != nil:
		d.Verdict = Unavailable
	default:
		d.Verdict = Allowed
	}
	if d.Backends = route.Backends; intent&Write != 0 && !route.Replicated && len(d.Backends) > 1 {
		d.Backends = d.Backends[:1]
	}
	switch {
	case route.Mode == routing.ModeRefer && (!RoutesTo(route, subject.Home) || !IsWritable(route, subject.Home)):
		d.Referral = RequiredReferral // A mailbox that is writable on the home is always relayed.
	case route.Mode == routing.ModeAuto && intent&Referable != 0 && subject.FollowsReferrals && isASCII(name.Key()):
		d.Referral = OptionalReferral
	}
	return d
}

func (s Subject) classify(name namespace.Name) Ownership {
	switch {
	case name.Owner() == "":
		return Ownership{Owner: Shared}
	case s.User == nil || name.Root() == s.User.Inbox():
		return Ownership{Owner: Self}
	}
	return Ownership{Owner: OtherUser, Foreign: !s.User.IsAdmin()}
}

// IsIsolatedFrom reports whether name is [Hidden] on every route, because it is in
// another domain. It is for names that a backend sends, such as the rows of a listing.
func (s Subject) IsIsolatedFrom(name namespace.Name) bool {
	if s.User == nil {
		return false
	}
	domain := s.User.Inbox().Domain()
	return name.Domain() != domain && !namespace.IsSameDomain(name.Domain(), domain) &&
		(domain != "" || !s.User.IsAdmin()) && !s.Table.Settings().AllowCrossDomainShares
}

// leaksCredentials reports whether opening name, in another domain, could send
// the user's password to a backend that only other domains use.
func (s Subject) leaksCredentials(name namespace.Name, route *routing.Route) bool {
	if name.Domain() == s.User.Inbox().Domain() {
		return false
	}
	trusted := s.OtherUsersBackends()
	return route.Err != nil || slices.ContainsFunc(route.Backends, func(b *routing.Backend) bool { return !s.User.UsesMaster(b) && !slices.Contains(trusted, b) })
}

// CanBeReferredTo reports whether b qualifies for an [OptionalReferral]. The
// user may have no password on a backend that has a master login.
func (s Subject) CanBeReferredTo(b *routing.Backend) bool {
	return b.Name != s.Home && b.Public != "" && b.Master == ""
}

// AcceptsExternalReferral reports whether a backend's referral to a server
// outside the cluster may be passed to the client.
func (s Subject) AcceptsExternalReferral(route *routing.Route) bool {
	return route.Mode != routing.ModeProxy && (route.Mode != routing.ModeAuto || s.FollowsReferrals)
}

func isASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r >= 0x80 })
}
