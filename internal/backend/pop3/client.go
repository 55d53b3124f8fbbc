// Package pop3 is the POP3 client (RFC 1939): greeting, login, and the framing of
// responses. It never sends QUIT by itself, because QUIT deletes messages.
package pop3

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/routing"
)

// Protocol returns how a backend is reached by POP3.
func Protocol() *backend.Protocol {
	return &backend.Protocol{Name: "pop3", Endpoint: func(b *routing.Backend) *routing.Endpoint { return b.POP3 }, Greet: greet, LogIn: logIn}
}

// A Status is the first line of a response.
type Status string

// OK reports whether the status indicator is +OK.
func (s Status) OK() bool { return strings.HasPrefix(string(s), "+OK") }

func (s Status) isChallenge() bool { return s == "+" || strings.HasPrefix(string(s), "+ ") }

// code returns the response code (RFC 2449 section 8) in upper case, or "".
func (s Status) code() string {
	_, text, _ := strings.Cut(string(s), " ")
	code, _, closed := strings.Cut(text, "]")
	if !closed || !strings.HasPrefix(code, "[") {
		return ""
	}
	return strings.ToUpper(code[1:])
}

// Request sends a command, unless it is empty, and reads the first line of a response.
func Request(s *backend.Stream, command string) (Status, error) {
	if command != "" {
		s.PutString(command + "\r\n")
	}
	line, err := s.ReadLine(nil, s.MaxResponse())
	if err == nil && !bytes.HasPrefix(line, []byte("+")) && !bytes.HasPrefix(line, []byte("-ERR")) {
		err = errors.New("it sent something other than a POP3 response")
	}
	if err != nil {
		return "", s.Fail(err)
	}
	return Status(line), nil
}

// RequestLines runs a command that answers with several lines. It returns none if the server refuses.
func RequestLines(s *backend.Stream, command string, limit int) (lines []string, ok bool, err error) {
	if answer, err := Request(s, command); err != nil || !answer.OK() {
		return nil, false, err
	}
	var text []byte
	if err := s.CopyDotted(func(p []byte) error {
		if text = append(text, p...); len(text) > limit {
			return netio.ErrTooLong
		}
		return nil
	}); err != nil {
		return nil, false, s.Fail(err)
	}
	return strings.FieldsFunc(string(text), func(r rune) bool { return r == '\r' || r == '\n' }), true, nil
}

func greet(s *backend.Stream, opening backend.Opening) (*backend.Capabilities, error) {
	greeting, err := Request(s, "")
	if err != nil {
		return nil, err
	} else if !greeting.OK() {
		return nil, fmt.Errorf("unexpected greeting %q", greeting)
	}
	if opening.Handshake != nil {
		if answer, err := Request(s, "STLS"); err != nil {
			return nil, err
		} else if !answer.OK() {
			return nil, backend.NoStartTLS(string(answer))
		}
		if err := opening.Handshake(); err != nil {
			return nil, err
		}
	}
	if opening.Origin.Client.IsValid() && greeting.code() == "XCLIENT" {
		if _, err := Request(s, opening.Origin.XClient()); err != nil {
			return nil, err
		}
	}
	lines, ok, err := RequestLines(s, "CAPA", s.MaxResponse())
	if !ok {
		// A server that is older than CAPA has these (RFC 1939 section 7).
		return backend.ParseCapabilities("USER TOP UIDL"), err
	}
	for i, line := range lines {
		name, mechanisms, _ := strings.Cut(strings.ToUpper(line), " ")
		if lines[i] = name; name == "SASL" {
			lines[i] = strings.ReplaceAll(" "+mechanisms, " ", " AUTH=")
		}
	}
	return backend.ParseCapabilities(strings.Join(lines, " ")), nil
}

// logIn authenticates. It returns a *backend.Refusal if the credentials are at fault.
func logIn(s *backend.Stream, l backend.Login) error {
	if !l.IsSendable() {
		return &backend.Refusal{}
	}
	answer, err := authenticate(s, l)
	if err != nil || answer.OK() {
		return err
	}
	switch code := answer.code(); {
	case code == "IN-USE" || code == "LOGIN-DELAY":
		return wire.No(code, "The maildrop cannot be opened now; try again later") // The password was right.
	// Cyrus sends [AUTH] even when it cannot reach its password database.
	case code != "AUTH" && (code != "" || s.Offers.Has("AUTH-RESP-CODE")),
		product.LoginRefusal(product.Cyrus, wire.Status{Kind: "NO", Text: string(answer)}) == product.Fault:
		return s.Fail(fmt.Errorf("temporary authentication failure: -ERR [%s]", code))
	}
	return &backend.Refusal{}
}

// maxCommand is the longest command that a server must take, less its CRLF (RFC 2449 section 4).
const maxCommand = 253

func authenticate(s *backend.Stream, l backend.Login) (Status, error) {
	mechanism, _ := l.SASL()
	if !s.Offers.Has("AUTH=" + mechanism) {
		if mechanism != "PLAIN" || l.Actor != "" {
			return "", s.Fail(errors.New("server does not offer SASL " + mechanism))
		}
		return sendPassword(s, l)
	}
	return s.RunAuth(l, maxCommand, Request, Status.isChallenge)
}

func sendPassword(s *backend.Stream, l backend.Login) (Status, error) {
	switch {
	case !s.Offers.Has("USER"):
		return "", s.Fail(errors.New("server offers neither SASL PLAIN nor USER on this connection"))
	case strings.ContainsAny(l.User+l.Secret, "\r\n") || len("PASS ")+max(len(l.User), len(l.Secret)) > maxCommand:
		return "", &backend.Refusal{} // The server would read the rest as a command.
	}
	if answer, err := Request(s, "USER "+l.User); err != nil || !answer.OK() {
		return answer, err
	}
	return Request(s, "PASS "+l.Secret)
}
