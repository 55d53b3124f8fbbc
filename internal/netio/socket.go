package netio

import (
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"
)

// A socket is the lowest layer of a Conn. It counts bytes, and fails a write
// only when the peer has stopped reading. That is decided here, beneath TLS,
// because a TLS connection does not survive a write that timed out.
type socket struct {
	net.Conn
	direct

	timeout          time.Duration
	hasWriteDeadline bool   // a write deadline has been set
	nonblocking      bool   // a read of an event loop's socket does not wait
	gathered         []byte // while not nil, writes collect here

	ready     atomic.Bool // input has arrived while parked
	readAhead []byte      // what was read ahead, and comes first

	in, out           atomic.Uint64
	inMeter, outMeter Counter

	writeGuard func() error // if set, it is called before each system call that writes
}

func newSocket(nc net.Conn, timeout time.Duration) *socket {
	s := &socket{Conn: nc, timeout: timeout}
	s.attach(nc)
	return s
}

func (s *socket) Read(p []byte) (int, error) {
	if len(s.readAhead) > 0 {
		n := copy(p, s.readAhead)
		s.readAhead = s.readAhead[n:]
		return n, nil
	}
	n, err := s.receive(s.Conn, p, !s.nonblocking)
	s.countIn(n)
	return n, err
}

// await blocks until there is input, an error, or the read deadline.
func (s *socket) await() {
	first := make([]byte, 1)
	n, err := s.Read(first)
	s.readAhead = append(first[:n], s.readAhead...)
	s.ready.Store(!errors.Is(err, os.ErrDeadlineExceeded))
}

func (s *socket) Write(p []byte) (int, error) {
	if s.gathered != nil {
		s.gathered = append(s.gathered, p...)
		return len(p), nil
	}
	return s.writeAll(len(p), func(done int) (int, error) { return s.send(s.Conn, p[done:]) })
}

// writeAll calls write until it has written total bytes. It leaves the deadline
// alone until it is reached, and fails only after a whole timeout period
// in which nothing was written.
func (s *socket) writeAll(total int, write func(done int) (int, error)) (done int, err error) {
	for fresh := !s.hasWriteDeadline; ; fresh = true {
		if fresh {
			s.hasWriteDeadline = true
			if err := s.SetWriteDeadline(time.Now().Add(s.timeout)); err != nil {
				return done, err
			}
		}
		if s.writeGuard != nil {
			if err := s.writeGuard(); err != nil {
				return done, err
			}
		}
		n, err := write(done)
		done += n
		s.countOut(n)
		if done == total || !errors.Is(err, os.ErrDeadlineExceeded) || fresh && n == 0 {
			return done, err
		}
	}
}

// gather writes p through a layer, and sends all that the layer makes of it in
// one system call per block rather than one per TLS record.
func (s *socket) gather(layer io.Writer, p []byte) error {
	b := blocks.get()
	defer blocks.put(b)
	for len(p) > 0 {
		s.gathered = b[:0]
		n, err := layer.Write(p[:min(len(p), blockSize)])
		records := s.gathered
		s.gathered, p = nil, p[n:]
		if err == nil {
			_, err = s.Write(records)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func closeWrite(nc net.Conn) error {
	if half, ok := nc.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

func (s *socket) countIn(n int)  { count(&s.in, s.inMeter, n) }
func (s *socket) countOut(n int) { count(&s.out, s.outMeter, n) }

func count(total *atomic.Uint64, meter Counter, n int) {
	if n > 0 {
		total.Add(uint64(n))
		if meter != nil {
			meter.Add(float64(n))
		}
	}
}

// prepended yields some bytes before the input of a connection.
type prepended struct {
	net.Conn
	early []byte
}

func (c *prepended) Read(p []byte) (int, error) {
	if len(c.early) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.early)
	c.early = c.early[n:]
	return n, nil
}
