package imap2

import (
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
)

// A command is what a client sent, held.
type command struct {
	tag, verb string // the tag is "*" if there was no usable one
	args      wire.Parser
	// cut says that the command has a literal beyond the limit, which the
	// client has not been asked for.
	cut bool
}

// readCommand reads a command of at most limit bytes. An error means that the
// next one cannot be found.
func readCommand(c *netio.Conn, limit int) (*command, error) {
	var held []byte
	for {
		start := len(held)
		var err error
		if held, err = c.ReadLine(held, limit); err != nil {
			return nil, err
		}
		literal, err := wire.TrailingLiteral(held[start:])
		if err != nil {
			return nil, err
		}
		if !literal.Present() || literal.Size > int64(limit-len(held)) {
			if literal.NonSync {
				return nil, netio.ErrTooLong
			}
			return parseCommand(held, literal.Present()), nil
		}
		if !literal.NonSync {
			c.PutString("+ Ready for the literal\r\n")
		}
		if held, err = c.ReadLiteral(append(held, "\r\n"...), literal.Size); err != nil {
			return nil, err
		}
	}
}

func parseCommand(held []byte, cut bool) *command {
	c := &command{args: wire.NewParser(held), cut: cut}
	c.tag = string(c.args.Run(func(b byte) bool { return b > ' ' && b < 0x7f }))
	if c.tag == "" || c.tag == "*" || c.tag == "+" || len(c.tag) > wire.MaxTag {
		c.tag = "*"
		return c
	}
	c.verb = c.args.Space().Keyword()
	return c
}

// A handler carries out a command. It returns its reply, OK included, as a
// [wire.Status]; any other error ends the connection.
type handler[A any] struct {
	needs state
	run   func(adapter A, args *wire.Parser) error
}

type state int

const (
	anyState state = iota
	loggedIn
	selected
)

// dispatch runs a command by its row in a table.
func dispatch[A any](table map[string]handler[A], adapter A, now state, c *command) (wire.Status, error) {
	h, known := table[c.verb]
	switch {
	case !known:
		return bad("Unknown command"), nil
	case h.needs > now && now == anyState:
		return bad("Log in first"), nil
	case h.needs > now:
		return bad("Select a mailbox first"), nil
	case c.verb == "LOGIN" && now != anyState:
		return bad("Already logged in"), nil
	case c.cut:
		return no("LIMIT", "The literal is too long"), nil
	}
	err := h.run(adapter, &c.args)
	if err == nil {
		return wire.Status{Kind: "OK", Text: c.verb + " completed"}, nil
	}
	if status, ok := errors.AsType[wire.Status](err); ok {
		return status, nil
	}
	return wire.Status{}, err
}

func bad(text string) wire.Status      { return wire.Status{Kind: "BAD", Text: text} }
func no(code, text string) wire.Status { return wire.Status{Kind: "NO", Code: code, Text: text} }

// end refuses a command whose arguments were not all read and understood.
func end(args *wire.Parser) error {
	if err := args.End(); err != nil {
		return bad("Bad arguments: " + err.Error())
	}
	return nil
}

func putStatus(c *netio.Conn, tag string, s wire.Status) { c.PutLine(s.Append([]byte(tag + " "))) }

func putf(c *netio.Conn, format string, args ...any) { c.PutLine(fmt.Appendf(nil, format, args...)) }
