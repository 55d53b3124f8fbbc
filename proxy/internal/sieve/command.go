package sieve

import (
	"strconv"

	sieveclient "github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A command is what a client has asked for (RFC 5804 section 2).
type command struct {
	verb      string
	arguments []string
}

// A signature says what a command takes.
type signature struct {
	least, most int
	// relayed says that the backend answers, so that the client must have logged in.
	relayed bool
}

// signatureOf knows no UNAUTHENTICATE. After it, a client could log in at the
// backend as any user, past the table and the limits on guesses.
func signatureOf(verb string) (_ signature, known bool) {
	switch verb {
	case "CAPABILITY", "STARTTLS", "LOGOUT":
		return signature{0, 0, false}, true
	case "NOOP":
		return signature{0, 1, false}, true
	case "AUTHENTICATE":
		return signature{1, 2, false}, true
	case "LISTSCRIPTS":
		return signature{0, 0, true}, true
	case "GETSCRIPT", "SETACTIVE", "DELETESCRIPT", "CHECKSCRIPT":
		return signature{1, 1, true}, true
	case "PUTSCRIPT", "RENAMESCRIPT", "HAVESPACE":
		return signature{2, 2, true}, true
	}
	return signature{}, false
}

func parseCommand(line []byte) (command, error) {
	p := wire.NewParser(line)
	c := command{verb: p.Keyword()}
	wanted, known := signatureOf(c.verb)
	if !known {
		return c, wire.Bad("Unknown command")
	}
	for p.Accept(' ') && len(p.Rest()) > 0 && len(c.arguments) <= wanted.most {
		if c.takesNumberAt(len(c.arguments)) {
			c.arguments = append(c.arguments, strconv.FormatInt(p.Number(), 10))
		} else {
			c.arguments = append(c.arguments, p.AString())
		}
	}
	if p.End() != nil || len(c.arguments) < wanted.least || len(c.arguments) > wanted.most {
		return c, wire.Bad("The arguments of " + c.verb + " are malformed")
	}
	return c, nil
}

func (c command) takesNumberAt(i int) bool { return c.verb == "HAVESPACE" && i == 1 }

// String returns the command as a backend gets it, less its last CRLF.
func (c command) String() string {
	line := c.verb
	for i, argument := range c.arguments {
		if !c.takesNumberAt(i) {
			argument = sieveclient.Quote(argument)
		}
		line += " " + argument
	}
	return line
}
