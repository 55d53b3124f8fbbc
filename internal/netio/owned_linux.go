package netio

import (
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// An owned is a socket that an event loop has taken over from the runtime's poller,
// which would otherwise wake a thread for each of its packets. It is a
// [syscall.RawConn] with deadlines. One goroutine may read while another writes.
type owned struct {
	socket *socket
	loop   *loop
	parker atomic.Pointer[Parker] // the last one that parked it
	number int32                  // in the loop

	// mu is held through each system call, none of which blocks, so that fd cannot be closed meanwhile.
	mu               sync.Mutex
	fd               int32 // negative once closed
	reading, writing direction
	// ended is set once the peer has hung up. An end that comes with the last data raises no event of its own.
	ended atomic.Bool
}

type direction struct {
	// ready is clear if the last call has shown that the next would fail, and no event has come since.
	ready    atomic.Bool
	deadline atomic.Int64 // by monotonicNow, or zero
	waiter   atomic.Pointer[waiter]
}

// A waiter is a goroutine that waits for one direction. It may be woken for nothing.
type waiter struct {
	wake  chan struct{}
	timer *time.Timer
}

var waiters = sync.Pool{New: func() any {
	w := &waiter{wake: make(chan struct{}, 1)}
	w.timer = time.AfterFunc(time.Hour, w.signal)
	w.timer.Stop()
	return w
}}

func (w *waiter) signal() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// wake reports whether there was a waiter.
func (d *direction) wake() bool {
	w := d.waiter.Load()
	if w != nil {
		w.signal()
	}
	return w != nil
}

func (d *direction) setDeadline(t time.Time) {
	if t.IsZero() {
		d.deadline.Store(0)
	} else {
		d.deadline.Store(int64(max(t.Sub(started), 0) + 1))
	}
	d.wake()
}

func (d *direction) isExpired() bool {
	deadline := time.Duration(d.deadline.Load())
	return deadline != 0 && deadline <= monotonicNow()
}

// signal records epoll events, and wakes the waiters.
func (o *owned) signal(events uint32) (input, woke bool) {
	const failed = unix.EPOLLHUP | unix.EPOLLERR
	if events&(unix.EPOLLOUT|failed) != 0 {
		o.writing.ready.Store(true)
		woke = o.writing.wake()
	}
	if events&(unix.EPOLLRDHUP|failed) != 0 {
		o.ended.Store(true)
	}
	if input = events&(unix.EPOLLIN|unix.EPOLLRDHUP|failed) != 0; input {
		o.reading.ready.Store(true)
		woke = o.reading.wake() || woke
	}
	return input, woke
}

// await blocks until a direction may be ready, or its deadline may have passed.
func (o *owned) await(d *direction) {
	o.parker.Load().Detach()
	w, _ := waiters.Get().(*waiter)
	defer waiters.Put(w)
	d.waiter.Store(w)
	defer d.waiter.Store(nil)
	if deadline := time.Duration(d.deadline.Load()); deadline != 0 {
		w.timer.Reset(deadline - monotonicNow())
		defer w.timer.Stop()
	}
	if !d.ready.Load() {
		<-w.wake
	}
}

// try calls step if the direction may be ready. A step that is done may not have used that up.
func (o *owned) try(d *direction, step func(fd uintptr) bool) (done bool, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.fd < 0 {
		return false, net.ErrClosed
	}
	return d.ready.Swap(false) && step(uintptr(o.fd)), nil
}

// retry repeats a step until it is done, and leaves the direction as not ready.
func (o *owned) retry(d *direction, step func(fd uintptr) bool) error {
	for {
		if d.isExpired() {
			return os.ErrDeadlineExceeded
		} else if done, err := o.try(d, step); done || err != nil {
			return err
		}
		o.await(d)
	}
}

func (o *owned) Read(step func(fd uintptr) bool) error {
	defer o.reading.ready.Store(true)
	return o.retry(&o.reading, step)
}

func (o *owned) Write(step func(fd uintptr) bool) error {
	defer o.writing.ready.Store(true)
	if done, err := o.try(&o.writing, step); done || err != nil { // A write that need not wait has no use for the clock.
		return err
	}
	return o.retry(&o.writing, step)
}

func (o *owned) Control(f func(fd uintptr)) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.fd < 0 {
		return net.ErrClosed
	}
	f(uintptr(o.fd))
	return nil
}

// receive is Read for a transfer. One that does not fill its buffer has emptied the
// socket, so no read is ever made only to fail.
func (o *owned) receive(t *transfer, wait bool) (err error) {
	var done bool
	if wait {
		err = o.retry(&o.reading, t.step)
	} else if done, err = o.try(&o.reading, t.step); !done && err == nil {
		return os.ErrDeadlineExceeded
	}
	if err == nil && (t.n == len(t.p) || t.n == 0 || o.ended.Load()) {
		o.reading.ready.Store(true)
	}
	return err
}

func (o *owned) close() error {
	o.mu.Lock()
	fd := o.fd
	o.fd = -1
	o.mu.Unlock()
	if fd < 0 {
		return net.ErrClosed
	}
	o.loop.remove(o)
	o.signal(unix.EPOLLHUP)
	return unix.Close(int(fd))
}

// join assigns the socket to p, and reports whether an event loop owns it.
func (s *socket) join(p *Parker) bool {
	if o := s.owned.Load(); o != nil {
		if o.parker.Load() != p {
			o.parker.Store(p)
		}
		return true
	} else if s.raw == nil || p.loop == nil {
		return false
	}
	fd, err := -1, net.ErrClosed
	_ = s.raw.Control(func(old uintptr) { fd, err = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) })
	if err != nil {
		return false
	}
	o := &owned{socket: s, loop: p.loop, fd: int32(fd)} //nolint:gosec // A descriptor has 32 bits.
	o.parker.Store(p)
	o.writing.ready.Store(true)
	if p.loop.add(o) != nil { // That raises an event for any input that is there.
		_ = unix.Close(fd)
		return false
	}
	s.owned.Store(o)
	s.hasWriteDeadline = false
	_ = s.Conn.Close()
	return true
}

func (s *socket) isOwned() bool { return s.owned.Load() != nil }

// isSignalled reports whether the socket's event loop has seen input that may be unread.
func (s *socket) isSignalled() bool {
	o := s.owned.Load()
	return o != nil && o.reading.ready.Load()
}

func (s *socket) Close() error {
	if o := s.owned.Load(); o != nil {
		return o.close()
	}
	return s.Conn.Close()
}

func (s *socket) closeWrite() (err error) {
	o := s.owned.Load()
	if o == nil {
		return closeWrite(s.Conn)
	}
	closed := o.Control(func(fd uintptr) { err = unix.Shutdown(int(fd), unix.SHUT_WR) })
	return errors.Join(closed, err)
}

func (s *socket) SetReadDeadline(t time.Time) error {
	if o := s.owned.Load(); o != nil {
		o.reading.setDeadline(t)
		return nil
	}
	return s.Conn.SetReadDeadline(t)
}

func (s *socket) SetWriteDeadline(t time.Time) error {
	if o := s.owned.Load(); o != nil {
		o.writing.setDeadline(t)
		return nil
	}
	return s.Conn.SetWriteDeadline(t)
}

func (s *socket) SetDeadline(t time.Time) error {
	return errors.Join(s.SetReadDeadline(t), s.SetWriteDeadline(t))
}
