package netio

import (
	"bytes"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// PeekHead waits for the next response and returns its head, consuming nothing.
func (c *Conn) PeekHead() (wire.Head, error) {
	c.largeReads = true
	for c.Buffered() < wire.MaxHead && !c.HasLine() {
		if err := c.fill(); err != nil {
			return wire.Head{}, err
		}
	}
	return wire.ParseHead(c.window())
}

// ReadResponse appends the next response to dst, literals included. It fails
// with ErrTooLong rather than let dst grow beyond limit.
func (c *Conn) ReadResponse(dst []byte, limit int) ([]byte, error) {
	head, err := c.PeekHead()
	if err != nil {
		return dst, err
	}
	for text := head.IsText(); ; {
		start := len(dst)
		if dst, err = c.ReadLine(dst, limit); err != nil || text {
			return dst, err
		}
		literal, err := wire.TrailingLiteral(dst[start:])
		if err != nil || !literal.Present() {
			return dst, err
		}
		if literal.Size > int64(limit-len(dst)) {
			return dst, ErrTooLong
		}
		if dst, err = c.ReadLiteral(append(dst, "\r\n"...), literal.Size); err != nil {
			return dst, err
		}
	}
}

// CopyData streams the rest of a data response to dst, or discards it if dst is
// nil. No line of it may be longer than limit.
func (c *Conn) CopyData(dst *Conn, limit int64) error {
	for {
		literal, err := c.copyLine(dst, limit)
		if err != nil {
			return err
		}
		if !literal.Present() {
			if dst == nil {
				return nil
			}
			dst.torn = false
			return dst.Err()
		}
		if _, err := c.CopyLiteral(dst, literal.Size); err != nil {
			return err
		}
	}
}

// CopyDataAfter sends line in place of the line of a data response that was just
// read, and then streams the rest of the response. Both end in the same marker.
func (c *Conn) CopyDataAfter(line []byte, dst *Conn, limit int64) error {
	literal, err := wire.TrailingLiteral(line)
	if err != nil {
		return err
	}
	if dst.PutLine(line); !literal.Present() {
		return nil
	}
	dst.torn = true
	if _, err := c.CopyLiteral(dst, literal.Size); err != nil {
		return err
	}
	return c.CopyData(dst, limit)
}

// markerSize is enough of a line's end to hold a literal's marker and a CR.
const markerSize = 64

func (c *Conn) copyLine(dst *Conn, limit int64) (wire.Literal, error) {
	forward := func(n int) {
		if piece := c.take(int64(n)); dst != nil {
			dst.torn = true
			dst.Put(piece)
		}
	}
	for {
		end := bytes.IndexByte(c.window(), '\n')
		if end >= 0 {
			line, ok := bytes.CutSuffix(c.window()[:end], []byte{'\r'})
			if !ok {
				return wire.Literal{}, wire.SyntaxError("a response ends in a bare LF")
			}
			literal, err := wire.TrailingLiteral(line)
			if err == nil {
				forward(end + 1)
			}
			return literal, err
		}
		// A line of ordinary length is passed on only once it is whole.
		if n := c.Buffered() - markerSize; n >= bufferSize {
			if limit -= int64(n); limit < 0 {
				return wire.Literal{}, ErrTooLong
			}
			forward(n)
		}
		if dst != nil && dst.Flush() != nil {
			return wire.Literal{}, dst.Err()
		}
		if err := c.fill(); err != nil {
			return wire.Literal{}, err
		}
	}
}

// CopyMessageData passes to dst, in one piece, the buffered responses that
// start with a number, end with a list, and are a single line: those of FETCH. It reports whether there were any.
func (c *Conn) CopyMessageData(dst *Conn) bool {
	window := c.window()
	n, lines := measureMessageData(window, true)
	if lines > 1 && bytes.Count(window[:n], []byte{'\n'}) != lines {
		n, _ = measureMessageData(window, false)
	}
	dst.Put(c.take(int64(n)))
	return n > 0
}

// measureMessageData measures the responses for CopyMessageData. With guess, it takes a line to be as long as
// the one before if that fits, which saves a search. The caller must then count the lines.
func measureMessageData(window []byte, guess bool) (n, lines int) {
	for end := 0; ; n, lines = n+end+1, lines+1 {
		line := window[n:]
		if len(line) < 3 || line[0] != '*' || line[1] != ' ' || line[2] < '0' || line[2] > '9' {
			return n, lines
		}
		if !guess || end >= len(line) || line[end] != '\n' {
			end = bytes.IndexByte(line, '\n')
		}
		if end < 0 || line[end-1] != '\r' || line[end-2] != ')' {
			return n, lines
		}
	}
}
