package pop3

import (
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A command is one that a client may send after login (RFC 1939 sections 5 to 7).
// No other is relayed, since the proxy could not tell where its response ends.
type command struct {
	verb string
	// line is the command as the backend gets it.
	line string
	// multiline says that +OK is followed by text that ends in a dot.
	multiline bool
}

func parseCommand(line string) (command, error) {
	words := strings.Fields(line)
	if len(words) == 0 {
		return command{}, wire.Bad("Unknown command")
	}
	c, numbers := command{verb: strings.ToUpper(words[0])}, words[1:]
	wanted := 0
	switch c.verb {
	case "STAT", "NOOP", "RSET", "LAST", "QUIT", "CAPA":
	case "LIST", "UIDL":
		wanted, c.multiline = min(len(numbers), 1), len(numbers) == 0
	case "DELE":
		wanted = 1
	case "RETR":
		wanted, c.multiline = 1, true
	case "TOP":
		wanted, c.multiline = 2, true
	default:
		return command{}, wire.Bad("Unknown command")
	}
	if c.line = c.verb; len(numbers) != wanted {
		return command{}, wire.Bad("Wrong number of arguments")
	}
	for _, word := range numbers {
		n, err := strconv.ParseUint(word, 10, 64)
		if err != nil {
			return command{}, wire.Bad("An argument is not a number")
		}
		c.line += " " + strconv.FormatUint(n, 10)
	}
	return c, nil
}
