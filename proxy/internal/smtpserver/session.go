// Package smtpserver holds what the servers of SMTP's variants share: the command
// loop, and the commands that need no backend (RFC 5321).
package smtpserver

import (
	"errors"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/smtp"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/frontend"
)

// ReplyUnknownParameter refuses a MAIL or RCPT.
const ReplyUnknownParameter smtp.Reply = "555 5.5.4 A parameter is not supported"

// FormatGoodbye returns the last line of a session. It is always a 4xx, so that the client keeps its messages.
func FormatGoodbye(reason wire.Status) string { return "421 4.3.0 " + reason.Text }

// A Session is one client's connection.
type Session struct {
	*frontend.Session
	// Dialect names the protocol in the greeting, such as "LMTP".
	Dialect string
}

// A Command is one line from the client.
type Command struct {
	// Verb is in upper case. It is empty if the line is too long.
	Verb, Argument string
	tooLong        bool
}

// maxLine bounds a command. It is twice what RFC 5321 4.5.3.1.4 and the extensions allow.
// AUTH may carry a long token, so only login_line bounds it.
const maxLine = 4096

func parseCommand(line string) Command {
	verb, argument, _ := strings.Cut(line, " ")
	if verb = strings.ToUpper(verb); len(line) > maxLine && verb != "AUTH" {
		return Command{tooLong: true}
	}
	return Command{Verb: verb, Argument: argument}
}

// Serve greets the client, and calls run for each command until the session ends. run
// returns an empty reply if it sends its own. While inTransaction returns true, a 503 does
// not count towards bad_commands, since a pipelined DATA gets it when every RCPT has failed.
func (s *Session) Serve(run func(Command) (smtp.Reply, error), inTransaction func() bool) error {
	s.WriteLine("220 " + smtp.Hostname() + " " + s.Dialect + " imapproxy ready")
	for {
		if err := s.AwaitCommand(s.Limits().StallTimeout, "stall_timeout"); err != nil {
			return err
		}
		line, err := s.ReadLine()
		if err != nil {
			return err
		}
		reply, err := run(parseCommand(line))
		if reply != "" {
			s.WriteLine(string(reply))
			s.CountCommand(!strings.HasPrefix(reply.Code(), "50") || reply.Code() == "503" && inTransaction())
		}
		if err != nil {
			return err
		}
	}
}

// RunCommon answers the commands that are the same in every variant, and refuses all
// others. For RSET and STARTTLS, the caller has ended its transaction.
func (s *Session) RunCommon(c Command) (smtp.Reply, error) {
	switch c.Verb {
	case "STARTTLS":
		if !s.OffersTLS() {
			return "502 5.5.1 TLS is not on offer", nil
		}
		s.ClientName = "" // RFC 3207 4.2
		s.WriteLine("220 2.0.0 Begin TLS")
		return "", s.StartTLS()
	case "RSET", "NOOP":
		return "250 2.0.0 OK", nil
	case "VRFY":
		return "252 2.3.3 Try RCPT instead", nil
	case "QUIT":
		return "221 2.0.0 Bye", frontend.ErrLoggedOut
	}
	switch {
	case c.tooLong:
		return "500 5.5.2 The command is too long", nil
	case strings.HasSuffix(c.Argument, " HTTP/1.1"):
		// A web page can make a browser post commands to a port on loopback.
		return "", wire.Bye("", "This is "+s.Dialect).Because(errors.New("the client spoke HTTP"))
	}
	return "500 5.5.1 Unknown command", nil
}

// RunHello answers HELO, EHLO or LHLO, and sets ClientName. It adds STARTTLS and PIPELINING to extensions.
func (s *Session) RunHello(c Command, extensions []string) smtp.Reply {
	name := strings.TrimSpace(c.Argument)
	if name == "" {
		return smtp.Reply("501 5.5.4 " + c.Verb + " needs your host's name")
	}
	if s.ClientName = name; c.Verb == "HELO" {
		return smtp.Reply("250 " + smtp.Hostname())
	}
	lines := append([]string{smtp.Hostname()}, extensions...)
	if s.OffersTLS() {
		lines = append(lines, "STARTTLS")
	}
	return smtp.Reply("250-" + strings.Join(lines, "\r\n250-") + "\r\n250 PIPELINING")
}
