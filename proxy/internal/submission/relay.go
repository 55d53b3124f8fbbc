package submission

import (
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/smtp"
	"github.com/imapproxy/imapproxy/proxy/internal/frontend"
	"github.com/imapproxy/imapproxy/proxy/internal/smtpserver"
)

// runAfterLogin relays a command, or answers it after all earlier ones. MAIL and RCPT
// go to the server together with the commands that have arrived behind them (RFC 2920).
func (s *session) runAfterLogin(c smtpserver.Command) (smtp.Reply, error) {
	line, refusal := encodeCommand(c, s.Home.Offers)
	if line != "" {
		s.CountCommand(true)
		s.Home.PutString(line)
		s.Home.PutString("\r\n")
		if c.Verb == "DATA" {
			return "", s.relayMessage()
		}
		s.pendingCount, s.pendingBytes = s.pendingCount+1, s.pendingBytes+len(line)
		if c.Verb != "NOOP" && s.Client.HasLine() && s.Home.Offers.Has("PIPELINING") && s.pendingCount < s.Limits().Pipeline && s.pendingBytes < backend.Window {
			return "", nil
		}
	}
	if err := s.relayReplies(); err != nil {
		return "", err
	} else if line != "" || refusal != "" {
		return refusal, nil
	}
	switch c.Verb {
	case "EHLO", "HELO":
		reply := s.RunHello(c, s.listExtensions())
		if reply.OK() { // It ends the transaction (RFC 5321 4.1.4).
			if _, err := smtp.RequestExpecting(s.Home, "RSET", "250"); err != nil {
				return "", frontend.ErrLost.Because(err)
			}
		}
		return reply, nil
	case "AUTH":
		return "503 5.5.1 Already authenticated", nil
	case "QUIT":
		s.Home.PutString("QUIT\r\n")
	}
	return s.RunCommon(c)
}

// encodeCommand returns the line for a server that has offers, or the reply that refuses c.
// Both are empty for a command that the proxy answers itself.
func encodeCommand(c smtpserver.Command, offers *backend.Capabilities) (line string, refusal smtp.Reply) {
	var keyword string
	switch c.Verb {
	case "DATA", "RSET", "NOOP":
		return c.Verb, ""
	case "MAIL":
		keyword = "FROM:"
	case "RCPT":
		keyword = "TO:"
	default:
		return "", ""
	}
	path, ok := smtp.ParsePath(c.Argument, keyword)
	if !ok {
		return "", smtp.Reply("501 5.5.4 The syntax is " + c.Verb + " " + keyword + "<address>")
	}
	// AUTH= must be accepted, and need not be trusted (RFC 4954 section 5).
	path.Parameters = slices.DeleteFunc(path.Parameters, func(p string) bool { return strings.HasPrefix(strings.ToUpper(p), "AUTH=") })
	parameters, ok := path.EncodeParameters(offers.Has)
	if !ok {
		return "", smtpserver.ReplyUnknownParameter
	}
	return c.Verb + " " + keyword + "<" + path.Text + ">" + parameters, ""
}

// relayReplies passes on the replies to the pending commands.
func (s *session) relayReplies() error {
	for s.pendingBytes = 0; s.pendingCount > 0; s.pendingCount-- {
		reply, err := s.readReply('3')
		if err != nil {
			return err
		}
		s.WriteLine(string(reply))
	}
	return nil
}

// readReply reads the server's next reply. One whose code starts with the digit
// invalidClass shows that the server is in another state than the proxy, and ends the session.
func (s *session) readReply(invalidClass byte) (smtp.Reply, error) {
	reply, err := smtp.Request(s.Home, "")
	if err == nil && reply[0] == invalidClass {
		err = s.Home.Fail(fmt.Errorf("unexpected reply %q", reply))
	}
	if err != nil {
		return "", frontend.ErrLost.Because(err)
	}
	return reply, nil
}
