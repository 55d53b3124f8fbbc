// Package sieve is the ManageSieve client (RFC 5804), with the syntax that the
// server shares. An [Account] reads and writes one user's scripts, and a
// [Translator] rewrites the mailbox names in them.
package sieve

import (
	"errors"
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/routing"
)

// Protocol returns how a backend is reached by ManageSieve.
func Protocol() *backend.Protocol {
	return &backend.Protocol{Name: "sieve", Endpoint: func(b *routing.Backend) *routing.Endpoint { return b.Sieve }, Greet: greet, LogIn: logIn}
}

// Request sends a command, unless it is empty, and reads the response.
func Request(s *backend.Stream, command string) (*Response, error) {
	if command != "" {
		s.PutString(command + "\r\n")
	}
	r, err := readResponse(s.Conn, s.MaxResponse())
	if err == nil && r.kind == "BYE" {
		// Its text is left out, as it could name another server or quote a secret.
		err = fmt.Errorf("connection closed by server with BYE (%s)", r.code)
	}
	if err != nil {
		return nil, s.Fail(err)
	}
	return r, nil
}

func greet(s *backend.Stream, opening backend.Opening) (*backend.Capabilities, error) {
	offers, err := readOffers(s)
	if err == nil && opening.Handshake != nil {
		if r, err := Request(s, "STARTTLS"); err != nil {
			return nil, err
		} else if !r.ok() {
			return nil, backend.NoStartTLS(r.text)
		}
		if err := opening.Handshake(); err != nil {
			return nil, err
		}
		offers, err = readOffers(s) // The server sends them unsolicited (RFC 5804 2.2).
	}
	if err == nil && opening.Origin.Client.IsValid() && offers.Has("XCLIENT") {
		_, err = Request(s, opening.Origin.XClient())
	}
	return offers, err
}

// readOffers reads a greeting. Each word of a list becomes an offer of its own,
// such as SIEVE=FILEINTO.
func readOffers(s *backend.Stream) (*backend.Capabilities, error) {
	r, err := Request(s, "")
	if err != nil {
		return nil, err
	} else if !r.ok() {
		return nil, fmt.Errorf("unexpected greeting %q", r.Last)
	}
	var offers []string
	for _, line := range r.Data {
		parts := append(ParseWords(line), "", "")
		name := strings.ToUpper(parts[0])
		if offers = append(offers, name); name == "SASL" {
			name = "AUTH"
		}
		if name == "AUTH" || name == "SIEVE" || name == "NOTIFY" {
			for value := range strings.FieldsSeq(parts[1]) {
				offers = append(offers, name+"="+value)
			}
		}
	}
	return backend.ParseCapabilities(strings.Join(offers, " ")), nil
}

// logIn authenticates. It returns a *backend.Refusal if the credentials are at fault.
func logIn(s *backend.Stream, l backend.Login) error {
	if !l.IsSendable() {
		return &backend.Refusal{}
	}
	mechanism, responses := l.SASL()
	if !s.Offers.Has("AUTH=" + mechanism) {
		return s.Fail(errors.New("server does not offer SASL " + mechanism + " on this connection"))
	}
	s.PutString("AUTHENTICATE " + Quote(mechanism) + " ")
	for _, next := range responses {
		s.PutString(Quote(next) + "\r\n")
		line, err := ReadLine(s.Conn, s.MaxResponse())
		if err != nil {
			return s.Fail(err)
		}
		switch r := new(Response); {
		case !r.parseStatusLine(line): // It is a challenge.
		case r.ok():
			return nil
		case r.kind == "NO" && r.code == "":
			return &backend.Refusal{}
		default:
			return s.Fail(fmt.Errorf("temporary authentication failure: %s (%s)", r.kind, r.code))
		}
	}
	return s.Fail(errors.New("unexpected SASL challenge"))
}
