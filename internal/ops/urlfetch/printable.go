package urlfetch

import (
	"errors"
	"strings"
	"unicode"

	"github.com/imapproxy/imapproxy/internal/backend"
)

// printable keeps a server's words from moving a terminal's cursor.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}

// A visitError is why one server did not give what a URL names. Its text is printable.
type visitError struct {
	address string
	cause   error
}

func (e visitError) Unwrap() error { return e.cause }

func (e visitError) Error() string {
	text := e.address + ": " + e.cause.Error()
	if ended, ok := errors.AsType[*backend.ByeError](e.cause); ok {
		text += ": " + ended.Bye.Text // It goes to the user, and to no log.
	}
	return printable(text)
}
