package wire

import (
	"bytes"
	"strconv"
)

// MaxTag is longer than any client's tags.
const MaxTag = 128

// A SyntaxError says what is wrong with a command or response. Its text quotes
// none of the input, so it is safe to send and to log.
type SyntaxError string

func (e SyntaxError) Error() string { return string(e) }

const (
	// ErrLiteralSize reports a literal whose end cannot be found.
	ErrLiteralSize = SyntaxError("the size of a literal is too large")
	// ErrFramingLost reports a line after which bytes of unknown length may be
	// on their way. Only hanging up keeps them from being taken for commands.
	ErrFramingLost = SyntaxError("a literal is too large or misplaced, so the command's end cannot be found")
)

// maxCommandLiteral is the largest number of RFC 3501. A server that let a
// larger one wrap round would take the rest of the literal for commands.
const maxCommandLiteral = 1<<32 - 1

// A Literal is the marker that ends a line and announces raw bytes.
type Literal struct {
	Size    int64
	NonSync bool // {n+}: the bytes follow without a continuation request
	Binary  bool // ~{n}: the bytes may hold NUL (RFC 3516)
	// Start is where the marker begins in its line, and -1 if there is none.
	Start int
}

// Present reports whether the line had a marker.
func (l Literal) Present() bool { return l.Start >= 0 }

// Append appends the marker, without a CRLF.
func (l Literal) Append(dst []byte) []byte {
	if l.Binary {
		dst = append(dst, '~')
	}
	dst = strconv.AppendInt(append(dst, '{'), l.Size, 10)
	if l.NonSync {
		dst = append(dst, '+')
	}
	return append(dst, '}')
}

// TrailingLiteral returns the marker at the end of a line, if it has one.
func TrailingLiteral(line []byte) (Literal, error) {
	none := Literal{Start: -1}
	rest, ok := bytes.CutSuffix(line, []byte{'}'})
	if !ok {
		return none, nil
	}
	var l Literal
	rest, l.NonSync = bytes.CutSuffix(rest, []byte{'+'})
	digits := len(rest)
	for digits > 0 && isDigit(rest[digits-1]) {
		digits--
	}
	if digits == len(rest) || digits == 0 || rest[digits-1] != '{' {
		return none, nil
	}
	size, err := strconv.ParseInt(string(rest[digits:]), 10, 64)
	if err != nil {
		return none, ErrLiteralSize
	}
	l.Size, l.Start = size, digits-1
	if l.Binary = l.Start > 0 && line[l.Start-1] == '~'; l.Binary {
		l.Start--
	}
	return l, nil
}

// A Checker vets the lines of one command. It passes only lines on whose end
// every server agrees: no control characters, no open quote, and no brace but
// that of a well-formed literal.
type Checker struct {
	// MaxDepth bounds the nesting of parentheses.
	MaxDepth int
	// EightBit is set once a line held bytes beyond ASCII.
	EightBit bool
	// IrregularSpaces is set if [NormalizeSpaces] would change the last line.
	IrregularSpaces bool
	depth           int
}

// ErrTooDeep reports nesting beyond [Checker.MaxDepth].
const ErrTooDeep = SyntaxError("parentheses are nested too deeply")

// Line checks the next line of the command. It returns the line's literal even
// with an error, since the bytes of a refused {n+} must still be skipped.
func (k *Checker) Line(line []byte) (Literal, error) {
	literal, sizeErr := TrailingLiteral(line)
	unasked := (literal.Present() || sizeErr != nil) && line[len(line)-2] == '+'
	if literal.Present() {
		line = line[:literal.Start]
	}
	var err error
	quoted := false
	k.IrregularSpaces = false
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case c >= 0x80:
			k.EightBit = true
		case c == 0 || c == '\r':
			err = SyntaxError("the line holds a NUL or a bare CR")
		case c == '"':
			quoted = !quoted
			k.IrregularSpaces = k.IrregularSpaces || !quoted && lacksSpaceAfter(line, i)
		case quoted:
			if c == '\\' && i+1 < len(line) && (line[i+1] == '"' || line[i+1] == '\\') {
				i++
			}
		case c == ' ':
			k.IrregularSpaces = k.IrregularSpaces || isSpare(line, i, literal.Present())
		case c < ' ' || c == 0x7f:
			err = SyntaxError("the line holds a control character")
		case c == '{':
			err = SyntaxError("a literal is malformed, or does not end its line")
		case c == '(':
			if k.depth++; k.depth > k.MaxDepth {
				err = ErrTooDeep
			}
		case c == ')':
			k.depth = max(k.depth-1, 0)
			k.IrregularSpaces = k.IrregularSpaces || lacksSpaceAfter(line, i)
		}
	}
	switch tooLarge := sizeErr != nil || literal.Size > maxCommandLiteral; {
	case unasked && (quoted || tooLarge):
		return Literal{Start: -1}, ErrFramingLost
	case quoted:
		return Literal{Start: -1}, SyntaxError("a quoted string is not closed")
	case tooLarge:
		return literal, ErrLiteralSize
	case literal.Present() && len(line) > 0 && line[len(line)-1] != ' ' && line[len(line)-1] != '(':
		return literal, SyntaxError("a literal must follow a space or a parenthesis")
	}
	return literal, err
}

// isSpare reports whether the space at line[i], outside quotes, parts nothing.
func isSpare(line []byte, i int, literalFollows bool) bool {
	if i > 0 && (line[i-1] == '(' || line[i-1] == ' ') {
		return true
	}
	for i++; i < len(line) && line[i] == ' '; {
		i++
	}
	return i == len(line) && !literalFollows || i < len(line) && line[i] == ')'
}

// lacksSpaceAfter reports whether another argument directly follows line[i], which closes a quoted string or a list.
func lacksSpaceAfter(line []byte, i int) bool {
	return i+1 < len(line) && line[i+1] != ' ' && line[i+1] != ')' && line[i+1] != ']'
}

// NormalizeSpaces returns line with the spaces that the grammar requires. Dovecot accepts extra
// ones, and none after a quoted string or a list. line has passed a [Checker], and lacks its literal's marker.
func NormalizeSpaces(line []byte, literalFollows bool) []byte {
	kept, quoted := make([]byte, 0, len(line)), false
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case c == '"':
			quoted = !quoted
		case quoted && c == '\\' && i+1 < len(line) && (line[i+1] == '"' || line[i+1] == '\\'):
			kept, i = append(kept, c), i+1
		case !quoted && c == ' ' && isSpare(line, i, literalFollows):
			continue
		}
		if kept = append(kept, line[i]); !quoted && (line[i] == '"' || line[i] == ')') && lacksSpaceAfter(line, i) {
			kept = append(kept, ' ')
		}
	}
	return kept
}

// CutLiteral splits a held command around its first literal. If there is none,
// text is all of it.
func CutLiteral(held []byte) (text []byte, literal Literal, data, rest []byte) {
	line, after, found := bytes.Cut(held, []byte("\r\n"))
	if found {
		if literal, _ = TrailingLiteral(line); literal.Present() && literal.Size <= int64(len(after)) {
			return line[:literal.Start], literal, after[:literal.Size], after[literal.Size:]
		}
	}
	return line, Literal{Start: -1}, nil, nil
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
