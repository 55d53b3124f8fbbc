package netio

import (
	"io"
	"net"
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// spliceMin is the least that is worth moving through a pipe.
	spliceMin = 64 << 10
	// pipeSize is the most that Linux allows an unprivileged pipe by default.
	pipeSize = 1 << 20
)

// A kernelPipe is empty whenever it is in the pool.
type kernelPipe struct{ r, w int }

var kernelPipes sync.Pool

func getKernelPipe() *kernelPipe {
	if p, ok := kernelPipes.Get().(*kernelPipe); ok {
		return p
	}
	var fds [2]int
	if unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK) != nil {
		return nil
	}
	_, _ = unix.FcntlInt(uintptr(fds[0]), unix.F_SETPIPE_SZ, pipeSize) // A smaller pipe works too.
	p := &kernelPipe{fds[0], fds[1]}
	runtime.SetFinalizer(p, (*kernelPipe).close)
	return p
}

func (p *kernelPipe) close() {
	runtime.SetFinalizer(p, nil)
	_, _ = unix.Close(p.r), unix.Close(p.w)
}

func (c *Conn) isPlain() bool {
	return c.top == net.Conn(c.sock) && c.sock.raw != nil && len(c.sock.readAhead) == 0
}

// splice moves n bytes to dst inside the kernel, if both connections are plain
// TCP, and returns how many it left unread. Both buffers must be empty.
func (c *Conn) splice(dst *Conn, n int64) (left int64, err error) {
	if n < spliceMin || !c.isPlain() || !dst.isPlain() || c.tap != nil || dst.tap != nil {
		return n, nil
	}
	pipe := getKernelPipe()
	if pipe == nil {
		return n, nil
	}
	for n > 0 && err == nil {
		var held int
		if held, err = c.spliceIn(pipe, int(min(n, pipeSize))); err == nil {
			n -= int64(held)
			err = dst.spliceOut(pipe, held)
		}
	}
	if err != nil {
		pipe.close()
		return n, err
	}
	kernelPipes.Put(pipe)
	return 0, nil
}

func (c *Conn) spliceIn(pipe *kernelPipe, maxBytes int) (n int, err error) {
	c.AcknowledgeInput()
	if err := c.setReadDeadline(time.Now().Add(c.ReadTimeout)); err != nil {
		return 0, err
	}
	if waitErr := c.sock.current().Read(func(fd uintptr) (done bool) {
		n, done, err = spliceOnce(int(fd), pipe.w, maxBytes)
		return done
	}); waitErr != nil {
		return 0, waitErr
	}
	c.sock.countIn(n)
	return n, err
}

func (c *Conn) spliceOut(pipe *kernelPipe, held int) error {
	_, c.writeErr = c.sock.writeAll(held, func(done int) (sent int, err error) {
		if waitErr := c.sock.current().Write(func(fd uintptr) bool {
			for done+sent < held && err == nil {
				n, ready, spliceErr := spliceOnce(pipe.r, int(fd), held-done-sent)
				if !ready {
					return false
				}
				sent, err = sent+n, spliceErr
			}
			return true
		}); waitErr != nil {
			return sent, waitErr
		}
		return sent, err
	})
	return c.writeErr
}

func spliceOnce(from, to, maxBytes int) (n int, ready bool, err error) {
	for {
		moved, _, errno := syscall.RawSyscall6(unix.SYS_SPLICE, uintptr(from), 0, uintptr(to), 0, uintptr(maxBytes), unix.SPLICE_F_NONBLOCK)
		switch {
		case errno == unix.EINTR:
		case errno == unix.EAGAIN:
			return 0, false, nil
		case errno != 0:
			return 0, true, os.NewSyscallError("splice", errno)
		case moved == 0:
			return 0, true, io.ErrUnexpectedEOF
		default:
			return int(moved), true, nil
		}
	}
}
