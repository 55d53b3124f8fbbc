package bench

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strconv"
	"sync/atomic"
	"time"
)

// connectionTimeout bounds every connection of the benchmark.
const connectionTimeout = 3 * time.Minute

// A client does as little as it can while it checks each reply.
type client struct {
	conn net.Conn
	r    *bufio.Reader
}

// A door is one listener of one peer.
type door struct {
	address string
	tls     *tls.Config // nil for plain text
	// greeting starts the server's first line, if that is not IMAP's.
	greeting string
}

func (s *stage) door(p *peer, secure bool) door {
	if !secure {
		return door{address: p.Plain}
	}
	// Every peer gets the same full handshake: TLS 1.3, X25519, ECDSA P-256.
	config := s.ca.Client()
	config.ServerName, config.MinVersion, config.CurvePreferences = "127.0.0.1", tls.VersionTLS13, []tls.CurveID{tls.X25519}
	return door{address: p.TLS, tls: config}
}

var users atomic.Int64

func (d door) connect(ctx context.Context, buffer int) (*client, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", d.address)
	if err != nil {
		return nil, err
	}
	if d.tls != nil {
		conn = tls.Client(conn, d.tls)
	}
	c := &client{conn, bufio.NewReaderSize(conn, buffer)}
	if err = conn.SetDeadline(time.Now().Add(connectionTimeout)); err == nil {
		err = c.expect(cmp.Or(d.greeting, "* OK"))
	}
	return c, err
}

func (d door) login(ctx context.Context, buffer int) (*client, error) {
	c, err := d.connect(ctx, buffer)
	if err == nil {
		_, _, err = c.do("a LOGIN user" + strconv.FormatInt(users.Add(1), 10) + " secret\r\n")
	}
	return c, err
}

func (c *client) expect(start string) error {
	line, err := c.r.ReadSlice('\n')
	if err == nil && !bytes.HasPrefix(line, []byte(start)) {
		err = fmt.Errorf("got %q, want %q", line, start)
	}
	return err
}

// do sends a command tagged "a", and counts the lines and the bytes of literals before its OK.
func (c *client) do(command string) (lines, literals int, err error) {
	if _, err := io.WriteString(c.conn, command); err != nil {
		return 0, 0, err
	}
	for ; ; lines++ {
		line, err := c.r.ReadSlice('\n')
		switch {
		case err != nil || bytes.HasPrefix(line, []byte("a OK")):
			return lines, literals, err
		case line[0] == 'a':
			return 0, 0, fmt.Errorf("%q was answered %q", command, line)
		case bytes.HasSuffix(line, []byte("}\r\n")):
			size, _ := strconv.Atoi(string(line[bytes.LastIndexByte(line, '{')+1 : len(line)-3]))
			n, _ := c.r.Discard(size) // The next read meets any error again.
			literals += n
		}
	}
}

// fetch returns an operation that runs a command and checks the size of its reply.
func fetch(command string, wantLines, wantLiterals int) func(*client) error {
	return func(c *client) error {
		lines, literals, err := c.do("a " + command + "\r\n")
		if err == nil && (lines != wantLines || literals != wantLiterals) {
			err = fmt.Errorf("%s gave %d lines and %d bytes of literals", command, lines, literals)
		}
		return err
	}
}

func appendOf(size int) func(*client) error {
	command := fmt.Appendf(nil, "a APPEND INBOX {%d+}\r\n%s\r\n", size, bytes.Repeat([]byte{'x'}, size))
	return func(c *client) error {
		if _, err := c.conn.Write(command); err != nil {
			return err
		}
		return c.expect("a OK Stored " + strconv.Itoa(size) + "\r\n")
	}
}
