// Package imap2 translates between IMAP2 (RFC 1176) and IMAP4rev1. [Front]
// makes an old client look modern and [Back] an old server, so that nothing
// else in the proxy has to know the difference.
//
// Each adapter is one goroutine, which owns the old connection and runs one
// command at a time. It ends when either side closes. But for [Limits.Stall],
// deadlines are set on the connection that it returns. A message's text is
// never held whole, and nothing that an old peer sends is passed on unparsed.
package imap2

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/imapproxy/imapproxy/internal/netio"
)

const (
	// forever stands in for no deadline.
	forever = 365 * 24 * time.Hour
	// closeGrace is how long an adapter may go on after Close, to deliver its
	// last reply or to put \Seen back.
	closeGrace = time.Second
)

// A link is an adapter's two connections.
type link struct {
	old, modern *netio.Conn
	parker      netio.Parker
	woken       chan struct{}
}

// bridge runs an adapter, and returns the other end of its modern connection.
// Its context ends when it has to stop.
func bridge(old net.Conn, adapt func(context.Context, *link)) net.Conn {
	near, far := netio.Pipe()
	l := &link{old: netio.NewConn(old, forever), modern: netio.NewConn(far, forever), woken: make(chan struct{}, 1)}
	l.parker.Watcher = new(netio.Watcher)
	l.parker.Resume = func() { l.woken <- struct{}{} }

	ctx, cancel := context.WithCancel(context.Background())
	c := &adapted{Conn: near, old: old, done: make(chan struct{})}
	c.abort = func() {
		cancel()
		l.old.Abort()
	}
	go func() {
		defer close(c.done)
		defer cancel()
		defer l.old.Close()
		defer l.modern.Close()
		defer func() {
			// The session's own recovery does not reach this goroutine.
			if cause := recover(); cause != nil {
				c.panicked.Store(new(fmt.Errorf("panic in the IMAP2 adapter: %v\n%s", cause, debug.Stack())))
			}
		}()
		adapt(ctx, l)
	}()
	return c
}

// await waits up to d for either side to have input, or to close.
func (l *link) await(d time.Duration) error {
	if err := errors.Join(l.old.Flush(), l.modern.Flush()); err != nil {
		return err
	}
	if l.parker.Park(d, l.old, l.modern) {
		<-l.woken
	}
	return nil
}

// adapted is the connection that an adapter's user holds.
type adapted struct {
	net.Conn
	old      net.Conn
	abort    func()
	done     chan struct{}
	panicked atomic.Pointer[error]
}

func (c *adapted) LocalAddr() net.Addr  { return c.old.LocalAddr() }
func (c *adapted) RemoteAddr() net.Addr { return c.old.RemoteAddr() }

// Read reports a panic of the adapter in place of the end of its output.
func (c *adapted) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if cause := c.panicked.Load(); err != nil && cause != nil {
		return n, *cause
	}
	return n, err
}

// Close waits for the adapter to end, which closes the old connection.
func (c *adapted) Close() error {
	err := c.Conn.Close()
	defer time.AfterFunc(closeGrace, c.abort).Stop()
	<-c.done
	return err
}
