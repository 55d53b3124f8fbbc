package imapurl

import (
	"fmt"
	"strconv"
	"strings"
)

// Error says what is wrong with a URL, and where. It does not repeat the URL,
// which may hold a token.
type Error struct {
	Offset int // in bytes, from 0
	Reason string
}

func (e *Error) Error() string {
	return fmt.Sprintf("bad IMAP URL at offset %d: %s", e.Offset, e.Reason)
}

// piece is a part of a URL's text, with its offset.
type piece struct {
	text   string
	offset int
}

func (p piece) errorf(format string, args ...any) error {
	return &Error{Offset: p.offset, Reason: fmt.Sprintf(format, args...)}
}

func (p piece) from(i int) piece { return piece{p.text[i:], p.offset + i} }

// take removes and returns everything before the first of the bytes in stop.
func (p *piece) take(stop string) piece {
	i := strings.IndexAny(p.text, stop)
	if i < 0 {
		i = len(p.text)
	}
	return p.takeBytes(i)
}

func (p *piece) takeBytes(n int) piece {
	head := piece{p.text[:n], p.offset}
	*p = p.from(n)
	return head
}

// takeValue removes and returns a value that may hold slashes. It ends at the
// next parameter, whose own slash is not part of it.
func (p *piece) takeValue() piece {
	i := strings.IndexByte(p.text, ';')
	switch {
	case i < 0:
		i = len(p.text)
	case i > 0 && p.text[i-1] == '/' && !p.from(i).has(";TYPE=") && !p.from(i).has(";UIDVALIDITY="):
		i--
	}
	return p.takeBytes(i)
}

// has reports whether p starts with an ASCII keyword, in any case.
func (p piece) has(keyword string) bool {
	return len(p.text) >= len(keyword) && strings.EqualFold(p.text[:len(keyword)], keyword)
}

// skip removes keyword, if p starts with it.
func (p *piece) skip(keyword string) bool {
	ok := p.has(keyword)
	if ok {
		p.takeBytes(len(keyword))
	}
	return ok
}

// number reads the whole of p as a 32-bit number no less than least.
func (p piece) number(what string, least uint64) (uint32, error) {
	n, err := strconv.ParseUint(p.text, 10, 32)
	if err != nil || n < least {
		return 0, p.errorf("the %s must be a number from %d to 4294967295", what, least)
	}
	if least > 0 && p.text[0] == '0' {
		return 0, p.errorf("the %s starts with a zero", what)
	}
	return uint32(n), nil
}
