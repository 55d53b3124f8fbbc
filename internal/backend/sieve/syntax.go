package sieve

import (
	"strconv"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
)

// ReadLine reads a command or a line of a response, with its literals in place
// and without its last CRLF. No literal waits for a continuation request (RFC
// 5804 section 4). It fails with netio.ErrTooLong once the line exceeds limit.
func ReadLine(c *netio.Conn, limit int) (held []byte, err error) {
	for {
		start := len(held)
		if held, err = c.ReadLine(held, limit); err != nil {
			return nil, err
		}
		switch literal, err := wire.TrailingLiteral(held[start:]); {
		case err != nil || literal.Size > int64(limit-len(held)):
			return nil, netio.ErrTooLong
		case !literal.Present():
			return held, nil
		default:
			if held, err = c.ReadLiteral(append(held, "\r\n"...), literal.Size); err != nil {
				return nil, err
			}
		}
	}
}

// maxQuoted is well below the 1024 bytes that a quoted string may hold.
const maxQuoted = 255

// Quote returns a string as the argument of a command.
//
// Cyrus refuses some quoted strings, such as those beyond ASCII, and then runs
// the lines of any later literal as commands. So only plain text is quoted.
func Quote(text string) string {
	if len(text) > maxQuoted || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' || r == '"' || r == '\\' }) {
		return "{" + strconv.Itoa(len(text)) + "+}\r\n" + text
	}
	return `"` + text + `"`
}

// A Response is a server's whole answer to a command.
type Response struct {
	// Data are the lines before the last.
	Data [][]byte
	// Last is the line with OK, NO or BYE, and the other fields are its parts.
	Last             []byte
	kind, code, text string
}

func (r *Response) ok() bool { return r.kind == "OK" }

// readResponse reads a response of at most limit bytes.
func readResponse(c *netio.Conn, limit int) (*Response, error) {
	for r := new(Response); ; {
		line, err := ReadLine(c, limit)
		if err != nil {
			return nil, err
		}
		if r.parseStatusLine(line) {
			return r, nil
		}
		const lineOverhead = 32 // so that empty lines use up the limit too
		r.Data, limit = append(r.Data, line), limit-len(line)-lineOverhead
	}
}

// parseStatusLine reports whether a line ends the response, and if so keeps it.
func (r *Response) parseStatusLine(line []byte) bool {
	p := wire.NewParser(line)
	kind := p.Keyword()
	if kind != "OK" && kind != "NO" && kind != "BYE" {
		return false
	}
	r.Last, r.kind = line, kind
	if p.Accept(' ') && p.Peek() == '(' {
		code := wire.NewParser(p.Value())
		code.Expect('(')
		r.code = code.Keyword()
		p.Accept(' ')
	}
	r.text = p.AString()
	return true
}

// ParseWords returns the strings and atoms of a line of data, as far as they can be read.
func ParseWords(line []byte) (all []string) {
	for p := wire.NewParser(line); ; {
		if word := p.AString(); p.Err() == nil {
			all = append(all, word)
		}
		if !p.Accept(' ') {
			return all
		}
	}
}
