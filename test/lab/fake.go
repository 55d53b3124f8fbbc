package lab

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"maps"
	"net"
	"strings"
	"testing"
)

// A Script says how a [Fake] differs from a minimal server that accepts any login,
// has an empty INBOX, and answers OK to whatever it does not know.
type Script struct {
	Capabilities string             // by default "IMAP4rev1 SASL-IR LITERAL+ ID IDLE NAMESPACE UNSELECT UIDPLUS AUTH=PLAIN"
	Greet        Handler            // runs when a client connects
	On           map[string]Handler // by command, in capitals, such as "UID FETCH"
}

// A Handler answers a command. It runs in the connection's goroutine.
type Handler func(*FakeConn)

// Respond returns a handler that calls [FakeConn.Respond].
func Respond(lines ...string) Handler { return func(c *FakeConn) { c.Respond(lines...) } }

// A Fake is a scripted backend, for faults that a real one will not produce on demand.
type Fake struct {
	listener
	received buffer
}

// StartFake serves a script until the test ends.
func StartFake(t testing.TB, script Script) *Fake {
	t.Helper()
	f := new(Fake)
	showOnFailure(t, "received by the fake backend", f.Received)
	f.listen(t, func(ctx context.Context, conn *net.TCPConn) { script.Serve(ctx, conn, &f.received) })
	return f
}

// Serve runs the script on conn until that is closed. It copies the input to received.
func (s Script) Serve(ctx context.Context, conn net.Conn, received io.Writer) {
	capabilities := "CAPABILITY " + cmp.Or(s.Capabilities, "IMAP4rev1 SASL-IR LITERAL+ ID IDLE NAMESPACE UNSELECT UIDPLUS AUTH=PLAIN")
	handlers := newDefaultHandlers(capabilities)
	maps.Copy(handlers, s.On)
	greet := s.Greet
	if greet == nil {
		greet = Respond("* OK [" + capabilities + "] ready")
	}
	c := &FakeConn{ctx: ctx, conn: conn, reader: bufio.NewReader(io.TeeReader(conn, received))}
	greet(c)
	for c.next() {
		if handler := handlers[c.Name]; handler != nil {
			handler(c)
		} else {
			c.Respond("$tag OK done")
		}
	}
}

// Received returns every byte that the fake has read, from all connections.
func (f *Fake) Received() string { return f.received.String() }

func newDefaultHandlers(capabilities string) map[string]Handler {
	loggedIn := Respond("$tag OK [" + capabilities + "] logged in")
	opened := Respond(`* FLAGS (\Seen \Deleted)`, "* 0 EXISTS", "* 0 RECENT", "* OK [UIDVALIDITY 1] valid", "* OK [UIDNEXT 1] next", "$tag OK opened")
	return map[string]Handler{
		"CAPABILITY": Respond("* "+capabilities, "$tag OK done"),
		"ID":         Respond("* ID NIL", "$tag OK done"),
		"NAMESPACE":  Respond(`* NAMESPACE (("" "/")) (("user/" "/")) (("shared/" "/"))`, "$tag OK done"),
		"LIST":       Respond(`* LIST (\HasNoChildren) "/" INBOX`, "$tag OK done"),
		"SELECT":     opened,
		"EXAMINE":    opened,
		"LOGIN":      loggedIn,
		"AUTHENTICATE": func(c *FakeConn) {
			if !strings.Contains(c.Args, " ") {
				c.Respond("+ ")
				c.ReadLine()
			}
			loggedIn(c)
		},
		"IDLE": func(c *FakeConn) {
			c.Respond("+ idling")
			c.ReadLine()
			c.Respond("$tag OK done")
		},
		"LOGOUT": func(c *FakeConn) {
			c.Respond("* BYE bye", "$tag OK done")
			c.Close()
		},
	}
}

// A FakeConn is a connection to a [Fake], and the command that it last read.
type FakeConn struct {
	Tag, Name string
	Args      string // with literals in place

	ctx    context.Context
	conn   net.Conn
	reader *bufio.Reader
}

func (c *FakeConn) next() bool {
	command, err := readFrame(c.reader, func(_, plus string) bool {
		if plus == "" {
			c.Respond("+ go on")
		}
		return true
	})
	c.Tag, command, _ = strings.Cut(command, " ")
	c.Name, c.Args, _ = strings.Cut(command, " ")
	if strings.EqualFold(c.Name, "UID") {
		c.Name, c.Args, _ = strings.Cut(c.Args, " ")
		c.Name = "UID " + c.Name
	}
	c.Name = strings.ToUpper(c.Name)
	return err == nil
}

// Respond sends lines in one write, with the command's tag in place of $tag.
func (c *FakeConn) Respond(lines ...string) {
	c.Send(strings.ReplaceAll(strings.Join(lines, crlf), "$tag", c.Tag) + crlf)
}

// Send writes exactly these bytes, and reports whether the peer is still there.
func (c *FakeConn) Send(raw string) bool {
	_, err := io.WriteString(c.conn, raw)
	return err == nil
}

// ReadLine returns the next line without its CRLF, or "" if the peer has gone.
func (c *FakeConn) ReadLine() string {
	line, _ := c.reader.ReadString('\n')
	return strings.TrimSuffix(line, crlf)
}

// Hang reads and answers nothing, until the peer hangs up or the test ends.
func (c *FakeConn) Hang() { _, _ = io.Copy(io.Discard, c.reader) }

// Done is closed when the test ends. A handler that waits must also wait for this.
func (c *FakeConn) Done() <-chan struct{} { return c.ctx.Done() }

// Close hangs up.
func (c *FakeConn) Close() { _ = c.conn.Close() }

// Reset hangs up with a TCP reset.
func (c *FakeConn) Reset() {
	if tcp, ok := c.conn.(*net.TCPConn); ok {
		reset(tcp)
	}
	c.Close()
}
