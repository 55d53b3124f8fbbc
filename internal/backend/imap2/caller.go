package imap2

import (
	"errors"
	"slices"
	"strconv"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
)

// maxResponse bounds a response other than FETCH. The longest is a SEARCH that
// matches every message.
const maxResponse = 16 << 20

// maxStatus bounds the line of a status response.
const maxStatus = 1 << 20

var errUnexpected = errors.New("a response answers no command")

// A caller sends commands to a server of either age, one at a time.
type caller struct {
	conn *netio.Conn
	// data reads an untagged response other than SEARCH.
	data  func(wire.Head) error
	calls int
	found []uint32
}

// call sends a held command. It returns a refusal as a [wire.Status] error.
func (c *caller) call(held []byte) (wire.Status, error) {
	c.calls++
	c.found = nil
	tag := "A" + strconv.Itoa(c.calls)
	c.conn.PutString(tag + " ")
	text, literal, data, rest := wire.CutLiteral(held)
	for {
		if c.conn.Put(text); literal.Present() {
			c.conn.Put(literal.Append(nil))
		}
		c.conn.PutString("\r\n")
		answerTag, status, err := c.answer()
		switch {
		case err != nil:
			return status, err
		case answerTag == "+" && literal.Present():
			c.conn.Put(data)
			text, literal, data, rest = wire.CutLiteral(rest)
		case answerTag != tag:
			return status, errUnexpected
		case status.OK():
			return status, nil
		case status.Kind == "NO" || status.Kind == "BAD":
			return status, status
		default:
			return status, errUnexpected
		}
	}
}

// do is call for a command whose OK says nothing more.
func (c *caller) do(held string) error {
	_, err := c.call([]byte(held))
	return err
}

// search runs a SEARCH command and returns its numbers, in order.
func (c *caller) search(held string) ([]uint32, error) {
	err := c.do(held)
	slices.Sort(c.found)
	return slices.Compact(c.found), err
}

// answer reads up to and including the next response that is not untagged.
func (c *caller) answer() (tag string, status wire.Status, err error) {
	for {
		head, err := c.conn.PeekHead()
		if err != nil {
			return "", status, err
		}
		if !head.Untagged() {
			tag = string(head.Tag)
			status, err = readStatus(c.conn)
			return tag, status, err
		}
		if err := c.untagged(head); err != nil {
			return "", status, err
		}
	}
}

// unsolicited reads a response that arrived between commands.
func (c *caller) unsolicited() error {
	head, err := c.conn.PeekHead()
	switch {
	case err != nil:
		return err
	case !head.Untagged():
		return errUnexpected
	default:
		return c.untagged(head)
	}
}

func (c *caller) untagged(head wire.Head) error {
	if !head.Is("SEARCH") {
		return c.data(head)
	}
	p, err := readData(c.conn)
	if err != nil {
		return err
	}
	for p.Accept(' ') && p.Peek() != 0 {
		if c.found = append(c.found, p.Number32()); len(c.found) > maxResponse/2 {
			return netio.ErrTooLong
		}
	}
	return p.End()
}

func readStatus(c *netio.Conn) (wire.Status, error) {
	line, err := c.ReadLine(nil, maxStatus)
	return wire.ParseStatus(line), err
}

// readData holds an untagged response, and returns a parser for what follows its name.
func readData(c *netio.Conn) (*wire.Parser, error) {
	held, err := c.ReadResponse(nil, maxResponse)
	p := wire.NewParser(held)
	skipHead(&p)
	return &p, err
}

func skipHead(p *wire.Parser) {
	p.Expect('*')
	if p.Space().Peek() >= '0' && p.Peek() <= '9' {
		p.Number()
		p.Space()
	}
	p.Atom()
}

// number returns the number that starts a response, or 0.
func number(head wire.Head) uint32 {
	n, _ := strconv.ParseUint(string(head.Number), 10, 32) // Too large a number gives the largest.
	return uint32(n)
}
