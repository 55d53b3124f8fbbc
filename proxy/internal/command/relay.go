package command

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// relay sends a command, as it is, to the selected mailbox's backend.
func relay(s *session.Session, c *session.Command) error { return s.Relay(c.Text()) }

// relayNumbered is relay for a command whose first argument is message numbers.
func relayNumbered(s *session.Session, c *session.Command) error {
	if !s.Mailbox.HasUnreportedExpunges() {
		return relay(s, c)
	}
	before := len(c.Text()) - len(c.Args.Space().Rest())
	set := c.Args.SequenceSet()
	if err := c.Args.Err(); err != nil {
		return err
	}
	if set, _ = s.Mailbox.ToBackendSet(set); len(set) == 0 {
		return s.Reply(wire.Status{Kind: "OK", Code: "EXPUNGEISSUED", Text: "Those messages have been expunged"})
	}
	return s.Relay(slices.Concat(c.Text()[:before], set, c.Args.Rest()))
}

// relayToHome sends a command, as it is, to the user's home backend.
func relayToHome(s *session.Session, c *session.Command) error {
	home, err := s.Account().Connections.ConnectHome()
	if err != nil {
		return err
	}
	if inbox := s.Account().User().Inbox(); c.Name() == "SETMETADATA" && !inbox.IsZero() {
		s.Account().Env().RecordChange(inbox, true)
	}
	return s.Forward(home, c.Text())
}

// passThrough serves a command that only the operator has told the proxy of.
func passThrough(s *session.Session, c *session.Command) error {
	if s.Account().Selected().Connection != nil {
		return relay(s, c)
	}
	return relayToHome(s, c)
}

// routeByMailbox returns the handler of a command whose first argument is a
// mailbox, and which needs nothing but that name translated.
func routeByMailbox(intent access.Intent) session.Handler {
	return func(s *session.Session, c *session.Command) error {
		arg, err := readMailbox(c)
		if err != nil {
			return err
		}
		return arg.route(s, intent)
	}
}

// A mailboxArgument is a client's name of a mailbox, with the command's text around it.
type mailboxArgument struct {
	name          string
	before, after []byte
}

// readMailbox reads the next argument as a mailbox.
func readMailbox(c *session.Command) (arg mailboxArgument, err error) {
	p := c.Args.Space()
	if p.Err() == nil {
		arg.before = c.Parsed()
	}
	if arg.name = p.AString(); len(p.Rest()) > 0 && p.Peek() != ' ' {
		p.Fail("the mailbox name is malformed")
	}
	arg.after = p.Rest()
	return arg, p.Err()
}

// route forwards the command to the mailbox's backend.
func (arg *mailboxArgument) route(s *session.Session, intent access.Intent) error {
	m, err := s.Account().Mailboxes.Locate(arg.name, intent)
	if err != nil {
		return err
	}
	return s.ForwardAbout(&m, arg.before, arg.after)
}
