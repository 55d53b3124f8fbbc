package netio

import (
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// direct reads and writes a TCP socket without notifying the scheduler. The
// socket never blocks, so there is no need to; package net does, and the
// thread handoffs that follow cost as much as a small read itself.
type direct struct {
	raw         syscall.RawConn // nil unless the connection is TCP
	read, write transfer

	owned   atomic.Pointer[owned] // once set, it stands for raw
	aborted atomic.Bool
}

// A transfer is one direction's call in progress. Its step is bound once, as a
// closure for each call would allocate.
type transfer struct {
	step  func(fd uintptr) bool
	p     []byte
	n     int
	errno syscall.Errno
}

func (d *direct) attach(nc net.Conn) {
	if tcp, ok := nc.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			d.raw, d.read.step, d.write.step = raw, d.read.receive, d.write.send
		}
	}
}

func (d *direct) current() syscall.RawConn {
	if o := d.owned.Load(); o != nil {
		return o
	}
	return d.raw
}

// receive reads. An event loop's socket fails at once without wait; any other goes by its deadline.
func (d *direct) receive(nc net.Conn, p []byte, wait bool) (int, error) {
	if d.raw == nil || len(p) == 0 {
		return nc.Read(p)
	}
	if d.aborted.Load() {
		return 0, net.ErrClosed
	}
	var err error
	d.read.p = p
	if o := d.owned.Load(); o != nil {
		err = o.receive(&d.read, wait)
	} else {
		err = d.raw.Read(d.read.step)
	}
	n, err := d.read.finish("read", err)
	if n == 0 && err == nil {
		if d.aborted.Load() {
			return 0, net.ErrClosed
		}
		return 0, io.EOF
	}
	return n, err
}

func (d *direct) send(nc net.Conn, p []byte) (int, error) {
	if d.raw == nil || len(p) == 0 {
		return nc.Write(p)
	}
	d.write.p = p
	return d.write.finish("write", d.current().Write(d.write.step))
}

// abort fails every read and write, and leaves closing to the owner.
func (d *direct) abort(nc net.Conn) {
	if d.raw == nil {
		_ = nc.Close()
		return
	}
	d.aborted.Store(true)
	shut := func(fd uintptr) { _ = unix.Shutdown(int(fd), unix.SHUT_RDWR) }
	if d.raw.Control(shut) != nil { // An event loop may have taken it over, even just now.
		_ = d.current().Control(shut)
	}
}

// isQuiet reports whether the socket is known to have neither input nor an end.
func (d *direct) isQuiet() (quiet bool) {
	if d.raw == nil {
		return false
	}
	o := d.owned.Load()
	if o != nil {
		o.reading.ready.Store(false)
	}
	_ = d.current().Control(func(fd uintptr) {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		quiet = n == 0 && err == nil
	})
	if o != nil && !quiet {
		o.reading.ready.Store(true) // Its loop may not have seen that yet.
	}
	return quiet
}

func (t *transfer) finish(call string, err error) (int, error) {
	if err == nil && t.errno != 0 {
		err = os.NewSyscallError(call, t.errno)
	}
	n := t.n
	t.p, t.n, t.errno = nil, 0, 0
	return n, err
}

func (t *transfer) receive(fd uintptr) (done bool) { return t.call(unix.SYS_RECVFROM, fd, 0) }

func (t *transfer) send(fd uintptr) (done bool) {
	for t.n < len(t.p) && t.errno == 0 {
		if !t.call(unix.SYS_SENDTO, fd, unix.MSG_NOSIGNAL) {
			return false
		}
	}
	return true
}

// call reports false if the socket was not ready.
func (t *transfer) call(trap, fd, flags uintptr) bool {
	for {
		rest := t.p[t.n:]
		//nolint:gosec // The kernel stays within rest, which outlives the call.
		n, _, errno := syscall.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&rest[0])), uintptr(len(rest)), flags, 0, 0)
		switch errno {
		case unix.EINTR:
			continue
		case unix.EAGAIN:
			return false
		case 0:
			t.n += int(n)
		default:
			t.errno = errno
		}
		return true
	}
}
