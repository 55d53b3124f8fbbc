package simulation

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/test/memstore"
)

// A user is the ledger of one account: what a single server would hold after the acknowledged requests.
type user struct {
	inbox namespace.Name
	// live is the server that Consul names, and history those that it has named before.
	live    *memstore.Server
	history []*memstore.Server
	entries []*entry
	// meanings has the body that clients have seen under each UID.
	meanings map[uidKey]string
	// wasRestored is set once a restore has touched the account. Old mail and old flags may then reappear.
	wasRestored bool
	// hasLateAppend is set once a replaced mover has appended, which may leave a filler.
	hasLateAppend bool
}

type uidKey struct {
	mailbox       namespace.Name
	validity, uid uint32
}

// An entry is one message. Its body is unique, and its mailbox is zero once it has been expunged.
type entry struct {
	body, flags string
	mailbox     namespace.Name
	// unsweptOn is set from a direct delivery until clients must see the message.
	unsweptOn *memstore.Server
	delivered time.Time
	// mayBeHidden is set if a restore may have taken the message from the live server, and destroyed if it took the last copy.
	mayBeHidden, destroyed bool
	// appendedBy has the processes that have appended it where no checkpoint could take the copy back.
	appendedBy []*process
}

// mayRepeat reports whether an APPEND of unknown outcome may have duplicated the message. IMAP cannot make an APPEND conditional.
func (e *entry) mayRepeat() bool {
	return slices.ContainsFunc(e.appendedBy, func(p *process) bool { return p.hadFault })
}

func (u *user) find(body string) *entry {
	for _, e := range u.entries {
		if e.body == body {
			return e
		}
	}
	return nil
}

func (u *user) listHomesSince(switches int) []*memstore.Server {
	return append(slices.Clone(u.history[switches:]), u.live)
}

func (w *world) addMessage(u *user, s *memstore.Server, name namespace.Name) *entry {
	w.messageCount++
	e := &entry{body: fmt.Sprintf("m%03d ", w.messageCount), mailbox: name}
	u.entries = append(u.entries, e)
	s.Create(name).Append(e.body, "", int64(w.random.IntN(3))) // Dates and sizes say little.
	return e
}

// deliverDirectly bypasses the proxies, as a mail server with an outdated table does.
func (w *world) deliverDirectly(u *user) {
	s := pick(w, u.listHomesSince(max(0, len(u.history)-1)))
	e := w.addMessage(u, s, u.inbox)
	e.unsweptOn, e.delivered, e.mayBeHidden = s, time.Now(), u.wasRestored
	w.logf("direct delivery of %s to %s", e.body, s.Name)
}

// changeMail applies one request of a client to a server and to the ledger.
func (w *world) changeMail(u *user, s *memstore.Server) {
	names := []namespace.Name{u.inbox, u.inbox, u.inbox.Child("Work"), u.inbox.Child("Temp")}
	name, other := pick(w, names), pick(w, names)
	m, action := s.Mailboxes[name], pick(w, []string{"append", "append", "append", "append", "expunge", "expunge", "flag", "flag", "move", "gap", "delete", "rename"})
	update := func(message memstore.Message, change func(*entry)) {
		if e := u.find(message.Body); e != nil { // Otherwise it is a filler.
			change(e)
		}
	}
	relocate := func(message memstore.Message, to namespace.Name) { update(message, func(e *entry) { e.mailbox = to }) }
	switch {
	case m == nil || len(m.Messages) == 0 || action == "append":
		action = "append"
		w.addMessage(u, s, name)
	case action == "gap": // Many messages have come and gone.
		m.Next, m.ModSeq = m.Next+pick(w, []uint32{1, 2, 3, 3, 3, 3, 3, 120}), m.ModSeq+2
	case action == "delete" && name != u.inbox, action == "rename" && name != u.inbox && s.Mailboxes[other] == nil:
		var to namespace.Name
		if delete(s.Mailboxes, name); action == "rename" {
			renamed := s.Create(other)
			to, renamed.Next, renamed.ModSeq, renamed.Messages = other, m.Next, m.ModSeq, m.Messages
		}
		for _, message := range m.Messages {
			relocate(message, to)
		}
	case action == "flag":
		i := w.random.IntN(len(m.Messages))
		m.SetFlags(i, pick(w, []string{"", `\Seen`, `\Answered`, `\Answered \Seen`}))
		update(m.Messages[i], func(e *entry) { e.flags = m.Messages[i].Flags })
	default:
		message := pick(w, m.Messages)
		if relocate(message, namespace.Name{}); action == "move" {
			s.Create(other).Append(message.Body, message.Flags, message.Date)
			relocate(message, other)
		} else {
			action = "expunge"
		}
		m.Expunge(func(candidate memstore.Message) bool { return candidate.UID == message.UID })
	}
	if w.withTrace {
		w.logf("client: %s %s %s (%s); now %s", s.Name, action, name, other, formatMailbox(s.Mailboxes[name]))
	}
}

