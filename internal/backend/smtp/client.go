// Package smtp has the syntax of SMTP (RFC 5321), and the client of its variants LMTP
// (RFC 2033) and submission (RFC 6409): the greeting of a backend, the login, and the
// framing of replies. The caller runs the transaction.
package smtp

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"sync"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/routing"
)

// LMTP returns how a backend is reached by LMTP.
func LMTP() *backend.Protocol {
	return &backend.Protocol{
		Name: "lmtp", Endpoint: func(b *routing.Backend) *routing.Endpoint { return b.LMTP },
		Greet: func(s *backend.Stream, opening backend.Opening) (*backend.Capabilities, error) {
			return greet(s, opening, "LHLO", Hostname())
		},
	}
}

// Hostname returns the name of this host, as announced to clients and to backends.
func Hostname() string { return hostname() }

var hostname = sync.OnceValue(func() string {
	if name, err := os.Hostname(); err == nil && name != "" {
		return name
	}
	return "localhost"
})

// greet takes a new connection up to its login or first transaction. verb is EHLO
// or LHLO, and clientName its argument.
func greet(s *backend.Stream, opening backend.Opening, verb, clientName string) (*backend.Capabilities, error) {
	if _, err := RequestExpecting(s, "", "220"); err != nil {
		return nil, err
	}
	offers, err := sendHello(s, verb, clientName)
	if err == nil && opening.Handshake != nil {
		if r, err := Request(s, "STARTTLS"); err != nil {
			return nil, err
		} else if !r.OK() {
			return nil, backend.NoStartTLS(string(r))
		}
		if err := opening.Handshake(); err != nil {
			return nil, err
		}
		offers, err = sendHello(s, verb, clientName)
	}
	if client := opening.Origin.Client; err == nil && client.IsValid() && offers.Has("XCLIENT") {
		// XCLIENT takes the dialogue back to the greeting.
		if _, err = RequestExpecting(s, formatXClient(client, offers), "220"); err == nil {
			offers, err = sendHello(s, verb, clientName)
		}
	}
	return offers, err
}

func formatXClient(client netip.AddrPort, offers *backend.Capabilities) string {
	address := client.Addr().WithZone("").String()
	if client.Addr().Is6() {
		address = "IPV6:" + address
	}
	command := fmt.Sprintf("XCLIENT ADDR=%s PORT=%d", address, client.Port())
	if offers.Has("XCLIENT=NAME") {
		command += " NAME=[UNAVAILABLE]" // Otherwise Postfix grants the client what it grants to the proxy's host name.
	}
	return command
}

// sendHello sends EHLO or LHLO, and returns the server's extensions. It falls back to
// [Hostname] if the server refuses clientName, so that no client can make it count as down.
func sendHello(s *backend.Stream, verb, clientName string) (*backend.Capabilities, error) {
	r, err := Request(s, verb+" "+clientName)
	switch {
	case err != nil:
		return nil, err
	case !r.OK() && clientName != Hostname():
		return sendHello(s, verb, Hostname())
	case !r.OK():
		return nil, s.Fail(fmt.Errorf("%s was refused with %q", verb, r))
	}
	var offers []string
	for _, text := range r.lineTexts()[1:] {
		name, parameters, _ := strings.Cut(text, " ")
		offers = append(offers, name)
		for parameter := range strings.FieldsSeq(parameters) {
			offers = append(offers, name+"="+parameter)
		}
	}
	return backend.ParseCapabilities(strings.Join(offers, " ")), nil
}

// Request sends a command, unless it is empty, and reads a reply.
func Request(s *backend.Stream, command string) (Reply, error) {
	if command != "" {
		s.PutString(command + "\r\n")
	}
	r, err := readReply(s.Conn, s.MaxResponse())
	if err == nil && r.Code() == "421" {
		// Passed on, a 421 would signal to the client that its own connection is closing.
		err = fmt.Errorf("connection closed by server with %q", r)
	}
	if err != nil {
		return "", s.Fail(err)
	}
	return r, nil
}

// RequestExpecting is Request, but fails the stream unless the reply has the given code.
func RequestExpecting(s *backend.Stream, command, code string) (Reply, error) {
	r, err := Request(s, command)
	if err == nil && r.Code() != code {
		err = s.Fail(fmt.Errorf("expected reply code %s, received %q", code, r))
	}
	return r, err
}
