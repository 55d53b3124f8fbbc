package namespace

import "strings"

// outboxLevel is the top-level mailbox below which a user's Sieve script files
// the mail for mailboxes that it cannot reach. No client's view has it.
const outboxLevel = "imapproxy-outbox"

// Maildir++ allows no dot in a level, and Cyrus reads @ as the start of a domain.
var (
	outboxEscaper   = strings.NewReplacer("=", "=3D", ".", "=2E", "@", "=40")
	outboxUnescaper = strings.NewReplacer("=3D", "=", "=2E", ".", "=40", "@")
)

// Outbox returns the root of a user's outbox.
func Outbox(user string) Name { return Inbox(user).Child(outboxLevel) }

// InOutbox returns the mailbox in user's outbox that stands for n.
func (n Name) InOutbox(user string) Name {
	return Name{Outbox(user).key + Separator + outboxEscaper.Replace(n.key)}
}

// IsOutbox reports whether n is the root of its owner's outbox, or lies below it.
func (n Name) IsOutbox() bool {
	return strings.Contains(n.key, outboxLevel) && n.Owner() != "" && Outbox(n.Owner()).Contains(n)
}

// FromOutbox reverses [Name.InOutbox]. It reports false if n stands for no mailbox.
func (n Name) FromOutbox() (Name, bool) {
	if !n.IsOutbox() {
		return Name{}, false
	}
	escaped := strings.TrimPrefix(n.key, Outbox(n.Owner()).key+Separator)
	original, err := FromSegments(strings.Split(outboxUnescaper.Replace(escaped), Separator))
	return original, err == nil && escaped != n.key && !original.IsOutbox() && (original.Owner() != "" || !original.IsRoot())
}
