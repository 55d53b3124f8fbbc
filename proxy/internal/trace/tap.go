package trace

import (
	"bytes"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
)

const (
	// maxShown bounds the text of one command or response.
	maxShown = 1000
	// tailSize is enough of a line's end to hold the announcement of a literal.
	tailSize = 32
)

// A tap turns the bytes of one IMAP connection into events. It belongs to the connection's owner.
type tap struct {
	commands, responses stream
	// isServer says that the proxy is the server, and so receives the commands.
	isServer bool
}

// A stream is one direction of a connection.
type stream struct {
	// text is the start of the command or response so far, less its literals. tail is the end of the current line.
	text, tail []byte
	// literal is how many bytes remain to be skipped. unasked says that the server may still refuse them.
	literal int64
	unasked bool
	emit    func(text string)
}

// TapClient returns the tap for a client's connection.
func (h *Hub) TapClient(user, session string) netio.Tap {
	return h.tap(user, session, "client", "proxy", true)
}

// TapBackend returns the tap for a connection to a backend.
func (h *Hub) TapBackend(user, session, backend string) netio.Tap {
	return h.tap(user, session, "proxy", backend, false)
}

func (h *Hub) tap(user, session, client, server string, isServer bool) *tap {
	t := &tap{isServer: isServer}
	t.commands.emit = func(text string) {
		h.emit(user, Event{Session: session, From: client, To: server, Text: showCommand(text)})
	}
	t.responses.emit = func(text string) {
		if tag, _, _ := bytes.Cut(t.commands.text, []byte(" ")); t.commands.unasked && bytes.HasPrefix([]byte(text), append(bytes.Clone(tag), ' ')) {
			t.commands.end() // Its literal is refused, and will not come.
		}
		h.emit(user, Event{Session: session, From: server, To: client, Text: showResponse(text, !isServer)})
	}
	return t
}

func (t *tap) Received(p []byte) { t.pass(p, t.isServer) }
func (t *tap) Sent(p []byte)     { t.pass(p, !t.isServer) }

func (t *tap) pass(p []byte, isCommand bool) {
	s := &t.responses
	if isCommand {
		s = &t.commands
	}
	for len(p) > 0 {
		if s.literal > 0 {
			n := min(s.literal, int64(len(p)))
			p, s.literal, s.unasked = p[n:], s.literal-n, false
			continue
		}
		piece, rest, whole := bytes.Cut(p, []byte("\n"))
		s.text = append(s.text, piece[:min(len(piece), maxShown-len(s.text))]...)
		s.tail = append(s.tail, piece[max(len(piece)-tailSize, 0):]...)
		if p, s.tail = rest, s.tail[max(len(s.tail)-tailSize, 0):]; !whole {
			return
		}
		literal, _ := wire.TrailingLiteral(bytes.TrimSuffix(s.tail, []byte("\r")))
		if s.text = bytes.TrimSuffix(s.text, []byte("\r")); !literal.Present() || !isCommand && endsInText.Match(s.text) {
			s.end()
		} else {
			s.literal, s.unasked, s.tail = literal.Size, !bytes.Contains(s.tail, []byte("+}")), nil
		}
	}
}

func (s *stream) end() {
	text := string(s.text)
	if len(s.text) >= maxShown {
		text += more
	}
	s.text, s.tail, s.literal, s.unasked = s.text[:0], nil, 0, false
	s.emit(text)
}
