package notify

import (
	"bytes"
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/tree"
	"github.com/imapproxy/imapproxy/routing"
)

// A plan is what one backend must report.
type plan struct {
	backend *routing.Backend
	// parts has the subtrees there of each of the request's groups.
	parts [][]tree.Part
}

func (m *Monitor) plan() (plans []*plan) {
	for i, g := range m.groups {
		if g.events == 0 {
			continue
		}
		for _, part := range tree.Divide(m.account, g.Patterns(), g.Scopes()) {
			at := slices.IndexFunc(plans, func(p *plan) bool { return p.backend == part.Backend })
			if at < 0 {
				at, plans = len(plans), append(plans, &plan{part.Backend, make([][]tree.Part, len(m.groups))})
			}
			plans[at].parts[i] = append(plans[at].parts[i], part)
		}
	}
	return plans
}

// groupsFor returns the plan as the arguments of NOTIFY SET, which may pick more
// than it does. It returns nil if they cannot say that.
func (m *Monitor) groupsFor(p *plan, c *connpool.Connection) (text []byte) {
	names, view, inUTF8 := c.Names(), c.Names().View(), c.Product().Quirks().NotifiesInUTF8
	add := func(filter []byte, events Events) {
		if group := slices.Concat([]byte(" ("), filter, []byte(" ("+events.String()+"))")); !bytes.Contains(text, group) {
			text = append(text, group...)
		}
	}
	for i, g := range m.groups {
		for _, part := range p.parts[i] {
			scope := part.On(names, m.account.Table())
			if g.NeedsSubscriptions() {
				add([]byte("subscribed"), g.events)
				continue
			} else if scope.Root == m.account.User().Inbox() && !scope.Alone {
				add([]byte("personal"), g.events)
				continue
			}
			for _, pattern := range view.Patterns([]namespace.Scope{scope}) {
				head, wild := strings.CutSuffix(pattern, "*")
				if head == "" || inUTF8 && strings.Contains(head, "&") { // Such a server may not decode a name either.
					return nil
				}
				add(wire.Command(map[bool]string{true: "subtree", false: "mailboxes"}[wild], strings.TrimSuffix(head, string(view.Delimiter(head)))), g.events)
			}
		}
	}
	return text
}

// A watcher receives one backend's events on the session's ordinary connection to it.
// A second connection would halve the sessions that fit a backend's limit per user.
type watcher struct {
	*connpool.Connection
	keptAliveAt time.Time
}

// keepAliveAfter is well within a backend's autologout (RFC 3501 5.4).
const keepAliveAfter = 10 * time.Minute

// isOpen reports whether w's connection has neither failed nor left the pool.
func (m *Monitor) isOpen(w *watcher) bool {
	return w.Failure() == nil && m.account.Connections.Connected(w.Backend().Name) == w.Connection
}

// isFor reports whether the watcher works, and asks for what a plan wants.
func (w *watcher) isFor(m *Monitor, p *plan) bool {
	if m.isOpen(w) && time.Since(w.keptAliveAt) > keepAliveAfter {
		w.keptAliveAt = time.Now()
		_, _ = w.Do([]byte("CAPABILITY")) // NOOP would report the selected mailbox's expunges.
	}
	return m.isOpen(w) && w.Notifying != "" && w.NotifyGroups == string(m.groupsFor(p, w.Connection))
}

// watch adds a watcher for a plan, if the backend can have one.
func (m *Monitor) watch(p *plan) error {
	a := m.account
	if m.refused[p.backend.Name] || len(m.watchers) >= a.Limits().BackendsPerSession {
		return nil
	}
	if known := a.Env().Cluster.Capabilities().Of(p.backend); known != nil && !known.Has("NOTIFY") {
		return nil
	}
	c, err := a.Connections.Connect(p.backend)
	if err == nil {
		_, err = a.Connections.GetNames(c)
	}
	if err != nil {
		return err
	}
	w := &watcher{Connection: c, keptAliveAt: time.Now()}
	if groups := string(m.groupsFor(p, c)); groups != "" && c.Capabilities.Has("NOTIFY") {
		command, verb := m.formatCommand(groups), notifySet
		if m.catchUp {
			verb += " STATUS"
		}
		if c.Events = new(backend.EventQueue); c.Must([]byte(strings.Replace(command, notifySet, verb, 1))) == nil {
			c.Notifying, c.NotifyGroups, m.watchers[p.backend.Name] = command, groups, w
			m.emitQueued(w)
			return nil
		}
		c.Events = nil
	}
	m.refused[p.backend.Name] = c.Failure() == nil
	return nil
}

