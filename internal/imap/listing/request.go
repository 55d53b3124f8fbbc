package listing

import (
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Request says what a backend is asked to list.
type Request struct {
	Scopes []namespace.Scope
	// Content has only kinds that the backend can list.
	Content Content
	// Remote sends RLIST and RLSUB, to a server with MAILBOX-REFERRALS (RFC 2193 section 5).
	Remote bool
	// JoinsPatterns sends several patterns in one LIST, to a server with LIST-EXTENDED (RFC 5258 section 3).
	JoinsPatterns bool
	// Returns, if set, collects further responses about each mailbox.
	Returns *Returns
	MaxRows int
}

// maxJoinedPatterns limits the patterns in one LIST, and so its length.
const maxJoinedPatterns = 16

// FormatCommands returns the commands for r, to a server that has view and the capabilities for which has is true.
func (r Request) FormatCommands(view *namespace.View, has func(capability string) bool) [][]byte {
	var commands [][]byte
	if r.Content.Has(Mailboxes | SelectedMailboxes) {
		patternCount := 1
		if r.JoinsPatterns && !r.Remote && has("LIST-EXTENDED") {
			patternCount = maxJoinedPatterns
		}
		for patterns := range slices.Chunk(view.Patterns(r.Content.AdjustScopes(r.Scopes)), patternCount) {
			commands = append(commands, r.FormatList(has, patterns...))
		}
	}
	if r.Content.Has(Subscriptions) && !r.Content.Has(SubscribedMailboxes) {
		name := "LSUB"
		if r.Remote {
			name = "RLSUB"
		}
		for _, pattern := range view.Patterns(Subscriptions.AdjustScopes(r.Scopes)) {
			commands = append(commands, wire.AppendString([]byte(name+` "" `), pattern))
		}
	}
	return commands
}

// FormatList returns the command that lists the mailboxes of r which match any of patterns. RLIST takes only one.
func (r Request) FormatList(has func(capability string) bool, patterns ...string) []byte {
	var options []string
	name := "LIST"
	switch {
	case r.Remote:
		return wire.AppendString([]byte(`RLIST "" `), patterns[0])
	case r.Content.Has(SubscribedMailboxes):
		name = "LIST (SUBSCRIBED)"
	case r.Content.Has(SpecialUseMailboxes):
		name = "LIST (SPECIAL-USE)"
	}
	if has("SPECIAL-USE") && has("LIST-EXTENDED") {
		options = append(options, "SPECIAL-USE")
	}
	if r.Returns != nil {
		options = append(options, r.Returns.Options...)
	}
	// An extended LIST has child flags only on request (RFC 5258 section 4).
	if r.Content.Has(SelectedMailboxes) || options != nil || len(patterns) > 1 {
		options = append(options, "CHILDREN")
	}
	command := []byte(name + ` "" `)
	if len(patterns) == 1 {
		command = wire.AppendString(command, patterns[0])
	} else {
		command = append(command, '(')
		for _, pattern := range patterns {
			command = append(wire.AppendString(command, pattern), ' ')
		}
		command[len(command)-1] = ')'
	}
	if options != nil {
		command = append(command, " RETURN ("+strings.Join(options, " ")+")"...)
	}
	return command
}
