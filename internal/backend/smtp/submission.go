package smtp

import (
	"errors"
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/routing"
)

// Submission returns how a backend's submission server is reached.
func Submission() *backend.Protocol {
	return &backend.Protocol{
		Name: "submission", Endpoint: func(b *routing.Backend) *routing.Endpoint { return b.Submission },
		Greet: func(s *backend.Stream, opening backend.Opening) (*backend.Capabilities, error) {
			return greet(s, opening, "EHLO", selectHelloName(opening.ClientName))
		},
		LogIn: logIn, NoMailboxAccess: true, Quit: "QUIT\r\n",
	}
}

// maxDomain is the longest argument of EHLO (RFC 5321 4.5.3.1.2).
const maxDomain = 255

// selectHelloName returns clientName, which the server records in its Received header,
// or [Hostname] if clientName has a character that no domain or address literal has.
func selectHelloName(clientName string) string {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_:[]"
	if clientName == "" || len(clientName) > maxDomain || strings.Trim(clientName, allowed) != "" {
		return Hostname()
	}
	return clientName
}

// maxCommand is the longest command that a server must take, less its CRLF (RFC 5321 4.5.3.1.4).
const maxCommand = 510

// logIn authenticates (RFC 4954). It returns a *backend.Refusal if the credentials or the account are at fault.
func logIn(s *backend.Stream, l backend.Login) error {
	if !l.IsSendable() {
		return &backend.Refusal{}
	}
	if mechanism, _ := l.SASL(); !s.Offers.Has("AUTH=" + mechanism) {
		return s.Fail(errors.New("server does not offer SASL " + mechanism))
	}
	r, err := s.RunAuth(l, maxCommand, Request, func(r Reply) bool { return r.Code() == "334" })
	if err != nil {
		return err
	}
	switch r.Code() {
	case "235":
		return nil
	case "432", "524": // 524 and 525 are registered by RFC 5248.
		return &backend.Refusal{Code: "EXPIRED", Account: true, Text: "The password has expired"}
	case "525":
		return &backend.Refusal{Code: "CONTACTADMIN", Account: true, Text: "The account may not log in"}
	case "535":
		// Postfix with the Cyrus SASL library also sends 535 when it cannot reach its password database.
		if product.LoginRefusal(product.Cyrus, wire.Status{Kind: "NO", Text: string(r)}) != product.Fault {
			return &backend.Refusal{}
		}
	}
	// The reply's text is left out, since it may quote the credentials.
	return s.Fail(fmt.Errorf("server cannot check the login: AUTH was answered with %s", r.Code()))
}
