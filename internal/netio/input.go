package netio

import (
	"bytes"
	"errors"
	"os"
	"time"
)

// Buffered returns how many bytes can be read without waiting.
func (c *Conn) Buffered() int { return c.w - c.r }

// HasLine reports whether a whole line is buffered.
func (c *Conn) HasLine() bool { return bytes.IndexByte(c.window(), '\n') >= 0 }

// Ready reports whether input is buffered, or is likely to have arrived. That is so if it has resumed a [Parker].
func (c *Conn) Ready() bool {
	return c.Buffered() > 0 || c.watched.ready.Load() || c.watched.isSignalled()
}

// pollsBeforeLoop is how many exchanges make a connection worth moving to an event loop.
const pollsBeforeLoop = 6

// PollBeforePark is Poll for an owner that will park if there is no input. It
// blocks only while that is cheaper than parking.
func (c *Conn) PollBeforePark(p *Parker, d time.Duration) (bool, error) {
	s := c.watched
	switch {
	case c.Buffered() > 0:
		return true, nil
	case !s.isOwned():
		if c.pollCount = min(c.pollCount+1, pollsBeforeLoop+1); c.pollCount > pollsBeforeLoop && p.mayJoin(s) && !s.ready.Load() {
			d = 0
		} else if d > 0 {
			p.Detach()
		}
		return c.Poll(d)
	}
	if err := c.Flush(); err != nil || !c.Ready() && len(s.readAhead) == 0 && (c.drained || c.tls == nil) {
		return false, err
	}
	s.nonblocking = true
	input, err := c.Poll(0)
	s.nonblocking, c.drained = false, !input
	return input, err
}

// Poll waits up to d for input and reports whether any is buffered. With a d of
// zero it only collects what a layer beneath has already received.
func (c *Conn) Poll(d time.Duration) (bool, error) {
	if c.Buffered() > 0 {
		return true, nil
	}
	err := c.fillWithin(d)
	if errors.Is(err, os.ErrDeadlineExceeded) && c.writeErr == nil {
		return false, nil
	}
	return err == nil, err
}

// Probe is Poll for input that has already arrived, which it does not wait for.
func (c *Conn) Probe() (bool, error) {
	if c.watched.isQuiet() {
		return c.Poll(0)
	}
	return c.Poll(time.Millisecond)
}

// Unread puts bytes back, to be read before any others from the network. It
// must come before the first read.
func (c *Conn) Unread(early []byte) { c.sock.readAhead = bytes.Clone(early) }

func (c *Conn) window() []byte {
	return c.in[c.r:c.w]
}

// AcknowledgeInput flushes, and then sends any TCP ACK that the kernel is delaying. Call it before waiting
// for the rest of a reply. A peer with Nagle's algorithm, such as Cyrus, withholds that until the ACK,
// which Linux delays by 40 ms. It makes no system call unless input has been read since the last write.
func (c *Conn) AcknowledgeInput() {
	_ = c.Flush() // The next read returns the error.
	if received := c.sock.in.Load(); received != c.acknowledged {
		c.acknowledged = received
		c.sock.quickAck()
	}
}

// fill is fillWithin for input that the peer is expected to send.
func (c *Conn) fill() error {
	c.AcknowledgeInput()
	return c.fillWithin(c.ReadTimeout)
}

// fillWithin reads at least one more byte. The unread input must be less than a block,
// or without largeReads, less than a buffer.
func (c *Conn) fillWithin(timeout time.Duration) error {
	// The last read predicts the size of the next.
	size := pageSize
	switch {
	case c.w >= bufferSize && c.largeReads:
		size = len(block{})
	case c.w >= pageSize || c.largeReads && c.watched.nonblocking: // An event loop lends the same buffer to each session.
		size = bufferSize
	}
	if old := c.in; len(old) != size {
		c.in = getReadBuffer(size)
		c.r, c.w = 0, copy(c.in, old[c.r:c.w])
		putReadBuffer(old)
	} else if c.r > 0 {
		c.r, c.w = 0, copy(c.in, c.window())
	}
	n, err := c.read(c.in[c.w:], timeout)
	c.w += n
	return err
}

// read flushes, and then reads at least one byte or fails.
func (c *Conn) read(p []byte, timeout time.Duration) (int, error) {
	if err := c.Flush(); err != nil {
		return 0, err
	}
	c.watched.ready.Store(false)
	if c.drained = false; c.watched.nonblocking {
		return c.readTop(p)
	}
	now := time.Now()
	due := now.Add(timeout)
	for {
		// Moving a deadline costs more than the read. One that falls early
		// is left as it is, and only moved if it is reached.
		if c.readDeadline.After(due) || c.readDeadline.Sub(now) <= min(timeout/2, 10*time.Millisecond) {
			if err := c.setReadDeadline(due); err != nil {
				return 0, err
			}
		}
		n, err := c.readTop(p)
		if n > 0 {
			return n, nil
		}
		if now = time.Now(); err != nil && (!errors.Is(err, os.ErrDeadlineExceeded) || !now.Before(due)) {
			return 0, err
		}
	}
}

func (c *Conn) readTop(p []byte) (int, error) {
	n, err := c.top.Read(p)
	if n == 0 {
		return 0, err
	} else if c.tap != nil {
		c.tap.Received(p[:n])
	}
	return n, nil
}

func (c *Conn) setReadDeadline(deadline time.Time) error {
	c.readDeadline = deadline
	return c.top.SetReadDeadline(deadline)
}

// Release returns the read buffer to its pool, if it is empty.
func (c *Conn) Release() {
	if c.in != nil && c.r == c.w {
		putReadBuffer(c.in)
		c.in, c.r, c.w = nil, 0, 0
	}
}
