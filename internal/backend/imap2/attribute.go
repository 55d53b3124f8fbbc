package imap2

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/imap2/rfc822"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// maxAttributes bounds the data items of one FETCH.
const maxAttributes = 100

// An attribute is a data item that an IMAP4 client asks for.
type attribute struct {
	label   string   // what the response calls it
	section *section // nil unless it is some of the message's text
}

type section struct {
	numbers        []int
	specifier      string // "", HEADER, HEADER.FIELDS, HEADER.FIELDS.NOT, MIME or TEXT
	fields         []string
	peek           bool
	offset, length int64
}

// inHeader reports whether the section comes from the message's own header,
// which IMAP2 sends without marking it \Seen.
func (s *section) inHeader() bool {
	return s.numbers == nil && strings.HasPrefix(s.specifier, "HEADER")
}

// clip returns the range that was asked for, within size bytes.
func (s *section) clip(size int64) (offset, length int64) {
	offset = min(s.offset, size)
	return offset, min(s.length, size-offset)
}

func readAttributes(args *wire.Parser) []attribute {
	const fast = "FLAGS INTERNALDATE RFC822.SIZE"
	for macro, expansion := range map[string]string{"FAST": fast, "ALL": fast + " ENVELOPE", "FULL": fast + " ENVELOPE BODY"} {
		if args.AcceptKeyword(macro) {
			p := wire.NewParser([]byte("(" + expansion + ")"))
			return readAttributes(&p)
		}
	}
	if args.Peek() != '(' {
		return []attribute{readAttribute(args)}
	}
	var attributes []attribute
	args.List(func() {
		if attributes = append(attributes, readAttribute(args)); len(attributes) > maxAttributes {
			args.Fail("there are too many data items")
		}
	})
	if attributes == nil {
		args.Fail("expected a data item")
	}
	return attributes
}

func dottedWord(args *wire.Parser) string {
	return strings.ToUpper(string(args.Run(func(c byte) bool {
		return c == '.' || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
	})))
}

func readAttribute(args *wire.Parser) attribute {
	name := dottedWord(args)
	s := &section{length: math.MaxInt64, peek: name == "BODY.PEEK" || name == "RFC822.HEADER"}
	if (name == "BODY" || name == "BODY.PEEK") && args.Accept('[') {
		return attribute{s.read(args), s}
	}
	switch name {
	case "RFC822", "RFC822.HEADER", "RFC822.TEXT":
		_, s.specifier, _ = strings.Cut(name, ".")
		return attribute{name, s}
	case "UID", "FLAGS", "INTERNALDATE", "RFC822.SIZE", "ENVELOPE", "BODY", "BODYSTRUCTURE":
	default:
		args.Fail("an IMAP2 server has no such data item")
	}
	return attribute{label: name}
}

// read reads what follows "BODY[", and returns the item's label.
func (s *section) read(args *wire.Parser) string {
	label := "BODY["
	more := false
	for args.Peek() >= '1' && args.Peek() <= '9' {
		n := min(args.Number32(), math.MaxInt32)
		s.numbers, label = append(s.numbers, int(n)), label+fmt.Sprint(n)
		if more = args.Accept('.'); !more || len(s.numbers) > 2*rfc822.MaxDepth {
			break
		}
		label += "."
	}
	if more || s.numbers == nil {
		s.specifier = dottedWord(args)
		label += s.specifier
	}
	switch {
	case s.specifier == "HEADER.FIELDS" || s.specifier == "HEADER.FIELDS.NOT":
		args.Space().List(func() { s.fields = append(s.fields, args.AString()) })
		label += string(wire.Command("", s.fields...))
		label = strings.Replace(label, " ", " (", 1) + ")"
		if s.fields == nil {
			args.Fail("expected the name of a header field")
		}
	case s.specifier == "" && !more, s.specifier == "MIME" && more:
	case !slices.Contains([]string{"HEADER", "TEXT"}, s.specifier):
		args.Fail("a section is malformed")
	}
	args.Expect(']')
	if !args.Accept('<') {
		return label + "]"
	}
	s.offset = args.Number()
	args.Expect('.')
	s.length = args.Number()
	args.Expect('>')
	return fmt.Sprintf("%s]<%d>", label, s.offset)
}
