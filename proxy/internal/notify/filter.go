package notify

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Filter picks mailboxes, for NOTIFY (RFC 5465 section 6) and for ESEARCH (RFC 7377 2.2).
type Filter struct {
	kind  string
	names []string // as text
	view  *namespace.View
}

// A Mailbox is one that a filter is tried on.
type Mailbox struct {
	Name       namespace.Name
	Subscribed bool
}

// ParseFilter reads a filter in which the client encodes names. It drops those that no mailbox can have, such as one of over maxNameBytes.
func ParseFilter(p *wire.Parser, view *namespace.View, maxNameBytes int) Filter {
	f := Filter{kind: p.Keyword(), view: view}
	readName := func() {
		encoded := p.AString()
		if text, err := view.DecodeText(encoded); err == nil && len(encoded) <= maxNameBytes && len(f.names) <= maxNames {
			f.names = append(f.names, view.FoldInbox(text))
		}
	}
	switch f.kind {
	case "SELECTED", "SELECTED-DELAYED", "INBOXES", "PERSONAL", "SUBSCRIBED":
	case "SUBTREE", "SUBTREE-ONE", "MAILBOXES":
		if p.Space().Peek() == '(' {
			p.List(readName)
		} else {
			readName()
		}
	default:
		p.Fail("that is no filter of mailboxes")
	}
	return f
}

// HasTooManyNames reports whether ParseFilter may have dropped a name.
func (f Filter) HasTooManyNames() bool { return len(f.names) > maxNames }

// IsSelected reports whether the filter stands for the selected mailbox.
func (f Filter) IsSelected() bool { return strings.HasPrefix(f.kind, "SELECTED") }

// NeedsSubscriptions reports whether Matches must know what is subscribed.
func (f Filter) NeedsSubscriptions() bool { return f.kind == "SUBSCRIBED" }

// Patterns returns LIST patterns, as text, that match at least the filter's mailboxes.
func (f Filter) Patterns() (patterns []string) {
	switch f.kind {
	case "INBOXES":
		return []string{"INBOX"}
	case "SUBSCRIBED":
		return []string{"*"}
	case "PERSONAL":
		return nil // No pattern leaves out the other namespaces. See Scopes.
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(f.names))) {
		if patterns = append(patterns, name); f.kind != "MAILBOXES" {
			patterns = append(patterns, strings.TrimSuffix(name, string(f.view.Delimiter(name)))+string(f.view.Delimiter(name))+"*")
		}
	}
	return patterns
}

// Scopes returns the subtrees that the filter has beside those of Patterns.
func (f Filter) Scopes() []namespace.Scope {
	if user := f.view.Viewer().User; f.kind == "PERSONAL" && user != "" {
		return []namespace.Scope{{Root: namespace.Inbox(user)}}
	}
	return nil
}

// Matches reports whether the filter picks a mailbox.
func (f Filter) Matches(m Mailbox) bool {
	inbox := namespace.Inbox(f.view.Viewer().User)
	switch f.kind {
	case "INBOXES":
		return m.Name == inbox
	case "PERSONAL":
		return inbox.Contains(m.Name)
	case "SUBSCRIBED":
		return m.Subscribed
	}
	text, encoded := f.view.Text(m.Name)
	delimiter := string(f.view.Delimiter(text))
	return encoded && slices.ContainsFunc(f.names, func(name string) bool {
		rest, hasPrefix := strings.CutPrefix(text, strings.TrimSuffix(name, delimiter))
		below, isBelow := strings.CutPrefix(rest, delimiter)
		return text == name || hasPrefix && isBelow && (f.kind == "SUBTREE" || f.kind == "SUBTREE-ONE" && !strings.Contains(below, delimiter))
	})
}
