package notify

import (
	"maps"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/routing"
)

// An Event is a change to one mailbox.
type Event struct {
	Name namespace.Name
	// Status is the items of a STATUS response, in parentheses. If it is empty, the event is a LIST response.
	Status     string
	Attributes []string
	// OldName is set for a mailbox that has been renamed.
	OldName namespace.Name
}

// ErrOverflow says that not every event can be told any more (RFC 5465 5.8).
var ErrOverflow = wire.No("NOTIFICATIONOVERFLOW", "There are too many mailboxes or events to notify of")

// A Monitor carries out one request, for all but the selected mailbox.
type Monitor struct {
	*Request
	account *account.Account
	emit    func(Event)

	watchers map[string]*watcher // by the backend's name
	refused  map[string]bool     // the backends that would not be watched
	// polled is what the last look has shown of the other backends' mailboxes.
	polled map[namespace.Name]state
	listed map[string]bool // the backends that polled is from

	// catchUp is set if a backend that is watched anew may have had events that nobody saw.
	catchUp bool
	// Due is when Refresh must next be called.
	Due time.Time
}

// NewMonitor returns a Monitor that calls emit for each event. It starts with its first Refresh, and must be closed.
func NewMonitor(a *account.Account, r *Request, emit func(Event)) *Monitor {
	return &Monitor{Request: r, account: a, emit: emit, watchers: map[string]*watcher{}, refused: map[string]bool{}, listed: map[string]bool{}, catchUp: r.Status}
}

// Close turns the backends' notifications off. No connection may be in the middle of a command. It does nothing on nil.
func (m *Monitor) Close() {
	if m != nil {
		for _, w := range m.watchers {
			m.unwatch(w, nil)
		}
	}
}

// Refresh watches the backends that the table now names, and polls those that cannot
// be watched. No connection of the account may be in the middle of a command.
// If it returns [cluster.ErrUnavailable], it has done all the rest.
func (m *Monitor) Refresh() error {
	m.Due = time.Now().Add(m.account.Limits().NotifyInterval)
	plans := m.plan()
	maps.DeleteFunc(m.watchers, func(name string, w *watcher) bool {
		at := slices.IndexFunc(plans, func(p *plan) bool { return p.backend.Name == name })
		keep := at >= 0 && plans[at].backend.Address == w.Backend().Address && w.isFor(m, plans[at])
		if !keep {
			m.unwatch(w, m.Request)
		}
		return !keep
	})
	var unwatched []*plan
	for _, p := range plans {
		if m.watchers[p.backend.Name] != nil {
			continue
		}
		if err := m.watch(p); wire.IsBye(err) {
			return err
		} else if m.watchers[p.backend.Name] == nil {
			unwatched = append(unwatched, p)
		}
	}
	err := m.poll(unwatched)
	m.catchUp = true
	return err
}

// AppendWatched appends the connections on which events arrive, unless conns has them.
func (m *Monitor) AppendWatched(conns []*netio.Conn) []*netio.Conn {
	if m != nil {
		for _, w := range m.watchers {
			if m.isOpen(w) && !slices.Contains(conns, w.Conn.Conn) {
				conns = append(conns, w.Conn.Conn)
			}
		}
	}
	return conns
}

// IsReady reports whether one of those has input, or queued events.
func (m *Monitor) IsReady() bool {
	for _, w := range m.watchers {
		if w.Events.IsPending() || m.isOpen(w) && w.Ready() {
			return true
		}
	}
	return false
}

// ReadEvents passes on the events that have arrived. It leaves the input of
// sessionConnection, which may be nil, for the session to read.
func (m *Monitor) ReadEvents(sessionConnection *connpool.Connection) error {
	for _, w := range m.watchers {
		if m.isOpen(w) && w.Connection != sessionConnection && w.Ready() {
			w.IsAlive() // After a failure, the next Refresh watches the backend anew.
		}
		if m.emitQueued(w); w.Events.Overflowed {
			return ErrOverflow
		}
	}
	return nil
}

// routesTo reports whether a backend's word on a mailbox counts.
func (m *Monitor) routesTo(name namespace.Name, b *routing.Backend) bool {
	mailbox := locator.Mailbox{Name: name}
	if m.account.Mailboxes.Lookup(&mailbox) != nil || mailbox.IsReferred() {
		return false
	}
	return m.account.Mailboxes.Candidates(mailbox.Match, name, access.Read)[0].Name == b.Name
}

// emitIfRequested passes on an event if it is one of some that the client has asked for.
func (m *Monitor) emitIfRequested(e Event, subscribed bool, kinds Events) {
	if e.Status != "" && e.Name == m.account.Selected().Name { // Only the filter SELECTED applies to it (RFC 5465 6.1).
		return
	}
	requested := m.eventsOf(Mailbox{e.Name, subscribed})
	if !e.OldName.IsZero() {
		requested |= m.eventsOf(Mailbox{e.OldName, subscribed})
	}
	if requested&kinds != 0 {
		m.emit(e)
	}
}
