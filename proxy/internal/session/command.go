package session

import (
	"bytes"
	"time"
	"unicode/utf8"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
)

// A Command is the one that a session is serving. Its memory is reused by the next.
type Command struct {
	// Args reads what follows the command's name.
	Args wire.Parser

	text      []byte // all of it, or for one that streams, the part now in hand
	tag, name []byte
	argsAt    int // in text
	spec      *Spec
	request   sessionenv.Request
	checker   wire.Checker

	// unread is a literal that has been announced but not yet read. Its marker is not in text.
	unread wire.Literal
	// sentEarly is set if input followed it although the client had to wait.
	sentEarly bool
	// lineBytes and literalBytes count what has been read into text.
	lineBytes, literalBytes int64
	// streamed is set once a literal has gone to a backend, so the command cannot be run again.
	streamed bool
	// renumbered is set once a command of the proxy's own has brought an expunge.
	renumbered bool
	// progressShown is how long after its start the client was last told that the work goes on.
	progressShown time.Duration
}

// Name returns the command's name in upper case, such as "UID COPY".
func (c *Command) Name() string { return c.spec.name }

// Tag returns the command's tag.
func (c *Command) Tag() string { return string(c.tag) }

// Text returns the command with its tag. After a literal has streamed, it is what followed.
func (c *Command) Text() []byte { return c.text }

// Parsed returns a copy of the text as far as Args has read it.
func (c *Command) Parsed() []byte { return bytes.Clone(c.text[:len(c.text)-len(c.Args.Rest())]) }

// Rewind makes Args start again.
func (c *Command) Rewind() { c.Args = wire.NewParser(c.text[c.argsAt:]) }

// Literal returns the literal that follows the text of a command that streams. It may not be present.
func (c *Command) Literal() wire.Literal { return c.unread }

// HasStreamed reports whether one of the command's literals has gone to a backend.
func (c *Command) HasStreamed() bool { return c.streamed }

// CheckNumbers refuses a command whose message numbers have come to mean other
// messages since the client sent it.
func (c *Command) CheckNumbers() error {
	if c.renumbered && c.spec.Numbered {
		return wire.No("EXPUNGEISSUED", "Messages were expunged meanwhile; try again")
	}
	return nil
}

// checkUTF8 refuses a quoted string that is not UTF-8. A literal may hold any bytes (RFC 6855 section 3).
func (c *Command) checkUTF8() error {
	for rest := c.text; c.checker.EightBit && len(rest) > 0; {
		var text []byte
		if text, _, _, rest = wire.CutLiteral(rest); !utf8.Valid(text) {
			return wire.Bad("A string is not UTF-8")
		}
	}
	return nil
}

// clone returns a copy that outlasts the next command.
func (c *Command) clone() Command {
	kept := *c
	kept.text, kept.tag, kept.name = bytes.Clone(c.text), bytes.Clone(c.tag), bytes.Clone(c.name)
	return kept
}
