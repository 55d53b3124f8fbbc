package wire

// A Head is the start of a response: enough to tell what it is. Its slices are
// valid until the next read.
type Head struct {
	// Tag is "*", "+" or a command's tag.
	Tag []byte
	// Number is the count or message number of "* 3 EXISTS" and the like.
	Number []byte
	// Word is the response's name or status.
	Word []byte
}

// Untagged reports whether the response starts with "*".
func (h Head) Untagged() bool { return len(h.Tag) == 1 && h.Tag[0] == '*' }

// Continuation reports whether the response starts with "+".
func (h Head) Continuation() bool { return len(h.Tag) == 1 && h.Tag[0] == '+' }

// Is reports whether the response has the given upper-case name.
func (h Head) Is(word string) bool { return EqualFold(h.Word, word) }

// IsText reports whether the response ends in free text. Such a line announces
// no literal, even if it ends in something like {5}.
func (h Head) IsText() bool {
	return !h.Untagged() || h.Number == nil && (h.Is("OK") || h.Is("NO") || h.Is("BAD") || h.Is("BYE") || h.Is("PREAUTH"))
}

// ParseHead reads the head of a response.
func ParseHead(line []byte) (Head, error) {
	var h Head
	p := NewParser(line)
	if h.Tag = p.Run(func(c byte) bool { return c > ' ' && c < 0x7f }); h.Continuation() {
		return h, nil
	}
	p.Space()
	if h.Untagged() && isDigit(p.Peek()) {
		h.Number = p.Run(isDigit)
		p.Space()
	}
	// A longer head would be read in one way or another, by how much of it had arrived.
	if h.Word = p.Run(isAtomChar); p.Err() != nil || len(h.Tag) == 0 || len(h.Word) == 0 || len(line)-len(p.Rest()) >= MaxHead {
		return Head{}, SyntaxError("a response is malformed")
	}
	return h, nil
}

// MaxHead is the length in bytes that a head stays below.
const MaxHead = 512