// checkVisible compares what a client sees on a server with the ledger.
func (w *world) checkVisible(u *user, s *memstore.Server) {
	seen := make(map[*entry]bool, len(u.entries))
	for _, name := range []namespace.Name{u.inbox, u.inbox.Child("Temp"), u.inbox.Child("Work")} {
		m := s.Mailboxes[name]
		if m == nil {
			continue
		}
		for _, message := range m.Messages {
			key, e := uidKey{name, m.Validity, message.UID}, u.find(message.Body)
			if before, known := u.meanings[key]; known && before != message.Body {
				w.failf("UID %d of %s meant %s, and means %.5s on %s", message.UID, name, before, message.Body, s.Name)
			}
			switch u.meanings[key] = message.Body; {
			case e == nil && !u.wasRestored && !u.hasLateAppend:
				w.failf("%s on %s has a filler", name, s.Name)
			case e == nil:
				continue
			case u.wasRestored || e.mayRepeat():
			case e.mailbox != name:
				w.failf("%s has returned to %s on %s", e.body, name, s.Name)
			case seen[e]:
				w.failf("%s is twice in %s on %s", e.body, name, s.Name)
			case e.flags != message.Flags:
				w.failf("%s on %s has the flags (%s), expected (%s)", e.body, s.Name, message.Flags, e.flags)
			}
			if e != nil {
				seen[e], e.unsweptOn = true, nil
			}
		}
	}
	for _, e := range u.entries {
		if !seen[e] && !e.mailbox.IsZero() && e.unsweptOn == nil && !e.mayBeHidden {
			w.failf("%s is missing from %s on %s", e.body, e.mailbox, s.Name)
		}
	}
}

func (w *world) recordSwitch(u *user, s *memstore.Server) {
	w.logf("SWITCH of %s to %s", u.inbox, s.Name)
	u.history, u.live = append(u.history, u.live), s
}

// checkSuccess checks what exit status 0 claims. homes are the servers that the user has had during the command.
func (w *world) checkSuccess(u *user, c command, homes []*memstore.Server, began time.Time, output string) {
	if c.from == nil && !slices.Contains(homes, c.to) || c.from != nil && !slices.ContainsFunc(homes, func(s *memstore.Server) bool { return s != c.from }) {
		w.failf("exit status 0, but %s has not moved", u.inbox)
	}
	for _, e := range u.entries {
		if s := e.unsweptOn; s != nil && c.from == nil && e.delivered.Before(began) && (s == c.to || strings.Contains(output, "swept from "+s.Name)) {
			e.unsweptOn = nil
		}
	}
}

func (w *world) countCopies(u *user) map[string]int {
	copies := map[string]int{}
	for _, s := range w.servers {
		for name, m := range s.Mailboxes {
			for _, message := range m.Messages {
				if u.inbox.Contains(name) {
					copies[message.Body]++
				}
			}
		}
	}
	return copies
}

// recordWrite checks that a mover's write has destroyed no last copy. With isSourceStale, the
// source was restored after the mover had compared the two, and it is the restore that destroyed it.
func (p *process) recordWrite(u *user, r *memstore.Request, isLate, isSourceStale bool) {
	u.hasLateAppend = u.hasLateAppend || isLate && r.Verb == "append"
	for _, body := range r.Bodies {
		if e := u.find(body); e != nil && (isLate || r.Server == u.live || r.Verb == "copy") {
			e.appendedBy = append(e.appendedBy, p)
		}
	}
	if r.Verb != "expunge" && r.Verb != "delete" {
		return
	}
	copies := p.countCopies(u)
	for _, e := range u.entries {
		if !e.mailbox.IsZero() && !e.destroyed && copies[e.body] == 0 {
			if e.destroyed = true; !isSourceStale {
				p.failf("%s has destroyed the last copy of %s", p.name, e.body)
			}
		}
	}
}

// recordRestore excuses what the restore itself has done.
func (w *world) recordRestore(u *user, s *memstore.Server) {
	u.wasRestored = true
	copies, isServing := w.countCopies(u), s == u.live || len(w.consul.Keys(prefix+"holds/")) > 0
	for _, e := range u.entries {
		e.destroyed = e.destroyed || copies[e.body] == 0
		e.mayBeHidden = e.mayBeHidden || isServing || e.unsweptOn != nil
	}
	// The server itself will assign UIDs again: at once if it is serving, and later in the mailboxes that only it has.
	maps.DeleteFunc(u.meanings, func(key uidKey, _ string) bool {
		restored, live := s.Mailboxes[key.mailbox], u.live.Mailboxes[key.mailbox]
		return isServing || restored != nil && restored.Validity == key.validity && (live == nil || live.Validity != key.validity)
	})
}
