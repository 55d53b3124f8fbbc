// Package netio has the buffered connections of every protocol: framing of lines,
// literals and responses, TLS, compression, splice, and the event loop.
//
// A [Conn] belongs to one goroutine at a time; only [Conn.Abort] and
// [Conn.Traffic] may be called from others. Its buffers come from a pool and go
// back whenever they are empty, so an idle connection holds none.
//
// Writes are buffered and their first error sticks: it is reported by
// [Conn.Flush]. A Conn flushes before it waits for input. Except in a poll, it also
// calls [Conn.AcknowledgeInput]. Literals are copied in pieces and are held whole
// only where the caller gives a limit.
package netio

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"
)

// ErrTooLong reports a line or literal beyond the caller's limit.
var ErrTooLong = errors.New("line or literal is too long")

// ErrEarlyBytes reports input that was sent ahead of a TLS handshake.
var ErrEarlyBytes = errors.New("data was sent ahead of the TLS handshake")

// A Conn is a buffered connection, to a client or to a server.
type Conn struct {
	// ReadTimeout is how long a read waits for the next byte.
	ReadTimeout time.Duration

	sock    *socket   // the connection as it was accepted or dialled
	top     net.Conn  // what is read and written: sock, or a layer over it
	watched *socket   // what becomes readable when top does
	tls     *tls.Conn // nil in the clear

	in           []byte // a page, a buffer, a block or nil
	largeReads   bool   // the peer is a server, which may be given a block
	drained      bool   // top had no input at the last PollBeforePark, and has not been read since
	pollCount    uint8  // calls of PollBeforePark outside an event loop
	r, w         int
	readDeadline time.Time // the read deadline now set on top
	acknowledged uint64    // sock.in at the last write or AcknowledgeInput

	out      *buffer
	n        int
	writeErr error
	torn     bool

	tap Tap // nil unless the connection is traced
}

// NewConn wraps a connection. Reads and writes fail after making no progress
// for timeout.
func NewConn(nc net.Conn, timeout time.Duration) *Conn {
	sock := newSocket(nc, timeout)
	return &Conn{ReadTimeout: timeout, sock: sock, top: sock, watched: sock}
}

// A Counter takes byte counts. A Prometheus counter is one.
type Counter interface{ Add(float64) }

// Meter adds the bytes that are read and written from now on to two counters.
func (c *Conn) Meter(in, out Counter) { c.sock.inMeter, c.sock.outMeter = in, out }

// GuardWrites makes every later write call guard first, and fail with its error. guard may be nil.
func (c *Conn) GuardWrites(guard func() error) { c.sock.writeGuard = guard }

// Traffic returns the bytes read from and written to the network so far.
func (c *Conn) Traffic() (in, out uint64) { return c.sock.in.Load(), c.sock.out.Load() }

// Secure reports whether the connection is under TLS.
func (c *Conn) Secure() bool { return c.tls != nil }

// ServerName returns the host that a TLS client asked for, or "".
func (c *Conn) ServerName() string {
	if c.tls == nil {
		return ""
	}
	return c.tls.ConnectionState().ServerName
}

// Torn reports whether a copied response was left unfinished. Anything written
// after that would be read as part of it.
func (c *Conn) Torn() bool { return c.torn }

// StartTLS flushes, and then runs the TLS handshake as side: tls.Server or tls.Client.
// It refuses if input is buffered, which an attacker could have put there.
func (c *Conn) StartTLS(ctx context.Context, side func(net.Conn, *tls.Config) *tls.Conn, config *tls.Config) error {
	if c.Buffered() > 0 {
		return ErrEarlyBytes
	}
	if err := c.Flush(); err != nil {
		return err
	}
	if err := c.setReadDeadline(time.Time{}); err != nil {
		return err
	}
	secured := side(c.top, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		return err
	}
	c.top, c.tls = secured, secured
	return nil
}

// Wrap flushes, and then puts an adapter between the Conn and its peer. The
// adapter reads any input that was buffered. It must close what it is given
// when what it returns is closed.
func (c *Conn) Wrap(adapt func(net.Conn) net.Conn) error {
	if err := errors.Join(c.Flush(), c.setReadDeadline(time.Time{})); err != nil {
		return err
	}
	under := c.top
	if c.Buffered() > 0 {
		under = &prepended{under, bytes.Clone(c.window())}
		c.r = c.w
	}
	c.watched = newSocket(adapt(under), c.sock.timeout)
	c.top = c.watched
	return nil
}

// closeTimeout bounds each step of closing.
const closeTimeout = time.Second

// Linger flushes, shuts down the write side, and briefly discards
// input. Closing with input unread would reset the connection, and the peer
// might never see why it was dropped.
func (c *Conn) Linger() {
	if c.Flush() != nil {
		return
	}
	if c.watched == c.sock {
		if c.tls != nil {
			_ = c.tls.CloseWrite()
		}
		if c.sock.closeWrite() == nil && c.setReadDeadline(time.Now().Add(closeTimeout)) == nil {
			_, _ = io.Copy(io.Discard, c.sock)
		}
	}
}

// Close flushes and closes the connection.
func (c *Conn) Close() {
	_ = c.Flush()
	if c.top != net.Conn(c.sock) && c.writeErr == nil {
		// A layer may still write, such as the TLS close_notify, within closeTimeout.
		timer := time.AfterFunc(closeTimeout, c.Abort)
		defer timer.Stop()
	} else {
		_ = c.sock.Close()
	}
	_ = c.top.Close()
	c.r = c.w
	c.Release()
	c.writeErr = net.ErrClosed
}

// Abort ends the network connection at once, which fails any read or write. The
// owner must still call Close.
func (c *Conn) Abort() { c.sock.abort(c.sock.Conn) }
