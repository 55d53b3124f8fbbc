package netio

import (
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

// parkInLoop returns a connection that is parked in a Watcher's loop, until resume is called for it.
func parkInLoop(t *testing.T, w *Watcher, d time.Duration, resume func(*Parker, *Conn)) (*Conn, net.Conn) {
	t.Helper()
	near, far := newLoopbackPair(t)
	c, p := NewConn(near, time.Minute), &Parker{Watcher: w}
	t.Cleanup(func() { _, _ = far.Close(), c.sock.Close() })
	if p.Resume = func() { resume(p, c) }; !p.Park(d, c) || !c.sock.isOwned() {
		t.Fatal("the connection is not parked in a loop")
	}
	return c, far
}

func newSingleLoopWatcher(t *testing.T) *Watcher {
	l, err := newLoop()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.close)
	return &Watcher{loops: []*loop{l}}
}

func TestBlockedSessionDoesNotStallLoop(t *testing.T) {
	t.Parallel()
	for name, block := range map[string]func(*Parker, *Conn, chan struct{}){
		"in a read": func(_ *Parker, c *Conn, _ chan struct{}) { _, _ = c.ReadLine(nil, 100) },
		"in a write": func(_ *Parker, c *Conn, _ chan struct{}) {
			for c.Flush() == nil {
				c.Put(make([]byte, 1<<20))
			}
		},
		"after Detach":   func(p *Parker, _ *Conn, end chan struct{}) { p.Detach(); <-end },
		"without Detach": func(_ *Parker, _ *Conn, end chan struct{}) { <-end },
	} {
		t.Run(name, func(t *testing.T) {
			w, blocking, served, ended := newSingleLoopWatcher(t), make(chan struct{}), make(chan struct{}), make(chan struct{})
			blocked, first := parkInLoop(t, w, time.Hour, func(p *Parker, c *Conn) {
				close(blocking)
				block(p, c, served)
				close(ended)
			})
			_, second := parkInLoop(t, w, time.Hour, func(*Parker, *Conn) { close(served) })
			_, _ = io.WriteString(first, "half a li")
			<-blocking
			_, _ = io.WriteString(second, "x")
			<-served
			blocked.Abort()
			<-ended
		})
	}
}

func TestOwnedSocketHonoursDeadlinesAndReadsEOFAfterData(t *testing.T) {
	t.Parallel()
	resumed := make(chan struct{})
	c, peer := parkInLoop(t, newSingleLoopWatcher(t), time.Millisecond, func(*Parker, *Conn) { close(resumed) })
	<-resumed
	c.ReadTimeout = time.Millisecond
	if _, err := c.ReadLine(nil, 100); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("with nothing sent: %v", err)
	}
	c.ReadTimeout = time.Minute
	_, _ = io.WriteString(peer, "half a li")
	_ = peer.Close()
	if got, err := c.ReadLine(nil, 100); string(got) != "half a li" || !errors.Is(err, io.EOF) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestSweepExpiresParkBeyondTimerHorizon(t *testing.T) {
	t.Parallel()
	resumed, start := make(chan struct{}), time.Now()
	parkInLoop(t, newSingleLoopWatcher(t), timerHorizon+time.Millisecond, func(*Parker, *Conn) { close(resumed) })
	if <-resumed; time.Since(start) < timerHorizon {
		t.Error("it ended early")
	}
}
