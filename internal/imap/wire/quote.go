package wire

import (
	"strings"
	"unicode/utf8"
)

// maxQuoted is the longest text that is quoted rather than sent as a literal.
const maxQuoted = 1000

// AppendString appends text as a quoted string, or as a literal in held form if
// it cannot be quoted.
func AppendString(dst []byte, text string) []byte { return AppendText(dst, text, false) }

// AppendAString is AppendString, but leaves a plain word bare.
func AppendAString(dst []byte, text string) []byte { return AppendMailbox(dst, text, false) }

// AppendMailbox is AppendAString for a peer that may accept UTF-8 in quoted strings.
func AppendMailbox(dst []byte, name string, acceptsUTF8 bool) []byte {
	if name == "" || len(name) > maxQuoted || strings.EqualFold(name, "NIL") ||
		strings.ContainsFunc(name, func(r rune) bool { return r >= 0x80 || r == '[' || r == '}' || !isAtomChar(byte(r)) }) {
		return AppendText(dst, name, acceptsUTF8)
	}
	return append(dst, name...)
}

// AppendText is AppendString for a peer that may accept UTF-8 in quoted strings.
func AppendText(dst []byte, text string, acceptsUTF8 bool) []byte {
	acceptsUTF8 = acceptsUTF8 && utf8.ValidString(text)
	if len(text) > maxQuoted || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r == 0x7f || r >= 0x80 && !acceptsUTF8 }) {
		dst = Literal{Size: int64(len(text)), Binary: strings.Contains(text, "\x00")}.Append(dst)
		return append(append(dst, "\r\n"...), text...)
	}
	dst = append(dst, '"')
	for i := range len(text) {
		if text[i] == '"' || text[i] == '\\' {
			dst = append(dst, '\\')
		}
		dst = append(dst, text[i])
	}
	return append(dst, '"')
}

// Command returns a held command: the verb, and each argument as an astring.
func Command(verb string, args ...string) []byte {
	command := []byte(verb)
	for _, arg := range args {
		command = AppendAString(append(command, ' '), arg)
	}
	return command
}

// SevenBit rewrites each quoted string of a held command that holds bytes
// beyond ASCII as a literal, which servers accept without UTF8=ACCEPT.
func SevenBit(held []byte) []byte {
	var out []byte
	for p := NewParser(held); len(p.rest) > 0; {
		out = append(out, p.Run(func(c byte) bool { return c != '"' && c != '{' })...)
		before := p.rest
		if len(before) == 0 {
			break
		}
		text := p.AString()
		switch {
		case p.err != nil:
			return append(out, before...)
		case before[0] == '"':
			out = AppendString(out, text)
		default:
			out = append(out, before[:len(before)-len(p.rest)]...)
		}
	}
	return out
}
