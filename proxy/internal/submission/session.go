// Package submission takes outgoing mail (RFC 6409), and relays it to the submission
// server of the user's home.
//
// No connection to a server outlives a failed login, and no command is relayed before
// a successful one. Only MAIL, RCPT, DATA, RSET, NOOP and QUIT are relayed, each encoded
// anew. The server owns the transaction: the proxy keeps no envelope, never holds a
// whole message, and acknowledges none itself.
//
// A session uses no mailbox, so it neither waits for a move nor delays one.
package submission

import (
	"errors"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/smtp"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/frontend"
	"github.com/imapproxy/imapproxy/proxy/internal/smtpserver"
)

// FrontEnd returns how submission clients are served.
func FrontEnd() frontend.Protocol {
	return frontend.Protocol{Protocol: smtp.Submission(), Serve: serve, Goodbye: smtpserver.FormatGoodbye}
}

// A session is one client's connection.
type session struct {
	smtpserver.Session
	// pendingCount and pendingBytes measure the commands that the server has yet to answer.
	pendingCount, pendingBytes int
}

func serve(shared *frontend.Session) error {
	s := &session{Session: smtpserver.Session{Session: shared, Dialect: "ESMTP"}}
	return s.Serve(s.runCommand, func() bool { return false })
}

func (s *session) runCommand(c smtpserver.Command) (smtp.Reply, error) {
	if s.Home != nil {
		return s.runAfterLogin(c)
	}
	switch c.Verb {
	case "EHLO", "HELO":
		return s.RunHello(c, s.listExtensions()), nil
	case "AUTH":
		return s.authenticate(c.Argument)
	case "MAIL", "RCPT", "DATA", "VRFY":
		return "530 5.7.0 Authentication required", nil
	}
	return s.RunCommon(c)
}

// listExtensions returns what every server has. SIZE is the smallest limit.
func (s *session) listExtensions() (lines []string) {
	offers := s.Offers()
	if len(offers) > 0 {
		if lines = smtp.CommonExtensions(offers, slices.Min); offers.Have("ENHANCEDSTATUSCODES") {
			lines = append(lines, "ENHANCEDSTATUSCODES")
		}
	}
	if s.AllowsPassword() {
		lines = append(lines, "AUTH "+strings.Join(s.Mechanisms(offers), " "))
	}
	return lines
}

// authenticate runs AUTH (RFC 4954).
func (s *session) authenticate(argument string) (smtp.Reply, error) {
	if s.ClientName == "" {
		return "503 5.5.1 Send EHLO first", nil
	}
	mechanism, initial, _ := strings.Cut(argument, " ")
	err := s.Authenticate(strings.ToUpper(mechanism), &auth.Exchange{Initial: initial, Challenge: func(challenge string) (string, error) {
		s.WriteLine("334 " + challenge)
		return s.ReadLine()
	}})
	if err == nil {
		return "235 2.7.0 Authentication successful", nil
	} else if refusal, ok := err.(wire.Status); ok { //nolint:errorlint // One that is wrapped is the cause of something else.
		return smtp.Reply(getRefusalCode(refusal) + " " + refusal.Text), nil
	}
	return "", err
}

// getRefusalCode returns the codes of a refused AUTH (RFC 4954 section 6). Only 535 blames the credentials.
func getRefusalCode(refusal wire.Status) string {
	switch {
	case errors.Is(refusal, frontend.ErrMechanism):
		return "504 5.5.4"
	case errors.Is(refusal, frontend.ErrPrivacy):
		return "538 5.7.11"
	case refusal.Kind == "BAD":
		return "501 5.5.2"
	case slices.Contains([]string{"AUTHENTICATIONFAILED", "EXPIRED", "CONTACTADMIN"}, refusal.Code):
		return "535 5.7.8"
	}
	return "454 4.7.0"
}
