package netio

import "bytes"

// CopyDotted streams text that ends in a line of one dot, as a message does in
// LMTP and POP3. It consumes that last line without passing it on, and leaves
// the dot-stuffing as it is. It stops at the first error of emit.
//
// Only CRLF, a dot and CRLF end the text (RFC 5321 4.1.1.4). Some servers also
// take a dot between bare CRs or LFs for the end, and would run the rest as
// commands. Such a dot is doubled, so that every server reads it as text.
func (c *Conn) CopyDotted(emit func([]byte) error) error { return c.copyDotted(emit, false) }

// CopyDottedForRelay is CopyDotted for a message that travels on to servers of any
// make. It also doubles a dot between a bare CR within a line and a CR or LF.
func (c *Conn) CopyDottedForRelay(emit func([]byte) error) error { return c.copyDotted(emit, true) }

func (c *Conn) copyDotted(emit func([]byte) error, crEndsLine bool) error {
	c.largeReads = true
	line := lineState{blank: true, last: [2]byte{'\r', '\n'}, crEndsLine: crEndsLine}
	for {
		for c.Buffered() < len(lastLine) {
			if err := c.fill(); err != nil {
				return err
			}
		}
		n, next := line.scan(c.window())
		if err := emit(c.take(int64(n))); err != nil {
			return err
		}
		switch next {
		case endOfText:
			c.r += len(lastLine)
			return nil
		case ambiguousDot:
			dot := []byte{'.'}
			if err := emit(dot); err != nil {
				return err
			}
			line.pass(dot)
		}
	}
}

const lastLine = ".\r\n"

// A dotKind is what follows the bytes that can be passed on unchanged.
type dotKind uint8

const (
	moreText dotKind = iota
	endOfText
	ambiguousDot // a lenient server could take it for the end
)

// A lineState is the state of the text so far that classifying a dot needs.
type lineState struct {
	blank      bool    // nothing but CRs has come since the last LF
	last       [2]byte // the last two bytes
	crEndsLine bool    // a server may take a bare CR for the end of a line
}

func (s *lineState) pass(text []byte) {
	if trimmed := bytes.TrimRight(text, "\r"); len(trimmed) > 0 {
		s.blank = trimmed[len(trimmed)-1] == '\n'
	}
	for _, c := range text[max(0, len(text)-2):] {
		s.last = [2]byte{s.last[1], c}
	}
}

// scan passes over the bytes that need no change, and returns their number.
func (s *lineState) scan(window []byte) (int, dotKind) {
	passed := 0
	for at := 0; ; at++ {
		skipped := bytes.IndexByte(window[at:], '.')
		if skipped < 0 {
			s.pass(window[passed:])
			return len(window), moreText
		}
		if at += skipped; at > 0 && !endsLine(window[at-1]) {
			continue
		}
		s.pass(window[passed:at])
		passed = at
		switch rest := window[at:]; {
		case !s.blank && (!s.crEndsLine || s.last[1] != '\r'):
		case len(rest) < len(lastLine):
			return at, moreText
		case s.last == [2]byte{'\r', '\n'} && string(rest[:len(lastLine)]) == lastLine:
			return at, endOfText
		case endsLine(rest[1]):
			return at, ambiguousDot
		}
	}
}

func endsLine(c byte) bool { return c == '\r' || c == '\n' }
