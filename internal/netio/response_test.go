package netio

import (
	"bytes"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/allocationtest"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A scriptedConn yields its input a few bytes at a time, and records what is written.
type scriptedConn struct {
	net.Conn
	input   string
	piece   int
	written bytes.Buffer
}

func (c *scriptedConn) Read(p []byte) (int, error) {
	if c.input == "" {
		return 0, io.EOF
	}
	n := copy(p, c.input[:min(c.piece, len(c.input))])
	c.input = c.input[n:]
	return n, nil
}

func (c *scriptedConn) Write(p []byte) (int, error)    { return c.written.Write(p) }
func (*scriptedConn) SetReadDeadline(time.Time) error  { return nil }
func (*scriptedConn) SetWriteDeadline(time.Time) error { return nil }

func newScriptedConn(input string, piece int) *Conn {
	return NewConn(&scriptedConn{input: input, piece: piece}, time.Minute)
}

func TestReadLineKeepsToItsLimit(t *testing.T) {
	for input, expected := range map[string]error{"1234\r\n": nil, "1234\n": nil, "12345\n": ErrTooLong, "123456": ErrTooLong, "1234\r": io.EOF} {
		for _, piece := range []int{1, 100} {
			if line, err := newScriptedConn(input, piece).ReadLine(nil, 4); !errors.Is(err, expected) || err == nil && string(line) != "1234" {
				t.Errorf("%q: got %q, %v", input, line, err)
			}
		}
	}
}

// holdAll returns each whole response, as the proxy reads those that it parses.
func holdAll(c *Conn) (responses []string) {
	for {
		held, err := c.ReadResponse(nil, 1<<20)
		if err != nil {
			return responses
		}
		responses = append(responses, string(held))
	}
}

// streamAll is holdAll by way of relaying. It also says why it stopped.
func streamAll(c *Conn) (responses []string, end error) {
	for {
		head, err := c.PeekHead()
		if err != nil {
			return responses, err
		}
		out := new(scriptedConn)
		dst := NewConn(out, time.Minute)
		if head.IsText() {
			var line []byte
			line, err = c.ReadLine(nil, 1<<20)
			dst.PutLine(line)
		} else {
			err = c.CopyData(dst, 1<<20)
		}
		if err != nil || dst.Flush() != nil {
			return responses, err
		}
		responses = append(responses, strings.TrimSuffix(out.written.String(), "\r\n"))
	}
}

var sampleResponses = []string{
	"* OK text {5}", "+ {5}", "+", "a NO {5+}", "* bye [X] {5}", "* 1 EXISTS", `* LIST () "/" "{5}"`,
	"* 1 FETCH (A {9}\r\na OK {1}\n B ~{0}\r\n)", "* X {3}\r\n{1}", "* X {2}\r\n\r\n",
}

func TestResponsesAreFramedAlikeHoweverTheyArrive(t *testing.T) {
	expected := slices.Clone(sampleResponses)
	for size := bufferSize - 12; size < bufferSize+4; size++ { // Markers that straddle the buffer's end.
		expected = append(expected, "* X "+strings.Repeat("x", size-4)+" {3}\r\n\r\n\r")
	}
	input := strings.Join(expected, "\r\n") + "\r\n"
	for _, piece := range []int{61, 4096, len(input)} {
		if streamed, _ := streamAll(newScriptedConn(input, piece)); !slices.Equal(holdAll(newScriptedConn(input, piece)), expected) || !slices.Equal(streamed, expected) {
			t.Errorf("in pieces of %d they are framed wrongly", piece)
		}
	}
}

func TestTruncatedResponseMarksDestinationTorn(t *testing.T) {
	for input, torn := range map[string]bool{"* 1 FETCH (A {5}\r\nab": true, "* 1 FETCH (A {1}\r\na": true, "* 1 FETCH (A": false, "* 1 EXISTS\n": false} {
		dst := newScriptedConn("", 1)
		if err := newScriptedConn(input, 1).CopyData(dst, 100); err == nil || dst.Torn() != torn {
			t.Errorf("%q: got %v, and torn is %v", input, err, dst.Torn())
		}
	}
}

func TestAHeldResponseIsRefusedBeforeItsLiteralIsRead(t *testing.T) {
	if _, err := newScriptedConn("* X {9223372036854775807}\r\n", 100).ReadResponse(nil, 100); !errors.Is(err, ErrTooLong) {
		t.Errorf("got %v", err)
	}
}

func FuzzHoldingAndRelayingAgreeOnResponses(f *testing.F) {
	f.Add(strings.Join(sampleResponses, "\r\n")+"\r\n", uint8(0))
	f.Add("* 1 EXISTS\r\n* 2 FETCH (A {1}\r\n\n)\r\n* 3 EXPUNGE\n", uint8(200))
	f.Add(strings.Repeat("t", 600)+" OK\r\n", uint8(58)) // A head longer than is waited for.
	f.Add("* X {1}\r\n\r\n", uint8(0))                   // The CR is the literal's, so the LF is bare.
	f.Fuzz(func(t *testing.T, input string, piece uint8) {
		allocationtest.Limit(t, len(input))
		held := holdAll(newScriptedConn(input, len(input)))
		streamed, end := streamAll(newScriptedConn(input, int(piece)+1))
		// Relaying stops at a bare LF, which it could not repair.
		if len(streamed) > len(held) || !slices.Equal(streamed, held[:len(streamed)]) ||
			len(streamed) < len(held) && !strings.Contains(end.Error(), "bare LF") {
			t.Fatalf("held %q, but relayed %q", held, streamed)
		}
		c, out := newScriptedConn(input, len(input)), new(scriptedConn)
		dst := NewConn(out, time.Minute)
		if _, err := c.PeekHead(); err == nil && c.CopyMessageData(dst) && dst.Flush() == nil {
			copied := out.written.String()
			if literal, _ := wire.TrailingLiteral([]byte(strings.TrimSuffix(copied, "\r\n"))); literal.Present() || !strings.HasPrefix(input, copied) || !strings.HasSuffix(copied, "\r\n") {
				t.Fatalf("the quick path copied %q", copied)
			}
		}
	})
}

func TestCopyMessageDataDetectsWrongLineLengthGuess(t *testing.T) {
	const first, hidden = "* 1 FETCH (FLAGS (abcdefgh))\r\n", "* 2 EXPUNGE\r\n* 3 FETCH (a b)\r\n"
	from, to := newScriptedConn(first+hidden, 1000), newScriptedConn("", 1)
	if _, err := from.PeekHead(); err != nil || len(first) != len(hidden) || !from.CopyMessageData(to) || from.Buffered() != len(hidden) {
		t.Errorf("%d bytes are left, expected %d: %v", from.Buffered(), len(hidden), err)
	}
}
