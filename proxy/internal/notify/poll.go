package notify

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/extension"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/tree"
	"github.com/imapproxy/imapproxy/routing"
)

// maxStatusBytes bounds the status that is kept for one mailbox.
const maxStatusBytes = 512

// A state is what a look has shown of one mailbox.
type state struct {
	backend            string
	exists, subscribed bool
	// messages and flags are the status items that tell of each kind of event.
	messages, flags string
}

// poll lists some backends, asks for the status of their mailboxes, and tells of what has changed.
func (m *Monitor) poll(plans []*plan) (gap error) {
	before := m.polled
	m.polled = map[namespace.Name]state{}
	for _, p := range plans {
		now, err := m.lookAt(p)
		if wire.IsBye(err) {
			return err
		}
		for name, was := range before {
			if _, still := now[name]; was.backend != p.backend.Name {
				continue
			} else if err != nil {
				m.polled[name] = was // Nothing is taken for deleted because its backend is down.
			} else if !still && m.routesTo(name, p.backend) {
				m.compare(name, was, state{})
			}
		}
		if err != nil {
			gap = cluster.ErrUnavailable
			continue
		}
		for _, name := range namespace.ParentsFirst(now) {
			was := before[name]
			if m.polled[name] = now[name]; !m.listed[p.backend.Name] { // It is no news that the mailbox exists.
				if was = now[name]; m.catchUp {
					was.messages = ""
				}
			}
			m.compare(name, was, now[name])
		}
		m.listed[p.backend.Name] = true
		if len(m.polled) > m.account.Limits().NotifyMailboxes {
			m.account.Hit("notify_mailboxes")
			return ErrOverflow
		}
	}
	for name := range m.listed {
		if !slices.ContainsFunc(plans, func(p *plan) bool { return p.backend.Name == name }) {
			delete(m.listed, name)
		}
	}
	return gap
}

func (m *Monitor) compare(name namespace.Name, was, now state) {
	listing, subscribed := Event{Name: name}, was.subscribed || now.subscribed
	if !now.exists {
		listing.Attributes = append(listing.Attributes, nonExistent)
	}
	if now.subscribed {
		listing.Attributes = append(listing.Attributes, `\Subscribed`)
	}
	var changes Events
	if was.exists != now.exists {
		changes |= Names
	}
	if was.subscribed != now.subscribed {
		changes |= Subscriptions
	}
	m.emitIfRequested(listing, subscribed, changes)
	switch status := (Event{Name: name, Status: "(" + now.messages + now.flags + ")"}); {
	case now.messages == "":
	case was.messages != now.messages:
		m.emitIfRequested(status, subscribed, Messages)
	case was.flags != now.flags:
		m.emitIfRequested(status, subscribed, Flags)
	}
}

// lookAt returns the mailboxes on one backend that the client has asked about.
func (m *Monitor) lookAt(p *plan) (map[namespace.Name]state, error) {
	subscriptions := slices.ContainsFunc(m.groups, func(g group) bool { return g.NeedsSubscriptions() || g.events&Subscriptions != 0 })
	rows, err := tree.ListParts(m.account, slices.Concat(p.parts...), subscriptions)
	if err != nil {
		return nil, err
	}
	states := map[namespace.Name]state{}
	for _, row := range rows {
		if s := states[row.Name]; row.Subscription || row.Selectable() {
			states[row.Name] = state{backend: p.backend.Name, exists: s.exists || !row.Subscription, subscribed: s.subscribed || row.Subscription}
		}
	}
	var requested []namespace.Name
	for name, s := range states {
		switch events := m.eventsOf(Mailbox{name, s.subscribed}); {
		case events == 0 && (!subscriptions || !s.exists):
			delete(states, name)
		case events&Messages != 0 && s.exists && name != m.account.Selected().Name:
			requested = append(requested, name)
		}
	}
	if len(states) > m.account.Limits().NotifyMailboxes {
		return states, nil
	}
	return states, m.requestStatus(p.backend, requested, states)
}

func (m *Monitor) requestStatus(b *routing.Backend, names []namespace.Name, states map[namespace.Name]state) error {
	if len(names) == 0 {
		return nil
	}
	c, err := m.account.Connections.Connect(b)
	if err != nil {
		return err
	}
	items := " (MESSAGES UIDNEXT UIDVALIDITY UNSEEN)"
	if m.account.Enabled().Has(capability.Condstore) && extension.Supports(c.Capabilities, "CONDSTORE") {
		items = " (MESSAGES UIDNEXT UIDVALIDITY UNSEEN HIGHESTMODSEQ)"
	}
	var commands [][]byte
	byEncoding := map[string]namespace.Name{}
	for _, name := range names {
		mailbox := locator.Mailbox{Name: name}
		if m.account.Mailboxes.RecordVisible(name); m.account.Mailboxes.Lookup(&mailbox) == nil && m.account.Mailboxes.Open(&mailbox) == nil && mailbox.Connection == c {
			byEncoding[mailbox.BackendName], commands = name, append(commands, append(wire.Command("STATUS", mailbox.BackendName), items...))
		}
	}
	_, err = c.DoAll(commands, backend.Claim{Word: "STATUS", Read: func(p *wire.Parser) error {
		name, asked := byEncoding[p.AString()]
		s := states[name]
		p.Space().List(func() {
			item := p.Keyword()
			if text := " " + item + " " + string(p.Space().Value()); item == "UNSEEN" || item == "HIGHESTMODSEQ" {
				s.flags += text
			} else {
				s.messages += text
			}
			if len(s.flags)+len(s.messages) > maxStatusBytes {
				p.Fail("there are more status items than were requested")
			}
		})
		if asked && s.messages != "" {
			s.messages = s.messages[1:]
			states[name] = s
		}
		return nil
	}})
	return err
}
