package backend

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Refusal is a server's verdict against a login. It says nothing against the server.
type Refusal struct {
	// Code is the server's response code, and Args its arguments.
	Code, Args string
	// Account says that the account has expired or is suspended. Otherwise the
	// credentials are wrong, or the login is referred elsewhere.
	Account bool
	// Text is the server's words about the account. For any other refusal they
	// are left out, as they may tell whether the user exists.
	Text string
}

func (r *Refusal) Error() string {
	if r.Account {
		return fmt.Sprintf("the account may not log in: [%s] %q", r.Code, r.Text)
	}
	return "the login was refused"
}

// A LimitError is a login that was turned away for too many connections. The
// server is well, and nothing is wrong with the credentials.
type LimitError struct {
	// Text is the server's words.
	Text string
}

func (e *LimitError) Error() string { return fmt.Sprintf("the login met a limit: %q", e.Text) }

// A ByeError is the failure of a connection that the server ended with BYE.
type ByeError struct{ Bye wire.Status }

// Error leaves the server's text out, as it may quote a command that held a secret.
func (e *ByeError) Error() string { return strings.TrimSpace("it said BYE " + e.Bye.Code) }

// refused returns the error that a server's NO or BAD to a login stands for.
func (c *Conn) refused(l Login, status wire.Status) error {
	words := func(otherwise string) string {
		if status.Text == "" || l.Secret != "" && strings.Contains(status.Text, l.Secret) {
			return otherwise // The words reach logs, and may reach somebody other than the secret's owner.
		}
		return status.Text
	}
	switch product.LoginRefusal(c.product, status) {
	case product.Fault:
		return c.Fail(fmt.Errorf("%w: %s [%s]", errCannotCheck, status.Kind, status.Code))
	case product.Limit:
		return c.Fail(&LimitError{words("Too many connections")})
	case product.Account:
		return &Refusal{Code: cmp.Or(status.Code, "CONTACTADMIN"), Account: true, Text: words("The account may not log in")}
	default:
		return &Refusal{Code: status.Code, Args: status.Args}
	}
}

var errCannotCheck = errors.New("it cannot check a login now")

// MayMeanNoAccount reports whether an error from [Conn.Login] may come from a
// user whom the server does not know. When a master acts for such a user,
// Dovecot reports a fault of its own, or just hangs up.
func MayMeanNoAccount(err error) bool {
	return errors.As(err, new(*Refusal)) || errors.As(err, new(*ByeError)) || errors.Is(err, errCannotCheck) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}
