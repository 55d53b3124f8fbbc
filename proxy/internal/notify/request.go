// Package notify tells a client of changes to its mailboxes on any backend (RFC 5465).
//
// A [Monitor] gives each backend that has NOTIFY a connection of its own, so that
// no event is ever taken for the answer to a command. It polls the others. An
// event counts only if it comes from a backend to which its mailbox is routed.
//
// A Monitor has no goroutine. It belongs to its account's owner, which also sees
// to the selected mailbox. It never writes to a client.
package notify

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// Events is a set of the events of RFC 5465 section 5.
type Events uint8

// The events that are supported. Messages is MessageNew and MessageExpunge, which go together.
const (
	Messages Events = 1 << iota
	Flags
	Names
	Subscriptions
)

// String returns the events as NOTIFY lists them.
func (e Events) String() string {
	var names []string
	for i, name := range []string{"MessageNew MessageExpunge", "FlagChange", "MailboxName", "SubscriptionChange"} {
		if e&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, " ")
}

// A Request is the arguments of NOTIFY SET.
type Request struct {
	// Status asks for each mailbox's status at the start.
	Status bool
	// Selected are the events of the selected mailbox. If Delayed, an expunge waits for a command that allows it.
	Selected Events
	Delayed  bool
	// Fetch is the items to send of each new message there, in parentheses, or nil.
	Fetch []byte

	groups []group
}

type group struct {
	Filter
	events Events
}

// maxNames bounds the filters and the names in one command.
const maxNames = 1000

var errBadEvent = wire.Status{Kind: "NO", Code: "BADEVENT", Args: "(" + (Messages | Flags | Names | Subscriptions).String() + ")", Text: "That event is not supported"}

// ParseRequest reads what follows NOTIFY SET.
func ParseRequest(p *wire.Parser, view *namespace.View, maxNameBytes int) (*Request, error) {
	r, supported, hasSelected, names := new(Request), true, false, 0
	if r.Status = p.Space().AcceptKeyword("STATUS"); r.Status {
		p.Space()
	}
	for more := true; more; more = p.Accept(' ') {
		p.Expect('(')
		filter := ParseFilter(p, view, maxNameBytes)
		events, fetch, known := parseEvents(p.Space())
		p.Expect(')')
		switch names += 1 + len(filter.names); {
		case names > maxNames:
			return nil, wire.No("NOTIFICATIONOVERFLOW", "Too many mailboxes are named")
		case !filter.IsSelected() && fetch != nil:
			p.Fail("only the selected mailbox can have items fetched")
		case !filter.IsSelected():
			r.addGroup(group{filter, events})
		case hasSelected || events&(Names|Subscriptions) != 0:
			p.Fail("the selected mailbox can be named once, and has only events of messages")
		default:
			hasSelected, r.Selected, r.Delayed, r.Fetch = true, events, filter.kind == "SELECTED-DELAYED", slices.Clone(fetch)
		}
		supported = supported && known
	}
	if err := p.End(); err != nil {
		return nil, err
	} else if !supported {
		return nil, errBadEvent
	}
	return r, nil
}

// addGroup merges groups that differ only in their names. Each group costs a pass over the routes.
func (r *Request) addGroup(added group) {
	if i := slices.IndexFunc(r.groups, func(g group) bool { return g.kind == added.kind && g.events == added.events }); i >= 0 {
		r.groups[i].names = append(r.groups[i].names, added.names...)
	} else {
		r.groups = append(r.groups, added)
	}
}

func parseEvents(p *wire.Parser) (events Events, fetch []byte, known bool) {
	if known = true; p.AcceptKeyword("NONE") {
		return 0, nil, true
	}
	var arrivals, expunges bool
	previous := ""
	p.List(func() {
		if p.Peek() == '(' && previous == "MESSAGENEW" {
			fetch, previous = p.Value(), ""
			return
		}
		switch previous = p.Keyword(); previous {
		case "MESSAGENEW":
			events, arrivals = events|Messages, true
		case "MESSAGEEXPUNGE":
			expunges = true
		case "FLAGCHANGE":
			events |= Flags
		case "MAILBOXNAME":
			events |= Names
		case "SUBSCRIPTIONCHANGE":
			events |= Subscriptions
		default:
			known = false
		}
	})
	if arrivals != expunges || events&Flags != 0 && !arrivals || events == 0 && known {
		p.Fail("MessageNew and MessageExpunge go together, and FlagChange needs both")
	}
	return events, fetch, known
}

// eventsOf returns what the client wants to hear of a mailbox.
func (r *Request) eventsOf(m Mailbox) (events Events) {
	for _, g := range r.groups {
		if g.Matches(m) {
			events |= g.events
		}
	}
	return events
}
