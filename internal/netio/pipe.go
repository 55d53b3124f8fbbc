package netio

import (
	"io"
	"net"
	"os"
	"sync"
	"time"
)

// pipeCapacity is how much each direction of a Pipe holds, about as a socket does.
const pipeCapacity = 64 << 10

// Pipe returns two connected ends in memory, for an adapter given to
// [Conn.Wrap]. Unlike those of net.Pipe they are buffered, so both sides can
// pipeline. What was written before Close can still be read.
func Pipe() (net.Conn, net.Conn) {
	a, b := newQueue(), newQueue()
	return &pipeEnd{in: a, out: b}, &pipeEnd{in: b, out: a}
}

// A queue is one direction of a Pipe.
type queue struct {
	mu                          sync.Mutex
	changed                     chan struct{} // closed and replaced at each change
	data                        []byte
	readDeadline, writeDeadline time.Time
	closed                      bool
}

func newQueue() *queue { return &queue{changed: make(chan struct{})} }

func (q *queue) signal() {
	close(q.changed)
	q.changed = make(chan struct{})
}

func (q *queue) update(change func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	change()
	q.signal()
}

// wait releases the lock until something changes, and fails at the deadline.
func (q *queue) wait(deadline time.Time) error {
	var expired <-chan time.Time
	if !deadline.IsZero() {
		left := time.Until(deadline)
		if left <= 0 {
			return os.ErrDeadlineExceeded
		}
		timer := time.NewTimer(left)
		defer timer.Stop()
		expired = timer.C
	}
	changed := q.changed
	q.mu.Unlock()
	defer q.mu.Lock()
	select {
	case <-changed:
	case <-expired:
	}
	return nil
}

type pipeEnd struct{ in, out *queue }

func (e *pipeEnd) Read(p []byte) (int, error) {
	q := e.in
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.data) == 0 {
		if q.closed {
			return 0, io.EOF
		}
		if err := q.wait(q.readDeadline); err != nil {
			return 0, err
		}
	}
	n := copy(p, q.data)
	if q.data = q.data[n:]; len(q.data) == 0 {
		q.data = nil
	}
	q.signal()
	return n, nil
}

func (e *pipeEnd) Write(p []byte) (int, error) {
	q := e.out
	q.mu.Lock()
	defer q.mu.Unlock()
	for done := 0; ; {
		if q.closed {
			return done, io.ErrClosedPipe
		}
		if n := min(len(p)-done, pipeCapacity-len(q.data)); n > 0 {
			q.data = append(q.data, p[done:done+n]...)
			done += n
			q.signal()
		}
		if done == len(p) {
			return done, nil
		}
		if err := q.wait(q.writeDeadline); err != nil {
			return done, err
		}
	}
}

func (e *pipeEnd) Close() error {
	e.in.update(func() { e.in.closed, e.in.data = true, nil })
	e.out.update(func() { e.out.closed = true })
	return nil
}

func (e *pipeEnd) SetDeadline(t time.Time) error {
	_ = e.SetReadDeadline(t)
	return e.SetWriteDeadline(t)
}

func (e *pipeEnd) SetReadDeadline(t time.Time) error {
	e.in.update(func() { e.in.readDeadline = t })
	return nil
}

func (e *pipeEnd) SetWriteDeadline(t time.Time) error {
	e.out.update(func() { e.out.writeDeadline = t })
	return nil
}

func (*pipeEnd) LocalAddr() net.Addr  { return &net.UnixAddr{Net: "pipe"} }
func (*pipeEnd) RemoteAddr() net.Addr { return &net.UnixAddr{Net: "pipe"} }
