package rfc822

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
)

// Limits on the MIME structure of one message. Beyond the first two, what is
// left is shown as part of the last part.
const (
	MaxDepth   = 32
	maxParts   = 10_000
	MaxHeaders = 1 << 20 // bytes, all parts together
)

// ErrHeadersTooLong reports a message with more than MaxHeaders bytes of headers.
var ErrHeadersTooLong = errors.New("the message's headers are longer than 1 MiB")

// A Part is a message or a MIME part, and where it lies in the message's bytes.
// IMAP2 is older than MIME, so an old server can only send all of those.
type Part struct {
	Header           Header
	start, Body, End int64 // offsets of the header, the body and what follows
	lines            int64 // in the body
	kind, subtype    string
	parameters       []string
	children         []*Part // of a multipart
	Message          *Part   // inside a message/rfc822
}

// Find returns the part of message p that has these numbers, or nil
// (RFC 3501 6.4.5).
func (p *Part) Find(numbers []int) *Part {
	whole := true
	for _, n := range numbers {
		if !whole && p.Message != nil {
			p, whole = p.Message, true
		}
		switch {
		case n <= len(p.children):
			p = p.children[n-1]
		case n > 1 || !whole:
			return nil
		}
		whole = false
	}
	return p
}

// Scan reads a message to its end, and keeps only its headers.
func Scan(r io.Reader) (*Part, error) {
	s := partScanner{r: bufio.NewReader(r), open: true}
	root := s.part("text/plain", 0)
	return root, s.err
}

type partScanner struct {
	r             *bufio.Reader
	err           error
	offset, lines int64
	midLine       bool  // the last read stopped inside a long line
	lineEnd       int64 // the length of the last line's CRLF or LF
	boundaries    []string
	parts, held   int

	// Once a boundary or the message's end is met, open is false and these say which and where.
	open            bool
	boundary        int // an index in boundaries, or -1
	last            bool
	stop, stopLines int64
}

// next returns the next line of the current part, or a piece of a long line.
func (s *partScanner) next() (line []byte, ok bool) {
	if !s.open {
		return nil, false
	}
	line, err := s.r.ReadSlice('\n')
	if len(line) == 0 {
		if !errors.Is(err, io.EOF) {
			s.err = err
		}
		s.open, s.boundary, s.stop, s.stopLines = false, -1, s.offset, s.lines
		return nil, false
	}
	if !s.midLine {
		s.checkBoundary(line)
	}
	s.offset += int64(len(line))
	switch {
	case bytes.HasSuffix(line, []byte("\r\n")), s.midLine && len(line) == 1 && s.lineEnd < 0:
		s.lineEnd = 2
	case bytes.HasSuffix(line, []byte("\r")):
		s.lineEnd = -1 // Its LF may come in the next piece.
	default:
		s.lineEnd = 1
	}
	if s.midLine = line[len(line)-1] != '\n'; !s.midLine {
		s.lines++
	}
	return line, s.open
}

func (s *partScanner) checkBoundary(line []byte) {
	text, ok := bytes.CutPrefix(bytes.TrimRight(line, " \t\r\n"), []byte("--"))
	if !ok || s.parts >= maxParts {
		return
	}
	for i, boundary := range slices.Backward(s.boundaries) {
		if rest, ok := bytes.CutPrefix(text, []byte(boundary)); ok && (len(rest) == 0 || string(rest) == "--") {
			// The line break before a boundary belongs to it (RFC 2046 5.1.1).
			s.open, s.boundary, s.last = false, i, len(rest) > 0
			s.stop, s.stopLines = s.offset-s.lineEnd, s.lines-1
			return
		}
	}
}

func (s *partScanner) skip() {
	for s.open {
		s.next()
	}
}

func (s *partScanner) header() Header {
	var b strings.Builder
	for {
		wasMidLine := s.midLine
		line, ok := s.next()
		if !ok {
			return Header(b.String())
		}
		if s.held += len(line); s.held > MaxHeaders {
			s.err = ErrHeadersTooLong
		} else {
			b.Write(line)
		}
		if !wasMidLine && (string(line) == "\r\n" || string(line) == "\n") {
			return Header(b.String())
		}
	}
}

func (s *partScanner) part(defaultType string, depth int) *Part {
	s.parts++
	p := &Part{start: s.offset}
	p.Header = s.header()
	p.Body = p.start + int64(len(p.Header))
	firstLine := s.lines

	mediaType, parameters := p.Header.parameterized("Content-Type")
	if !strings.Contains(mediaType, "/") {
		mediaType, parameters = defaultType, nil
	}
	p.kind, p.subtype, _ = strings.Cut(mediaType, "/")
	p.parameters = parameters
	switch {
	case p.kind != "multipart" && mediaType != "message/rfc822":
	case depth == MaxDepth:
		p.kind, p.subtype = "application", "octet-stream"
	case p.kind == "multipart":
		s.children(p, depth+1)
	default:
		p.Message = s.part("text/plain", depth+1)
	}
	s.skip()
	p.End, p.lines = max(s.stop, p.Body), max(s.stopLines-firstLine, 0)
	return p
}

func (s *partScanner) children(p *Part, depth int) {
	defaultType := "text/plain"
	if p.subtype == "digest" {
		defaultType = "message/rfc822"
	}
	if boundary := p.parameter("boundary"); boundary != "" {
		own := len(s.boundaries)
		s.boundaries = append(s.boundaries, boundary)
		for s.skip(); s.boundary == own && !s.last; {
			s.open = true
			p.children = append(p.children, s.part(defaultType, depth))
		}
		s.boundaries = s.boundaries[:own]
		s.open = s.boundary == own // An epilogue may follow.
	}
	if p.children == nil { // BODYSTRUCTURE cannot show a multipart that has no parts.
		p.children = []*Part{{start: p.Body, Body: p.Body, End: p.Body, kind: "text", subtype: "plain"}}
	}
}

func (p *Part) parameter(name string) string {
	for pair := range slices.Chunk(p.parameters, 2) {
		if strings.EqualFold(pair[0], name) {
			return pair[1]
		}
	}
	return ""
}
