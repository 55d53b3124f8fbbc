package sieve

import (
	"errors"
	"slices"
	"strings"

	sieveclient "github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/frontend"
)

// FrontEnd returns how ManageSieve clients are served.
func FrontEnd() frontend.Protocol {
	return frontend.Protocol{Protocol: sieveclient.Protocol(), Serve: serve, Goodbye: func(why wire.Status) string { return spell("BYE", why) }}
}

// encode returns a response of the proxy's own, with its code (RFC 5804 1.3).
func spell(kind string, why wire.Status) string {
	switch why.Code {
	case "UNAVAILABLE", "LIMIT", "SERVERBUG":
		kind += " (TRYLATER)"
	case "PRIVACYREQUIRED":
		kind += " (ENCRYPT-NEEDED)"
	}
	return kind + " " + quoteForClient(why.Text)
}

// quoteForClient is quote for a response, whose literals have no plus sign.
func quoteForClient(text string) string {
	quoted := sieveclient.Quote(text)
	if quoted[0] == '{' {
		return strings.Replace(quoted, "+}", "}", 1)
	}
	return quoted
}

// A session is one client's connection.
type session struct{ *frontend.Session }

func serve(shared *frontend.Session) error {
	s := session{shared}
	s.announce()
	for {
		if err := s.AwaitCommand(s.Limits().Autologout, "autologout"); err != nil {
			return err
		}
		status, err := s.Conclude(s.next())
		if err != nil {
			return err
		} else if status.Kind != "" {
			s.WriteLine(spell("NO", status))
		}
	}
}

// readLine reads a command, or a response to a challenge.
func (s session) readLine() ([]byte, error) {
	size, limit := s.Limits().LoginLine, "login_line"
	if s.Home != nil {
		size, limit = s.Limits().HeldLiterals, "held_literals"
	}
	line, err := sieveclient.ReadLine(s.Client, size)
	return line, s.ClientError(err, limit)
}

// next reads a command and runs it.
func (s session) next() error {
	line, err := s.readLine()
	if err != nil {
		return err
	}
	c, err := parseCommand(line)
	switch wanted, _ := signatureOf(c.verb); {
	case err != nil:
		return err
	case wanted.relayed && s.Home == nil:
		return wire.Bad("Log in first")
	case c.verb == "LOGOUT":
		s.WriteLine(`OK "Bye"`)
		return frontend.ErrLoggedOut
	case c.verb == "STARTTLS":
		return s.startTLS()
	case c.verb == "AUTHENTICATE":
		return s.authenticate(append(c.arguments, ""))
	case s.Home != nil:
		return s.relay(c)
	case c.verb == "CAPABILITY":
		s.announce()
	case len(c.arguments) > 0:
		s.WriteLine("OK (TAG " + quoteForClient(c.arguments[0]) + `) "Done"`)
	default:
		s.WriteLine(`OK "Done"`)
	}
	return nil
}

func (s session) startTLS() error {
	if !s.OffersTLS() {
		return wire.Bad("TLS is not on offer")
	}
	s.WriteLine(`OK "Begin TLS"`)
	if err := s.StartTLS(); err != nil {
		return err
	}
	s.announce() // RFC 5804 2.2
	return nil
}

func (s session) authenticate(arguments []string) error {
	if s.Home != nil {
		return wire.Bad("You have already logged in")
	}
	err := s.Authenticate(strings.ToUpper(arguments[0]), &auth.Exchange{Initial: arguments[1], Challenge: func(challenge string) (string, error) {
		s.WriteLine(quoteForClient(challenge))
		line, err := s.readLine()
		return strings.Join(sieveclient.ParseWords(line), " "), err
	}})
	if err == nil {
		s.WriteLine(`OK "Logged in"`)
	}
	return err
}

// relay has the home backend answer a command. A move waits for that.
func (s session) relay(c command) error {
	if err := s.ClaimHome(); err != nil {
		return err
	}
	if err := s.translateCommand(c); err != nil {
		return err
	}
	if slices.Contains([]string{"PUTSCRIPT", "SETACTIVE", "DELETESCRIPT", "RENAMESCRIPT"}, c.verb) {
		s.Account.Env().RecordChange(s.Account.User().Inbox(), true)
	}
	r, err := sieveclient.Request(s.Home, c.String())
	if err == nil && s.Home.Buffered() > 0 {
		err = s.Home.Fail(errors.New("it answered one command twice"))
	}
	if err != nil {
		return frontend.ErrLost.Because(err)
	}
	switch s.Account.Finish(); {
	case c.verb == "CAPABILITY":
		r.Data = passableCapabilities(r.Data)
	case c.verb == "GETSCRIPT" && len(r.Data) == 1:
		if r.Data[0], err = s.restoreScript(r.Data[0]); err != nil {
			return err
		}
	}
	for _, line := range append(r.Data, r.Last) {
		s.Client.PutLine(line)
	}
	return nil
}
