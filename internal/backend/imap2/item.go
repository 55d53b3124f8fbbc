package imap2

import (
	"errors"
	"io"
	"regexp"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/imap2/rfc822"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
)

// maxItems bounds what is held of a FETCH response between two texts.
const maxItems = 1 << 20

// An item is one of the data items that IMAP2 has, from a FETCH response.
type item struct {
	name     string
	flags    []string         // FLAGS
	date     time.Time        // INTERNALDATE
	envelope *rfc822.Envelope // ENVELOPE
	size     int64            // RFC822.SIZE, or the length of text
	text     io.Reader        // RFC822, RFC822.HEADER, RFC822.TEXT; good until the next item
}

// textLiteral matches a line up to the literal that holds a message's text.
var textLiteral = regexp.MustCompile(`(?i)[( ](RFC822(?:\.HEADER|\.TEXT)?) $`)

// readFetch reads a FETCH response and calls each for every item in it that
// IMAP2 has. What each leaves unread of a text is skipped.
func readFetch(c *netio.Conn, each func(item) error) error {
	for first := true; ; first = false {
		held, text, err := readUpToText(c)
		if err != nil {
			return err
		}
		p := wire.NewParser(held)
		if first {
			skipHead(&p)
			p.Space().Expect('(')
		}
		for p.Accept(' '); p.Peek() != ')' && p.Peek() != 0; p.Accept(' ') {
			if it, known := readItem(&p); known && p.Err() == nil {
				if err := each(it); err != nil {
					return err
				}
			}
		}
		if text == nil {
			p.Expect(')')
			return p.End()
		}
		if err := p.End(); err != nil {
			return err
		}
		if err := each(item{name: text.name, size: text.left, text: text}); err != nil {
			return err
		}
		if _, err := c.CopyLiteral(nil, text.left); err != nil {
			return err
		}
	}
}

// readUpToText holds a FETCH response as far as its end or its next text.
func readUpToText(c *netio.Conn) (held []byte, text *textReader, err error) {
	for {
		start := len(held)
		if held, err = c.ReadLine(held, maxItems); err != nil {
			return nil, nil, err
		}
		literal, err := wire.TrailingLiteral(held[start:])
		if err != nil || !literal.Present() {
			return held, nil, err
		}
		if m := textLiteral.FindSubmatch(held[start : start+literal.Start]); m != nil {
			text = &textReader{conn: c, name: strings.ToUpper(string(m[1])), left: literal.Size}
			return held[:start+literal.Start-len(m[1])-1], text, nil
		}
		if literal.Size > int64(maxItems-len(held)) {
			return nil, nil, netio.ErrTooLong
		}
		if held, err = c.ReadLiteral(append(held, "\r\n"...), literal.Size); err != nil {
			return nil, nil, err
		}
	}
}

func readItem(p *wire.Parser) (it item, known bool) {
	it.name = p.Keyword()
	p.Space()
	switch it.name {
	case "FLAGS":
		it.flags, _ = readFlags(p)
	case "INTERNALDATE":
		var ok bool
		if it.date, ok = parseDate(p.AString()); !ok {
			it.date = time.Unix(0, 0).UTC() // Better than a message that cannot be read.
		}
	case "ENVELOPE":
		it.envelope = rfc822.ReadEnvelope(p)
	case "RFC822.SIZE":
		it.size = p.Number()
	case "RFC822", "RFC822.HEADER", "RFC822.TEXT":
		if p.AcceptKeyword("NIL") {
			return it, false
		}
		text := p.AString() // IMAP2 allows an atom here.
		it.size, it.text = int64(len(text)), strings.NewReader(text)
	default:
		p.Value()
		return it, false
	}
	return it, true
}

// A textReader reads the literal that comes next on a connection.
type textReader struct {
	conn *netio.Conn
	name string
	left int64
}

func (r *textReader) Read(p []byte) (int, error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	if _, err := r.conn.Poll(forever); err != nil {
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return 0, err
	}
	read, err := r.conn.ReadLiteral(p[:0], min(r.left, int64(min(len(p), r.conn.Buffered()))))
	r.left -= int64(len(read))
	return len(read), err
}

// putLiteral streams n bytes of r as a literal.
func putLiteral(c *netio.Conn, r io.Reader, n int64) error {
	putf(c, "{%d}", n)
	_, err := io.CopyN(flusher{c}, r, n)
	return err
}

// A flusher passes each piece on at once, so that a slow download is seen to move.
type flusher struct{ conn *netio.Conn }

func (f flusher) Write(p []byte) (int, error) {
	f.conn.Put(p)
	return len(p), f.conn.Flush()
}
