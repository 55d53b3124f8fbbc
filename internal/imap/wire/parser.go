package wire

import (
	"bytes"
	"strconv"
	"strings"
)

// A Parser reads the tokens of a held command or response. Its first error
// sticks and makes every later call return nothing, so a caller checks once,
// at the end.
type Parser struct {
	rest []byte
	err  error
}

// NewParser returns a Parser for held text.
func NewParser(held []byte) Parser { return Parser{rest: held} }

// Err returns the first error so far.
func (p *Parser) Err() error { return p.err }

// Fail records an error, unless there already is one.
func (p *Parser) Fail(problem SyntaxError) {
	if p.err == nil {
		p.rest, p.err = nil, problem
	}
}

// End returns the first error so far; text that is left over is one.
func (p *Parser) End() error {
	if len(p.rest) > 0 {
		p.Fail("there are too many arguments")
	}
	return p.err
}

// Rest returns what has not been read.
func (p *Parser) Rest() []byte { return p.rest }

// Peek returns the next byte, or 0 at the end.
func (p *Parser) Peek() byte {
	if len(p.rest) == 0 {
		return 0
	}
	return p.rest[0]
}

// Accept reads c if it is next.
func (p *Parser) Accept(c byte) bool {
	if len(p.rest) == 0 || p.rest[0] != c {
		return false
	}
	p.rest = p.rest[1:]
	return true
}

// Expect reads c.
func (p *Parser) Expect(c byte) {
	if !p.Accept(c) {
		p.Fail(SyntaxError("expected " + strconv.QuoteRune(rune(c))))
	}
}

// Space reads the space before another argument, and returns p.
func (p *Parser) Space() *Parser {
	if !p.Accept(' ') {
		p.Fail("an argument is missing")
	}
	return p
}

// Run reads the longest run, maybe empty, of bytes that are wanted.
func (p *Parser) Run(wanted func(byte) bool) []byte {
	n := 0
	for n < len(p.rest) && wanted(p.rest[n]) {
		n++
	}
	run := p.rest[:n]
	p.rest = p.rest[n:]
	return run
}

func (p *Parser) token(wanted func(byte) bool, problem SyntaxError) []byte {
	token := p.Run(wanted)
	if len(token) == 0 {
		p.Fail(problem)
	}
	return token
}

// Tag reads a command's tag.
func (p *Parser) Tag() []byte {
	return p.token(func(c byte) bool { return c != '+' && c < 0x80 && isAStringChar(c) }, "expected a tag")
}

// Atom reads an atom.
func (p *Parser) Atom() []byte { return p.token(isAtomChar, "expected a word") }

// Keyword reads an atom and returns it in upper case.
func (p *Parser) Keyword() string { return strings.ToUpper(string(p.Atom())) }

// AcceptKeyword reads the given upper-case atom, in any case, if it is next.
func (p *Parser) AcceptKeyword(word string) bool {
	ahead := *p
	if !EqualFold(ahead.Run(isAtomChar), word) {
		return false
	}
	*p = ahead
	return true
}

// Flag reads a flag or a mailbox attribute.
func (p *Parser) Flag() string {
	if p.Accept('\\') {
		if p.Accept('*') {
			return `\*`
		}
		return `\` + string(p.Atom())
	}
	return string(p.token(isAStringChar, "expected a flag")) // Cyrus stores keywords that hold ].
}

// Number reads an unsigned number.
func (p *Parser) Number() int64 {
	n, err := strconv.ParseInt(string(p.Run(isDigit)), 10, 64)
	if err != nil {
		p.Fail("expected a number")
		return 0
	}
	return n
}

// Number32 reads an unsigned 32-bit number, such as a UID.
func (p *Parser) Number32() uint32 {
	n := p.Number()
	if n < 0 || n > 1<<32-1 {
		p.Fail("a number is too large")
		return 0
	}
	return uint32(n)
}

// SequenceSet reads a set of message numbers or UIDs, or "$" (RFC 5182).
func (p *Parser) SequenceSet() []byte {
	return p.token(func(c byte) bool { return isDigit(c) || strings.IndexByte(":,*$", c) >= 0 }, "expected a set of messages")
}

// AString reads an atom, a quoted string or a literal.
func (p *Parser) AString() string { return p.stringOr(isAStringChar) }

// Pattern reads an AString in which wildcards need no quotes.
func (p *Parser) Pattern() string {
	return p.stringOr(func(c byte) bool { return c == '*' || c == '%' || isAStringChar(c) })
}

// NString reads a string, or NIL, for which it reports false.
func (p *Parser) NString() (string, bool) {
	if p.AcceptKeyword("NIL") {
		return "", false
	}
	return p.stringOr(func(byte) bool { return false }), p.err == nil
}

func (p *Parser) stringOr(bare func(byte) bool) string {
	switch {
	case p.Accept('"'):
		return p.quoted()
	case p.atLiteral():
		text, literal, data, rest := CutLiteral(p.rest)
		if len(text) > 0 || !literal.Present() {
			p.Fail("a literal is malformed")
			return ""
		}
		p.rest = rest
		return string(data)
	}
	return string(p.token(bare, "expected a string"))
}

func (p *Parser) atLiteral() bool { return p.Peek() == '{' || bytes.HasPrefix(p.rest, []byte("~{")) }

func (p *Parser) quoted() string {
	var text []byte
	for {
		run := p.Run(func(c byte) bool { return c != '"' && c != '\\' && c != '\r' && c != '\n' && c != 0 })
		switch {
		case p.Accept('"'):
			if text == nil {
				return string(run)
			}
			return string(append(text, run...))
		case p.Accept('\\') && (p.Peek() == '"' || p.Peek() == '\\'):
			text = append(append(text, run...), p.rest[0])
			p.rest = p.rest[1:]
		default:
			p.Fail("a quoted string is malformed")
			return ""
		}
	}
}

// List reads a list in parentheses, and calls item to read each member.
func (p *Parser) List(item func()) {
	p.Expect('(')
	for first := true; p.err == nil && !p.Accept(')'); first = false {
		if !first {
			p.Space()
		}
		item()
	}
}

// Value skips one value of any kind, however deeply nested, and returns its text.
func (p *Parser) Value() []byte {
	start := p.rest
	for depth := 0; p.err == nil; {
		switch c := p.Peek(); {
		case c == '(':
			depth++
			p.rest = p.rest[1:]
		case c == ')' && depth > 0:
			depth--
			p.rest = p.rest[1:]
		case c == ' ' && depth > 0:
			p.rest = p.rest[1:]
		case c == '"' || p.atLiteral():
			p.AString()
		default:
			p.token(func(c byte) bool { return c > ' ' && c != '(' && c != ')' && c != '"' && c != '{' }, "expected a value")
		}
		if depth == 0 && p.err == nil {
			return start[:len(start)-len(p.rest)]
		}
	}
	return nil
}

// Bytes beyond ASCII count as atom characters, as they do on real servers.
func isAtomChar(c byte) bool { return c != ']' && isAStringChar(c) }

func isAStringChar(c byte) bool {
	switch c {
	case '(', ')', '{', '%', '*', '"', '\\', 0x7f:
		return false
	}
	return c > ' '
}

// EqualFold reports whether text is the upper-case ASCII word, in any case.
func EqualFold(text []byte, word string) bool {
	if len(text) != len(word) {
		return false
	}
	for i, c := range text {
		if 'a' <= c && c <= 'z' {
			c -= 'a' - 'A'
		}
		if c != word[i] {
			return false
		}
	}
	return true
}
