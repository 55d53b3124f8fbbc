package lab

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

// A Client speaks raw IMAP. A connection error fails its test, and a
// failed test shows the end of the conversation.
type Client struct {
	Greeting string

	t       testing.TB
	conn    net.Conn
	reader  *bufio.Reader
	tags    int
	vars    map[string]string
	history buffer
}

// A Reply is all that a command got.
type Reply struct {
	Untagged []string // whole responses, as from [Client.Read]
	Status   string   // OK, NO or BAD
	Text     string   // the rest of the tagged line, with any response code
}

// String returns the reply's lines, without the tag.
func (r Reply) String() string {
	return strings.Join(append(slices.Clone(r.Untagged), r.Status+" "+r.Text), "\n")
}

// Dial connects, and reads the greeting.
func Dial(t testing.TB, addr string) *Client {
	t.Helper()
	return NewClient(t, Connect(t, addr))
}

// DialTLS connects with implicit TLS, and reads the greeting.
func DialTLS(t testing.TB, addr string, config *tls.Config) *Client {
	t.Helper()
	return NewClient(t, tls.Client(Connect(t, addr), config))
}

// Connect opens a bare connection, which is closed when the test ends.
func Connect(t testing.TB, addr string) net.Conn {
	t.Helper()
	conn, err := net.DialTimeout("tcp", addr, Timeout)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(Timeout)))
	return conn
}

// NewClient takes over a connection, and reads the greeting.
func NewClient(t testing.TB, conn net.Conn) *Client {
	t.Helper()
	c := &Client{t: t, conn: conn, reader: bufio.NewReader(conn), vars: map[string]string{}}
	showOnFailure(t, fmt.Sprint("conversation with ", conn.RemoteAddr()), c.history.String)
	t.Cleanup(c.Close)
	c.Greeting = c.Read()
	return c
}

// Close hangs up without a LOGOUT.
func (c *Client) Close() { _ = c.conn.Close() }

// Conn returns the connection.
func (c *Client) Conn() net.Conn { return c.conn }

// Wrap puts a layer such as compression on the connection. It fails if the
// server has sent anything that is unread.
func (c *Client) Wrap(layer func(net.Conn) net.Conn) {
	c.t.Helper()
	if n := c.reader.Buffered(); n > 0 {
		c.t.Fatalf("%d bytes came ahead of the new layer", n)
	}
	c.conn = layer(c.conn)
	c.reader.Reset(c.conn)
}

// StartTLS sends STARTTLS, and shakes hands.
func (c *Client) StartTLS(config *tls.Config) {
	c.t.Helper()
	c.OK("STARTTLS")
	secured := tls.Client(c.conn, config)
	c.Wrap(func(net.Conn) net.Conn { return secured })
	must(c.t, secured.Handshake())
}

// Login logs in, and sets ${user} for transcripts.
func (c *Client) Login(user, password string) {
	c.t.Helper()
	c.OK("LOGIN " + Quote(user) + " " + Quote(password))
	c.Set("user", user)
}

// Send writes exactly these bytes.
func (c *Client) Send(raw string) {
	c.t.Helper()
	must(c.t, c.write(raw))
}

func (c *Client) write(raw string) error {
	c.recordHistory("C", strings.TrimSuffix(raw, crlf))
	_ = c.conn.SetDeadline(time.Now().Add(Timeout))
	_, err := io.WriteString(c.conn, raw)
	return err
}

// Read returns the next response, with its literals in place, and without its last CRLF.
func (c *Client) Read() string {
	c.t.Helper()
	response, err := c.read()
	if err != nil {
		c.t.Fatalf("reading a response: %v", err)
	}
	return response
}

func (c *Client) read() (string, error) {
	_ = c.conn.SetDeadline(time.Now().Add(Timeout))
	response, err := readFrame(c.reader, func(line, _ string) bool { return !textResponse.MatchString(line) })
	if response != "" {
		c.recordHistory("S", response)
	}
	return response, err
}

// ReadToEnd waits for the server to hang up, and returns the bytes that were unread.
func (c *Client) ReadToEnd() string {
	c.t.Helper()
	_ = c.conn.SetDeadline(time.Now().Add(Timeout))
	rest, err := io.ReadAll(c.reader)
	c.recordHistory("S", string(rest))
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatal("the server did not hang up")
	}
	return string(rest)
}

// Do tags a command, sends it and reads the reply. It waits for a continuation
// request before each synchronizing literal.
func (c *Client) Do(command string) Reply {
	c.t.Helper()
	reply, err := c.Try(command)
	if err != nil {
		c.t.Fatalf("%.200s: %v", command, err)
	}
	return reply
}

// OK is [Client.Do] for a command that must succeed.
func (c *Client) OK(command string) Reply {
	c.t.Helper()
	reply := c.Do(command)
	if reply.Status != "OK" {
		c.t.Fatalf("%.200s: %s %s", command, reply.Status, reply.Text)
	}
	return reply
}

// Try is [Client.Do] for a connection that may break. Any goroutine may call it.
func (c *Client) Try(command string) (Reply, error) {
	c.tags++
	tag := fmt.Sprintf("t%d ", c.tags)
	var reply Reply
	parts := splitAtContinuations(tag + command + crlf)
	for i, part := range parts {
		if err := c.write(part); err != nil {
			return reply, err
		}
		for {
			response, err := c.read()
			if err != nil {
				return reply, err
			}
			if strings.HasPrefix(response, "+") && i < len(parts)-1 {
				break
			}
			if result, tagged := strings.CutPrefix(response, tag); tagged {
				reply.Status, reply.Text, _ = strings.Cut(result, " ")
				return reply, nil
			}
			if !strings.HasPrefix(response, "* ") {
				return reply, fmt.Errorf("unexpected response %.200q", response)
			}
			reply.Untagged = append(reply.Untagged, response)
		}
	}
	return reply, io.ErrUnexpectedEOF
}

func (c *Client) recordHistory(who, text string) {
	fmt.Fprintf(&c.history, "%s: %.400s\n", who, strings.ReplaceAll(text[:min(len(text), 1000)], crlf, "↵"))
}
