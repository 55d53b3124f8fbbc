package session

import (
	"bytes"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
)

// literalBudget returns how many more bytes of literals may be held, and that limit's name.
func (r *Reader) literalBudget() (int64, string) {
	if !r.account.IsLoggedIn() {
		return int64(r.account.Limits().LoginLiterals) - r.command.literalBytes, "login_literals"
	}
	return int64(r.account.Limits().HeldLiterals) - r.command.literalBytes, "held_literals"
}

// HoldLiteral adds the command's unread literal, and the line after it, to its text.
func (r *Reader) HoldLiteral() (err error) {
	c := r.command
	if budget, name := r.literalBudget(); c.unread.Size > budget {
		r.account.Hit(name)
		return wire.Status{Kind: "BAD", Code: "TOOBIG", Text: "The literal is too large"}
	}
	r.requestLiteral()
	c.literalBytes += c.unread.Size
	c.text = append(c.unread.Append(c.text), "\r\n"...)
	if c.text, err = r.client.ReadLiteral(c.text, c.unread.Size); err != nil {
		return clientError(r.account, err)
	}
	return r.readLine()
}

// StreamLiteral sends the command's unread literal to a backend. The line after
// it then replaces the command's text.
func (r *Reader) StreamLiteral(to *connpool.Connection) error {
	c := r.command
	r.requestLiteral()
	if !c.streamed {
		c.streamed, c.tag = true, bytes.Clone(c.tag) // The tag must outlast the line that it came in.
	}
	left, err := r.client.CopyLiteral(to.Conn.Conn, c.unread.Size)
	if c.unread.Size = left; to.Err() != nil {
		return to.Fail(to.Err())
	}
	if err != nil {
		return clientError(r.account, err)
	}
	c.text, c.argsAt, c.lineBytes, c.literalBytes = c.text[:0], 0, 0, 0
	return r.readLine()
}

// requestLiteral asks the client for the unread literal, if it is waiting to be
// asked. From then on the bytes are coming, wanted or not.
func (r *Reader) requestLiteral() {
	if !r.command.unread.NonSync {
		r.command.unread.NonSync = true
		r.client.PutString("+ Ready\r\n")
	}
	if c := r.account.Connections.Pipelined; c != nil {
		_ = c.Flush() // Earlier commands need not wait for this one.
	}
}

// skipUnread discards the rest of a command that was answered early, so that no
// part of a literal is ever taken for a command.
func (r *Reader) skipUnread() error {
	c := r.command
	for c.unread.Present() {
		if !c.unread.NonSync {
			c.unread.Start = -1
			if c.sentEarly {
				return wire.Bye("CLIENTBUG", "A literal was sent before it was asked for")
			}
			return nil
		}
		if budget, _ := r.literalBudget(); c.unread.Size > budget && (!r.account.IsLoggedIn() || !c.spec.Streams) {
			return wire.Bye("TOOBIG", "The literal is too large")
		}
		if _, err := r.client.CopyLiteral(nil, c.unread.Size); err != nil {
			return clientError(r.account, err)
		}
		c.literalBytes += c.unread.Size
		c.text, c.tag = c.text[:0], nil
		if err := r.readLine(); wire.IsBye(err) {
			return err
		}
	}
	return nil
}
