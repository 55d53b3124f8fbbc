package netio

// Put buffers output.
func (c *Conn) Put(p []byte) {
	if len(p) >= bufferSize {
		_ = c.Flush()
		c.write(p)
		return
	}
	put(c, p)
}

// PutString buffers output.
func (c *Conn) PutString(s string) { put(c, s) }

func put[T string | []byte](c *Conn, p T) {
	for len(p) > 0 && c.writeErr == nil {
		if c.out == nil {
			c.out = buffers.get()
		}
		n := copy(c.out[c.n:], p)
		c.n, p = c.n+n, p[n:]
		if c.n == bufferSize {
			_ = c.Flush()
		}
	}
}

// PutLine buffers p and a CRLF.
func (c *Conn) PutLine(p []byte) {
	c.Put(p)
	put(c, "\r\n")
}

// Flush sends what is buffered, and returns the first error of any write so far.
func (c *Conn) Flush() error {
	if c.out != nil {
		c.write(c.out[:c.n])
		buffers.put(c.out)
		c.out, c.n = nil, 0
	}
	return c.writeErr
}

// Err returns the first error of any write so far.
func (c *Conn) Err() error { return c.writeErr }

func (c *Conn) write(p []byte) {
	if c.tap != nil {
		c.tap.Sent(p)
	}
	c.acknowledged = c.sock.in.Load() // The segment carries the ACK.
	switch {
	case c.writeErr != nil:
	case c.tls != nil && c.watched == c.sock && len(p) > tlsRecord:
		c.writeErr = c.sock.gather(c.top, p)
	default:
		_, c.writeErr = c.top.Write(p)
	}
}
