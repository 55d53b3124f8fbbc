package pop3

import (
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	pop3client "github.com/imapproxy/imapproxy/internal/backend/pop3"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/frontend"
)

// FrontEnd returns how POP3 clients are served.
func FrontEnd() frontend.Protocol {
	return frontend.Protocol{Protocol: pop3client.Protocol(), Serve: serve, Goodbye: refusal, ResolveLogin: resolveLogin}
}

// refusal encodes the proxy's own refusal. Only [AUTH] tells a client that its
// password is at fault (RFC 3206).
func refusal(why wire.Status) string {
	switch why.Code {
	case "AUTHENTICATIONFAILED", "EXPIRED", "PRIVACYREQUIRED":
		return "-ERR [AUTH] " + why.Text
	case "UNAVAILABLE", "LIMIT", "SERVERBUG":
		return "-ERR [SYS/TEMP] " + why.Text
	case "IN-USE", "LOGIN-DELAY":
		return "-ERR [" + why.Code + "] " + why.Text
	}
	return "-ERR " + why.Text
}

// A session is one client's connection.
type session struct {
	*frontend.Session
	name string // from USER
	// owed are the commands that the backend has been sent, and has yet to answer.
	owed []command
}

func serve(shared *frontend.Session) error {
	s := &session{Session: shared}
	s.WriteLine("+OK imapproxy ready")
	for {
		if err := s.AwaitCommand(s.Limits().Autologout, "autologout"); err != nil {
			return err
		}
		run := s.authorize
		if s.Home != nil {
			run = s.transact
		}
		status, err := s.Conclude(run())
		if err != nil {
			return err
		} else if status.Kind != "" {
			s.WriteLine(refusal(status))
		}
	}
}

// authorize runs a command before login (RFC 1939 section 4).
func (s *session) authorize() error {
	line, err := s.ReadLine()
	if err != nil {
		return err
	}
	// An argument is the whole rest of the line, since a password may hold spaces.
	switch verb, argument, _ := strings.Cut(line, " "); strings.ToUpper(verb) {
	case "CAPA":
		s.writeList(s.capabilities())
	case "STLS":
		if !s.OffersTLS() {
			return wire.Bad("TLS is not on offer")
		}
		s.name = ""
		s.WriteLine("+OK Begin TLS")
		return s.StartTLS()
	case "USER":
		if !s.AllowsPassword() {
			return frontend.ErrPrivacy
		}
		s.name = argument
		s.WriteLine("+OK")
	case "PASS":
		return s.pass(argument)
	case "AUTH":
		return s.auth(argument)
	case "QUIT":
		s.WriteLine("+OK Bye")
		return frontend.ErrLoggedOut
	default:
		return wire.Bad("Unknown command, or one that needs a login")
	}
	return nil
}

func (s *session) capabilities() (names []string) {
	offers := s.Offers()
	names = []string{"RESP-CODES", "AUTH-RESP-CODE", "PIPELINING"}
	for _, name := range []string{"TOP", "UIDL"} {
		if offers.Have(name) {
			names = append(names, name)
		}
	}
	if s.OffersTLS() {
		names = append(names, "STLS")
	}
	if s.AllowsPassword() {
		names = append(names, "USER", "SASL "+strings.Join(s.Mechanisms(offers), " "))
	}
	return names
}

func (s *session) writeList(lines []string) {
	s.WriteLine("+OK")
	for _, line := range append(lines, ".") {
		s.WriteLine(line)
	}
}

func (s *session) pass(password string) error {
	name := s.name
	if s.name = ""; name == "" {
		return wire.Bad("Say USER first")
	}
	return s.welcome(s.LogIn(backend.Login{User: name, Secret: password}))
}

// auth runs AUTH (RFC 5034). Without a mechanism it lists them, as older clients expect.
func (s *session) auth(argument string) error {
	mechanism, initial, _ := strings.Cut(argument, " ")
	if mechanism == "" {
		s.writeList(s.Mechanisms(s.Offers()))
		return nil
	}
	return s.welcome(s.Authenticate(strings.ToUpper(mechanism), &auth.Exchange{Initial: initial, Challenge: func(challenge string) (string, error) {
		s.WriteLine("+ " + challenge)
		return s.ReadLine()
	}}))
}

func (s *session) welcome(loginError error) error {
	if loginError == nil {
		s.WriteLine("+OK Logged in")
	}
	return loginError
}
