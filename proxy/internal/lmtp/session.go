package lmtp

import (
	"slices"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/smtp"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/frontend"
	"github.com/imapproxy/imapproxy/proxy/internal/smtpserver"
	"github.com/imapproxy/imapproxy/proxy/internal/staging"
)

// FrontEnd returns how LMTP clients are served.
func FrontEnd() frontend.Protocol {
	return frontend.Protocol{Protocol: smtp.LMTP(), Serve: new(service).serve, Goodbye: smtpserver.FormatGoodbye}
}

// A service is what the sessions of one proxy share.
type service struct {
	staging      staging.Service
	addressForms addressFormCache
}

// A session is one mail server's connection.
type session struct {
	smtpserver.Session
	service    *service
	sender     *smtp.Path // nil outside a transaction
	recipients []*recipient
	targets    []*target
}

func (v *service) serve(shared *frontend.Session) error {
	s := &session{Session: smtpserver.Session{Session: shared, Dialect: "LMTP"}, service: v}
	if !s.IsTrusted() {
		s.Log(zap.WarnLevel, "refused a client that is not in allow_from")
		return wire.Bye("", "Your address may not deliver mail here")
	}
	return s.Serve(s.run, func() bool { return s.sender != nil })
}

// run runs a command. It returns no reply if it has sent its own.
func (s *session) run(c smtpserver.Command) (reply, error) {
	switch c.Verb {
	case "LHLO":
		return s.hello(c), nil
	case "STARTTLS":
		if s.OffersTLS() {
			s.reset()
		}
	case "MAIL":
		return s.mail(c.Argument), nil
	case "RCPT":
		return s.rcpt(c.Argument), nil
	case "DATA":
		return s.data()
	case "RSET":
		s.reset()
	case "HELO", "EHLO":
		return "500 5.5.1 This is LMTP; say LHLO", nil // RFC 2033 4.1
	}
	return s.RunCommon(c)
}

// hello announces every extension while no backend has answered yet. A mail server
// recodes or bounces a message for want of one, which an outage must not cause.
//
// SIZE is the largest limit. A backend with a lower one refuses for its own recipients.
func (s *session) hello(c smtpserver.Command) reply {
	answer := s.RunHello(c, append(smtp.CommonExtensions(s.Offers(), slices.Max), "ENHANCEDSTATUSCODES"))
	if answer.OK() {
		s.reset()
	}
	return answer
}

func (s *session) mail(argument string) reply {
	sender, ok := smtp.ParsePath(argument, "FROM:")
	switch {
	case s.ClientName == "":
		return "503 5.5.1 Say LHLO first"
	case s.sender != nil:
		return "503 5.5.1 A transaction is under way"
	case !ok:
		return "501 5.5.4 The syntax is MAIL FROM:<address>"
	case !hasKnownParameters(sender):
		return smtpserver.ReplyUnknownParameter
	}
	// Backends are told once a recipient shows that they are needed.
	s.sender = &sender
	return "250 2.1.0 OK"
}

// reset ends the transaction.
func (s *session) reset() {
	for _, r := range s.recipients {
		r.closeStaging()
	}
	s.sender, s.recipients = nil, nil
	s.releaseTargets()
}
