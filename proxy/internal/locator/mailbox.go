package locator

import (
	"errors"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/routing"
)

// A Mailbox is a mailbox on its way from a client's name to a backend. Each
// step of [Locator.Locate] fills in more of it.
type Mailbox struct {
	// Set by Parse.
	ClientName string // on the wire, as the client gave it
	Name       namespace.Name
	Intent     access.Intent

	// Set by Lookup.
	Match    routing.Match
	Decision access.Decision

	// Set by Open.
	Connection  *connpool.Connection
	BackendName string // on the wire, as Connection's server encodes it
	ReadOnly    bool   // the backend is a read-only replica
	// Backend is the route's choice. Connection leads elsewhere if that one referred us.
	Backend  *routing.Backend
	redirect *redirect // nil unless a backend's referral was followed
}

// Locate finds a mailbox for the current command. A referral is returned as the
// error, and so is a [hold.HeldError].
func (l *Locator) Locate(clientName string, intent access.Intent) (Mailbox, error) {
	m, err := l.Parse(clientName, intent)
	if err == nil {
		err = l.Claim(m.Name)
	}
	if err == nil {
		err = l.Lookup(&m)
	}
	if err == nil {
		err = l.refer(&m)
	}
	if err == nil {
		err = l.Open(&m)
	}
	return m, err
}

// Parse reads a client's name of a mailbox.
func (l *Locator) Parse(clientName string, intent access.Intent) (Mailbox, error) {
	m := Mailbox{ClientName: clientName, Intent: intent}
	if len(clientName) > l.env.Limits().MailboxName {
		l.env.Hit("mailbox_name")
		return m, wire.No("LIMIT", "The mailbox name is too long")
	}
	var err error
	if m.Name, err = l.env.View().Parse(clientName); err != nil && l.env.HomeQuirks().IgnoresFinalDelimiter {
		m.Name, err = l.env.View().Parse(strings.TrimSuffix(clientName, string(l.env.View().Delimiter(clientName))))
	}
	switch {
	case err == nil && backend.IsTombstone(m.Name):
		return m, wire.No("CANNOT", "Invalid mailbox name: the name is reserved")
	case err == nil:
		return m, nil
	case !errors.Is(err, namespace.ErrOutside):
		return m, wire.No("CANNOT", "Invalid mailbox name: "+err.Error())
	case intent&access.Create != 0:
		return m, wire.No("CANNOT", "No mailbox can be created there")
	}
	return m, access.ErrNoMailbox
}

// IsReferred reports whether the mailbox, which has been looked up, is never relayed.
func (m *Mailbox) IsReferred() bool { return m.Decision.Referral == access.RequiredReferral }

// Lookup finds a mailbox's route, and applies the access decision.
func (l *Locator) Lookup(m *Mailbox) error {
	m.Match = l.env.Table.Lookup(m.Name)
	switch m.Decision = access.Decide(l.env.Subject(), m.Name, m.Match.Route, m.Intent); m.Decision.Verdict {
	case access.Allowed:
		return nil
	case access.Unavailable:
		return cluster.ErrUnavailable
	default:
		return m.Intent.HiddenError()
	}
}

// Open connects to the first of a route's backends that answers, and encodes the
// mailbox's name for it. It selects nothing.
func (l *Locator) Open(m *Mailbox) (err error) {
	if err := l.admit(m); err != nil {
		return err
	}
	if err := l.connectFor(m, m.Intent); err != nil {
		return err
	}
	m.ReadOnly = !access.IsWritable(m.Match.Route, m.Backend.Name)
	if m.Intent&access.Write == 0 || m.Match.Route.Replicated {
		l.PinReplica(m.Match, m.Name, m.Backend)
	}
	if redirected, err := l.applyRedirect(m); redirected {
		return err
	}
	if m.Name == l.env.User.Inbox() && m.Match.Route.Mount == "" && !l.env.User.IsAdmin() {
		m.BackendName = "INBOX" // The one name that needs no NAMESPACE.
		return nil
	}
	names, err := l.pool.GetNames(m.Connection)
	if err != nil {
		return err
	}
	text, ok := names.ToBackendText(l.env.Table, m.Match, m.Name)
	if !ok {
		return m.Intent.HiddenError()
	}
	if m.Intent&access.Create != 0 && names.View().Escapes(m.Name) && !l.env.View().Escapes(m.Name) {
		return wire.No("CANNOT", "That mailbox's server does not allow one of the characters in its name")
	}
	m.BackendName = names.View().EncodeText(text)
	if err := l.checkVisible(m, names); err != nil {
		return err
	}
	if err := l.checkOwnerNotStale(m); err != nil {
		return err
	}
	if err := l.checkNoAlias(m, names, text); err != nil {
		return err
	}
	l.RecordReached(m.Backend, m.Name)
	return nil
}

// connectFor connects to the first of a mailbox's candidates that answers.
func (l *Locator) connectFor(m *Mailbox, intent access.Intent) (err error) {
	candidates := l.Candidates(m.Match, m.Name, intent)
	if l.env.Classify(m.Name).Foreign && !slices.ContainsFunc(candidates, l.mayEnter) {
		return m.Intent.HiddenError()
	}
	m.Backend, err = l.env.Cluster.FailOver(m.Match.Route, candidates, func(b *routing.Backend) (err error) {
		m.Connection, err = l.pool.Connect(b)
		return err
	})
	if cluster.IsUnavailable(err) && l.IsLockedOut(m.Name, candidates) {
		return m.Intent.HiddenError()
	}
	return err
}

// IsWhole reports whether everything below a mailbox is routed to where it lies
// below that mailbox on its own backend.
func (l *Locator) IsWhole(m *Mailbox) bool {
	return !slices.ContainsFunc(l.env.Table.Beneath(m.Name), func(inner routing.Match) bool { return !KeepsLocation(inner, m.Match) })
}

// KeepsLocation reports whether what one route holds lies, on the same backends,
// just where an enclosing route would have put it.
func KeepsLocation(inner, outer routing.Match) bool {
	return inner.Root == outer.Root || inner.Route.Mount == "" && access.SameTarget(inner, outer)
}

// ClientName translates a name that a backend has sent. It reports false if the
// client has no name for that mailbox.
func (l *Locator) ClientName(c *connpool.Connection, backendName string) (string, bool) {
	if c.Names() == nil {
		return "", false
	}
	name, err := c.Names().View().Parse(backendName)
	if err != nil {
		return "", false
	}
	if name = c.Names().FromBackend(l.env.Table, name); l.env.Subject().IsIsolatedFrom(name) {
		return "", false
	}
	return l.env.View().Encode(name)
}
