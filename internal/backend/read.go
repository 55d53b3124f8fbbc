package backend

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
)

// A Claim takes the untagged responses of one name that a command causes. Read
// gets what follows the name. If it leaves an error in the parser, or returns
// one, the connection fails.
type Claim struct {
	Word string
	Read func(p *wire.Parser) error
}

// Next hands untagged responses to their claims until a tagged response or a
// continuation request comes, and returns that. The tag of the latter is "+".
func (c *Conn) Next(claims ...Claim) (tag string, status wire.Status, err error) {
	for {
		head, err := c.Head()
		if err != nil {
			return "", status, err
		}
		if !head.Untagged() {
			return c.ReadStatus(head)
		}
		if err := c.Untagged(head, claims...); err != nil {
			return "", status, err
		}
	}
}

// Head waits for the next response and returns its head.
func (c *Conn) Head() (wire.Head, error) {
	if c.failure != nil {
		return wire.Head{}, c.failure
	}
	if c.mayStall() && c.Buffered() == 0 {
		defer c.watchForStall()()
	}
	if c.Waiting != nil {
		if err := c.awaitInput(); err != nil {
			return wire.Head{}, c.Fail(err)
		}
	}
	head, err := c.PeekHead()
	if err != nil {
		return head, c.Fail(err)
	}
	c.RecordResponse()
	return head, nil
}

// ErrHeldResponse reports a response beyond [Options.HeldResponse].
var ErrHeldResponse = errors.New("a response is too long to parse")

// Hold reads the next response whole, and appends it to dst.
func (c *Conn) Hold(dst []byte) ([]byte, error) {
	held, err := c.ReadResponse(dst, c.options.HeldResponse)
	if errors.Is(err, netio.ErrTooLong) {
		err = ErrHeldResponse
	}
	if err != nil {
		return nil, c.Fail(err)
	}
	return held, nil
}

// ReadStatus reads the response whose head is given, which must end in text.
func (c *Conn) ReadStatus(head wire.Head) (tag string, status wire.Status, err error) {
	tag = string(head.Tag)
	if !head.Untagged() && !head.Continuation() && !head.Is("OK") && !head.Is("NO") && !head.Is("BAD") {
		return "", status, c.Fail(wire.SyntaxError("a response is malformed"))
	}
	held, err := c.Hold(nil)
	return tag, wire.ParseStatus(held), err
}

// Untagged consumes the untagged response whose head is given.
func (c *Conn) Untagged(head wire.Head, claims ...Claim) error {
	for _, claim := range claims {
		if head.Is(claim.Word) {
			return c.claim(claim)
		}
	}
	switch {
	case head.Is("BYE"):
		_, status, err := c.ReadStatus(head)
		if err != nil {
			return err
		}
		return c.Fail(&ByeError{status})
	case head.Is("BAD"):
		// It could not make out a command, and may never answer it (RFC 3501 7.1.3).
		c.ReadTimeout = min(c.ReadTimeout, c.options.Timeout)
	}
	if c.Events != nil && (head.Is("LIST") || c.Unclaimed == nil && (head.Is("STATUS") || head.Is("OK"))) {
		held, err := c.Hold(nil)
		c.Events.Push(held)
		return err
	}
	if c.Unclaimed != nil {
		return c.Unclaimed(head)
	}
	return c.Discard(head)
}

func (c *Conn) claim(claim Claim) error {
	held, err := c.Hold(nil)
	if err != nil {
		return err
	}
	p := AfterHead(held)
	if err = claim.Read(&p); err == nil {
		err = p.Err()
	}
	if err != nil {
		return c.Fail(fmt.Errorf("%s response: %w", claim.Word, err))
	}
	return nil
}

// AfterHead returns a parser for what follows the name of an untagged response.
func AfterHead(held []byte) wire.Parser {
	p := wire.NewParser(held)
	p.Expect('*')
	if c := p.Space().Peek(); '0' <= c && c <= '9' {
		p.Number()
		p.Space()
	}
	p.Atom()
	p.Accept(' ')
	return p
}

// Discard skips the response whose head is given.
func (c *Conn) Discard(head wire.Head) error {
	if head.IsText() {
		_, err := c.Hold(nil)
		return err
	}
	return c.Relay(nil)
}

// Relay streams the rest of a data response to dst, or skips it if dst is nil.
// Whichever side fails, the response is torn, so this connection fails.
func (c *Conn) Relay(dst *netio.Conn) error {
	if err := c.CopyData(dst, int64(c.options.ResponseLine)); err != nil {
		return c.Fail(err)
	}
	return nil
}

// waitingInterval is the time between calls of [Conn.Waiting].
const waitingInterval = 250 * time.Millisecond

// SetWaiting sets c.Waiting, and returns a function that restores its previous value.
func (c *Conn) SetWaiting(waiting func()) (restore func()) {
	previous := c.Waiting
	c.Waiting = waiting
	return func() { c.Waiting = previous }
}

func (c *Conn) awaitInput() error {
	if c.Buffered() > 0 {
		return nil
	}
	c.AcknowledgeInput()
	for deadline := time.Now().Add(c.ReadTimeout); ; c.Waiting() {
		if input, err := c.Poll(waitingInterval); input || err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return os.ErrDeadlineExceeded
		}
	}
}
