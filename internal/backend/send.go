package backend

import (
	"errors"
	"slices"
	"strconv"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// The failures of a server that has lost track of the dialogue.
var (
	// ErrUnexpectedTag is a tagged response that answers no command.
	ErrUnexpectedTag = errors.New("it answered a command that was not sent")
	// ErrUnannouncedLiteral is a continuation request when no literal is waiting to be sent.
	ErrUnannouncedLiteral = errors.New("it asked for a literal that was not announced")
)

// NextTag returns a tag for a command of the proxy's own.
func (c *Conn) NextTag() string {
	c.lastTag++
	return "p" + strconv.FormatUint(uint64(c.lastTag), 10)
}

// Do runs a command, given in held form without a tag, and returns its status.
func (c *Conn) Do(command []byte, claims ...Claim) (wire.Status, error) {
	if c.Intercept != nil && c.failure == nil {
		if status, isAnswered, err := c.Intercept(command, claims, c.lastTag); isAnswered || err != nil {
			return status, err
		}
	}
	statuses, err := c.DoAll([][]byte{command}, claims...)
	if err != nil {
		return wire.Status{}, err
	}
	return statuses[0], nil
}

// Must is Do, but returns any status other than OK as the error.
func (c *Conn) Must(command []byte, claims ...Claim) error {
	status, err := c.Do(command, claims...)
	if err == nil && !status.OK() {
		return status
	}
	return err
}

// Window is how many bytes of commands may await their replies. It is less
// than any socket buffers, so sending never blocks on a server that is itself
// blocked sending replies.
const Window = 8 << 10

// DoAll pipelines commands and returns their statuses.
func (c *Conn) DoAll(commands [][]byte, claims ...Claim) ([]wire.Status, error) {
	if c.Events != nil {
		claims = c.Events.divertStatus(commands, claims)
	}
	statuses := make([]wire.Status, len(commands))
	var (
		tags        = make([]string, len(commands))
		first       int // the earliest command that may be unanswered
		outstanding int
		bytes       int
	)
	// next handles one response, and reports whether it asked for a literal.
	next := func(sent int) (bool, error) {
		tag, status, err := c.Next(claims...)
		if err != nil || tag == "+" {
			return err == nil, err
		}
		i := first + slices.Index(tags[first:sent], tag)
		if i < first {
			return false, c.Fail(ErrUnexpectedTag)
		}
		statuses[i], tags[i], outstanding = status, "", outstanding-1
		return false, nil
	}
	finish := func(sent int) error {
		for outstanding > 0 {
			if continued, err := next(sent); err != nil || continued {
				return c.Fail(ErrUnannouncedLiteral)
			}
		}
		first, bytes = sent, 0
		return nil
	}
	for i, command := range commands {
		if bytes += len(command); bytes > Window {
			if err := finish(i); err != nil {
				return nil, err
			}
			bytes = len(command)
		}
		tags[i] = c.NextTag()
		if outstanding++; outstanding == 1 && c.monitor.isEnabled {
			c.StartCommand(parseCommandName(command))
		}
		c.PutString(tags[i] + " ")
		if err := c.Send(command, func() (continued bool, err error) {
			for !continued && err == nil && tags[i] != "" {
				continued, err = next(i + 1)
			}
			return continued, err
		}); err != nil {
			return nil, err
		}
	}
	return statuses, finish(len(commands))
}

// Send writes the rest of a held command, and its CRLF. After announcing each
// literal it calls await, which reports whether the server asked for it.
func (c *Conn) Send(held []byte, await func() (bool, error)) error {
	continued, err := c.SendPart(held, await)
	if continued {
		c.PutString("\r\n")
		c.Unfinished = false
	}
	return err
}

// SendPart is Send for a command that goes on. It reports false if the server
// has ended the command.
func (c *Conn) SendPart(held []byte, await func() (bool, error)) (bool, error) {
	for c.Unfinished = true; ; {
		text, literal, data, rest := wire.CutLiteral(held)
		if c.Put(text); !literal.Present() {
			return true, nil
		}
		if continued, err := c.Announce(literal, await); !continued {
			return false, err
		}
		c.Put(data)
		held = rest
	}
}

// Announce ends a line with a synchronizing literal, and reports whether the
// server asked for it.
func (c *Conn) Announce(literal wire.Literal, await func() (bool, error)) (bool, error) {
	literal.NonSync = false
	c.PutLine(literal.Append(nil))
	continued, err := await()
	c.Unfinished = continued || err != nil
	return continued && err == nil, err
}
