package wire

import (
	"bytes"
	"strings"
)

// A Status is an OK, NO, BAD, BYE or PREAUTH response, less its tag.
type Status struct {
	// Kind is the status word in upper case.
	Kind string
	// Code is the name of the response code in upper case, and Args the rest
	// of what stands between its brackets.
	Code, Args string
	Text       string
}

// OK reports whether the status is OK.
func (s Status) OK() bool { return s.Kind == "OK" }

// Error makes a refusal usable as an error.
func (s Status) Error() string { return string(s.Append(nil)) }

// ParseStatus reads a status response from its whole line.
func ParseStatus(line []byte) Status {
	_, line, _ = bytes.Cut(line, []byte{' '})
	kind, text, _ := strings.Cut(string(line), " ")
	s := Status{Kind: strings.ToUpper(kind), Text: text}
	if !strings.HasPrefix(text, "[") {
		return s
	}
	// A URL in a code may hold brackets of its own, round an IPv6 address.
	depth := 0
	for i := range len(text) {
		if text[i] == '[' {
			depth++
		} else if text[i] == ']' {
			if depth--; depth == 0 {
				code, args, _ := strings.Cut(text[1:i], " ")
				s.Code, s.Args, s.Text = strings.ToUpper(code), args, strings.TrimPrefix(text[i+1:], " ")
				break
			}
		}
	}
	return s
}

// Append appends the status in wire form, without a tag or CRLF.
func (s Status) Append(dst []byte) []byte {
	dst = append(append(dst, s.Kind...), ' ')
	if s.Code != "" {
		dst = appendPrintable(append(dst, '['), s.Code)
		if s.Args != "" {
			dst = appendPrintable(append(dst, ' '), s.Args)
		}
		dst = append(dst, "] "...)
	}
	dst = appendPrintable(dst, s.Text)
	// The text may not be empty, and careless clients take a final {5} for a literal.
	if s.Text == "" || strings.HasSuffix(s.Text, "}") {
		dst = append(dst, '.')
	}
	return dst
}

// appendPrintable keeps text from ending its line.
func appendPrintable(dst []byte, text string) []byte {
	for i := range len(text) {
		c := text[i]
		if c < ' ' || c == 0x7f {
			c = '?'
		}
		dst = append(dst, c)
	}
	return dst
}

// IsPlainOK reports whether a tagged line says OK without a response code, and
// is just as Append would write it.
func IsPlainOK(line []byte) bool {
	_, rest, _ := bytes.Cut(line, []byte{' '})
	text, ok := bytes.CutPrefix(rest, []byte("OK "))
	if !ok || len(text) == 0 || text[0] == '[' || text[len(text)-1] == '}' {
		return false
	}
	for _, c := range text {
		if c < ' ' || c == 0x7f {
			return false
		}
	}
	return true
}
