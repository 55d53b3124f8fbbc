package transfer

import (
	"bytes"
	"errors"
	"io"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
)

// items is the parsed part of one FETCH response.
type items struct {
	Message
	held     []byte // the response, up to any body
	size     int64
	hasSize  bool
	hasFlags bool
	body     bool // the text ended where the body's literal begins
	noBody   bool // the body is NIL or a quoted string
	isQuoted bool
	quoted   string
}

// parse reads items up to the end of the text or of the response.
func (it *items) parse(p *wire.Parser) {
	for p.Accept(' '); p.Err() == nil && len(p.Rest()) > 0 && !p.Accept(')'); p.Accept(' ') {
		name := strings.ToUpper(string(p.Run(func(c byte) bool { return c != ' ' && c != '[' })))
		if p.Accept('[') {
			p.Run(func(c byte) bool { return c != ']' })
			p.Run(func(c byte) bool { return c != ' ' })
			name += "[]"
		}
		switch p.Space(); {
		case name == "UID":
			it.UID = p.Number32()
		case name == "INTERNALDATE":
			it.Date = p.AString()
		case name == "RFC822.SIZE":
			it.size, it.hasSize = p.Number(), true
		case name == "FLAGS":
			it.hasFlags = true
			p.List(func() {
				if flag := p.Flag(); !strings.EqualFold(flag, `\Recent`) {
					it.Flags = append(it.Flags, flag)
				}
			})
		case name == "BODY[]" && len(p.Rest()) == 0:
			it.body = true
		case name == "BODY[]":
			it.noBody = true
			it.quoted, it.isQuoted = p.NString()
		default:
			p.Value()
		}
	}
}

// The internal date is asked for to tell replies from unsolicited flag changes.
func hasDate(it *items) bool { return it.Date != "" }

func lacksBody(it *items) bool { return it.noBody }

// fetch runs a command. For each FETCH response that mine accepts it calls each, which
// must consume the literal if the items end in a body.
func (s *Source) fetch(command string, mine func(*items) bool, each func(*items, wire.Literal) error) error {
	sent := s.NextTag()
	s.PutString(sent + " " + command + "\r\n")
	var (
		line    []byte
		stopped error // why each wants no more; the command is still read to its end
	)
	for {
		head, err := s.Head()
		switch {
		case err != nil:
			return err
		case !head.Untagged():
			tag, status, err := s.ReadStatus(head)
			switch {
			case err != nil:
				return err
			case tag != sent:
				return s.Fail(errors.New("it answered a command that was not sent"))
			case stopped == nil && !status.OK():
				return status
			case status.Code == "HIGHESTMODSEQ":
				s.HighestModSeq = status.Args
			}
			return stopped
		case !head.Is("FETCH"):
			err = s.Untagged(head)
		default:
			line, err = s.readFetch(line[:0], mine, func(it *items, literal wire.Literal) {
				if stopped == nil {
					stopped = each(it, literal)
				} else if it.body {
					s.skip(literal.Size)
				}
			})
		}
		if err != nil {
			return err
		}
	}
}

// maxLine bounds a line of a FETCH response, and a literal that is not a body.
const maxLine = 1 << 20

func (s *Source) readFetch(held []byte, mine func(*items) bool, each func(*items, wire.Literal)) ([]byte, error) {
	held, literal, err := s.readUpToBody(held)
	if err != nil {
		return held, s.Fail(err)
	}
	it := items{held: held}
	p := backend.AfterHead(held)
	p.Expect('(')
	if it.parse(&p); p.Err() != nil || it.body != literal.Present() {
		return held, s.Fail(wire.SyntaxError("a FETCH response is malformed"))
	}
	if !mine(&it) && !it.body {
		if s.News != nil {
			s.News(held)
		}
		return held, nil
	}
	stated := it.UID
	if each(&it, literal); !it.body || s.Failure() != nil {
		return held, s.Failure()
	}
	if held, literal, err = s.readUpToBody(held[:0]); err != nil || literal.Present() {
		return held, s.Fail(errors.Join(err, wire.SyntaxError("a FETCH response did not end")))
	}
	// Where the UID follows the body, each has had to guess it.
	var after items
	p = wire.NewParser(held)
	if after.parse(&p); p.Err() != nil || it.UID != stated && after.UID != it.UID {
		return held, s.Fail(errors.New("it sent messages out of order"))
	}
	return held, nil
}

// readUpToBody reads to the end of a response, or to the literal of a body,
// whose marker it leaves off.
func (s *Source) readUpToBody(held []byte) ([]byte, wire.Literal, error) {
	for {
		start := len(held)
		var (
			literal wire.Literal
			err     error
		)
		if held, err = s.ReadLine(held, maxLine); err == nil {
			literal, err = wire.TrailingLiteral(held[start:])
		}
		if err != nil || !literal.Present() {
			return held, literal, err
		}
		if text := held[:start+literal.Start]; bytes.HasSuffix(text, []byte("] ")) || bytes.HasSuffix(text, []byte("> ")) {
			return text, literal, nil
		}
		if literal.Size > int64(maxLine-len(held)) {
			return held, literal, netio.ErrTooLong
		}
		if held, err = s.ReadLiteral(append(held, "\r\n"...), literal.Size); err != nil {
			return held, literal, err
		}
	}
}

func (s *Source) skip(n int64) {
	if _, err := s.CopyLiteral(nil, n); err != nil {
		_ = s.Fail(err)
	}
}

// A tee sends a body on to a backend, and shows it to a watcher.
type tee struct {
	dst *backend.Conn
	in  io.Writer
}

// Write never fails, so that the source is read to the body's end whatever becomes of dst.
func (t tee) Write(p []byte) (int, error) {
	t.dst.Put(p)
	return t.in.Write(p)
}

// pour streams a body to dst, past in unless that is nil. If dst fails, the rest is skipped.
func (s *Source) pour(dst *backend.Conn, n int64, in io.Writer) (err error) {
	var left int64
	if in == nil {
		left, err = s.CopyLiteral(dst.Conn, n)
	} else if err = s.WriteLiteral(tee{dst, in}, n); err != nil {
		dst.Retire()
		return s.Fail(err)
	}
	switch {
	case dst.Err() != nil:
		s.skip(left)
		return dst.Fail(dst.Err())
	case err != nil:
		// Only hanging up keeps dst from storing half a message.
		dst.Retire()
		return s.Fail(err)
	}
	return nil
}