// unwatch leaves w's backend to report only the selected mailbox's events of r, which may be nil.
func (m *Monitor) unwatch(w *watcher, r *Request) {
	if w.NotifyGroups = ""; m.isOpen(w) {
		_ = r.Configure(w.Connection) // The session sees a failure in the connection.
	}
	w.Events = nil
}

const notifySet = "NOTIFY SET"

// formatCommand returns the NOTIFY command for a backend that must also report groups.
// Without a selected filter, the backend must still keep the session's message count current.
func (r *Request) formatCommand(groups string) string {
	filter := "SELECTED"
	if r.Delayed || r.Selected == 0 {
		filter = "SELECTED-DELAYED"
	}
	return notifySet + " (" + filter + " (" + cmp.Or(r.Selected, Messages|Flags).String() + "))" + groups
}

// Configure sends c, if it has NOTIFY, the command for r's selected filter and c.NotifyGroups,
// unless that is in force already. Either of r and c may be nil.
func (r *Request) Configure(c *connpool.Connection) error {
	if c == nil || !c.Capabilities.Has("NOTIFY") {
		return nil
	}
	command := ""
	if r != nil && (r.Selected != 0 || c.NotifyGroups != "" || c.Notifying != "") {
		command = r.formatCommand(c.NotifyGroups)
	}
	return sendNotify(c, command)
}

// SuspendSelected stops the events of c's selected mailbox until the next [Request.Configure].
func SuspendSelected(c *connpool.Connection) error {
	if c.NotifyGroups == "" {
		return sendNotify(c, "")
	}
	return sendNotify(c, notifySet+c.NotifyGroups)
}

// sendNotify puts command in force on c. An empty one is NOTIFY NONE.
func sendNotify(c *connpool.Connection, command string) error {
	if c.Notifying == command {
		return nil
	}
	status, err := c.Do([]byte(cmp.Or(command, "NOTIFY NONE")))
	if c.Notifying = ""; status.OK() {
		c.Notifying = command
	}
	return err
}

// emitQueued translates and emits w's queued responses. The backend has applied the filter SUBSCRIBED, if there is one.
func (m *Monitor) emitQueued(w *watcher) {
	for _, held := range w.Events.PopAll() {
		if p := backend.AfterHead(held); backend.IsStatusResponse(held) {
			if name, counts := m.nameOn(w, p.AString()); counts && p.Space().Err() == nil {
				m.emitIfRequested(Event{Name: name, Status: string(p.Value())}, true, Messages|Flags)
			}
		} else if e, counts := m.readListEvent(w, &p); counts && p.Err() == nil {
			m.emitIfRequested(e, true, Names|Subscriptions)
		}
	}
}

func (m *Monitor) readListEvent(w *watcher, p *wire.Parser) (e Event, counts bool) {
	p.List(func() {
		// One backend cannot know of the children on another.
		if attribute := p.Flag(); !strings.HasSuffix(strings.ToLower(attribute), "children") {
			e.Attributes = append(e.Attributes, attribute)
		}
	})
	p.Space().Value()
	e.Name, counts = m.nameOn(w, p.Space().AString())
	if !p.Accept(' ') {
		return e, counts
	}
	p.List(func() {
		if !strings.EqualFold(p.AString(), "OLDNAME") {
			p.Space().Value()
			return
		}
		p.Space().List(func() {
			if old, counted := m.nameOn(w, p.AString()); counted && counts {
				e.OldName = old
			} else if counted { // It has been renamed out of sight.
				e, counts = Event{Name: old, Attributes: []string{nonExistent}}, true
			}
		})
	})
	return e, counts
}

const nonExistent = `\NonExistent`

// nameOn reads a backend's name of a mailbox, and reports whether that backend's word on it counts.
func (m *Monitor) nameOn(w *watcher, encoded string) (namespace.Name, bool) {
	view := w.Names().View()
	there, err := view.Parse(encoded)
	if w.Product().Quirks().NotifiesInUTF8 && namespace.IsMisencoded(encoded) {
		there, err = view.ParseText(encoded)
	}
	if err != nil {
		return there, false
	}
	rows := w.Names().TranslateRows(m.account.Table(), []listing.Row{{Name: there}})
	if len(rows) == 0 {
		return there, false
	}
	return rows[0].Name, m.routesTo(rows[0].Name, w.Backend())
}
