package across

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/test/lab"
)

// removeQuirks takes out of a reply the lines that the product need not send, and that the proxy may send otherwise.
func (m *model) removeQuirks(command string, reply lab.Reply) lab.Reply {
	verb := modelVerb.FindString(command)
	reply.Untagged = slices.DeleteFunc(slices.Clone(reply.Untagged), func(line string) bool {
		switch {
		case m.product.is("Cyrus") && verb == "RENAME":
			return strings.HasPrefix(line, "* OK rename ") // A commentary, in the backend's own names.
		case m.product.is("Cyrus 3.10") && strings.HasPrefix(command, "SEARCH RETURN (SAVE)"):
			return strings.HasPrefix(line, "* ESEARCH") // It should be silent (RFC 5182 2.1), and gives UIDs.
		case !m.product.is("Dovecot") && verb == "LSUB" && !strings.Contains(command, "%"):
			return strings.Contains(line, `\Noselect`) // Only % must show the parents of subscriptions (RFC 3501 6.3.9).
		case m.product.is("Courier") && strings.HasPrefix(reply.Text, "[TRYCREATE]"):
			return strings.HasPrefix(line, "* NO Invalid message sequence") // The proxy looks for the messages first.
		}
		return false
	})
	return reply
}

// excuses reports whether two replies differ for a reason that lies with the product, and not with the proxy.
func (m *model) excuses(command string, got, want lab.Reply) bool {
	switch verb := modelVerb.FindString(command); {
	case m.product.is("Dovecot") && verb == "SUBSCRIBE":
		// The backend whose prefix is "INBOX." has no namespace that could keep a subscription to another user's mailbox.
		return want.Status == "OK" && strings.HasPrefix(got.Text, "[CANNOT] This namespace has no subscriptions")
	case m.product.is("Courier") && want.Text == "Error in IMAP command received by server.":
		return got.Status == "BAD" // Courier says NO where RFC 3501 7.1.3 wants BAD.
	case m.product.is("Cyrus") && (verb == "LIST" || verb == "LSUB") && strings.Contains(command, "inbox"):
		return len(want.Untagged) == 0 && len(got.Untagged) == 1 // Its patterns match INBOX only in upper case.
	case m.product.is("Cyrus") && verb == "DELETE" && strings.Contains(command, m.server.OtherUsers):
		// Cyrus tells of children that the user may not see. The proxy does not know of them.
		return strings.HasPrefix(want.Text, "[HASCHILDREN]") && strings.HasPrefix(got.Text, "[NOPERM]")
	}
	return false
}

// reorders reports whether the product may put messages in another order than that of their arrival.
// Courier sometimes puts an appended message behind one that was copied later.
func (m *model) reorders() bool { return m.product.is("Courier") }

var modelMessageNumber = regexp.MustCompile(`^\* \d+ `)

// isReordered reports whether both sides have the same messages selected, but under other numbers.
func (m *model) isReordered() bool {
	if !m.reorders() || m.selected == "" {
		return false
	}
	const fetch = "UID FETCH 1:* (FLAGS BODY.PEEK[HEADER.FIELDS (MESSAGE-ID)])"
	got, want := gist(fetch, m.proxy.Do(fetch)), gist(fetch, m.plain.Do(fetch))
	if slices.Equal(got, want) {
		return false
	}
	for _, lines := range [][]string{got, want} {
		for i, line := range lines {
			lines[i] = modelMessageNumber.ReplaceAllString(line, "")
		}
		slices.Sort(lines)
	}
	return slices.Equal(got, want)
}

// messages returns a mailbox's messages in an order that both sides must have.
func (m *model) messages(c *lab.Client, mailbox string) []lab.Message {
	messages := c.Messages(mailbox)
	if m.reorders() {
		slices.SortFunc(messages, func(a, b lab.Message) int {
			return cmp.Or(cmp.Compare(a.Body, b.Body), slices.Compare(a.Flags, b.Flags))
		})
	}
	return messages
}
