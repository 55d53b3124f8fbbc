package netio

import (
	"bytes"
	"io"
	"slices"
)

// ReadLine appends the next line to dst, without its CRLF or bare LF. It fails
// with ErrTooLong once dst would be longer than limit.
func (c *Conn) ReadLine(dst []byte, limit int) ([]byte, error) {
	start := len(dst)
	for {
		piece, _, complete := bytes.Cut(c.window(), []byte{'\n'})
		dst = append(dst, piece...)
		c.r += len(piece)
		if complete {
			c.r++
			if len(dst) > start && dst[len(dst)-1] == '\r' {
				dst = dst[:len(dst)-1]
			}
		}
		switch {
		case len(dst) > limit+1 || complete && len(dst) > limit:
			return dst, ErrTooLong
		case complete:
			return dst, nil
		}
		if err := c.fill(); err != nil {
			return dst, err
		}
	}
}

// ReadLiteral appends the next n bytes to dst. The caller bounds n; dst grows
// only as the bytes arrive.
func (c *Conn) ReadLiteral(dst []byte, n int64) ([]byte, error) {
	for {
		piece := c.take(n)
		dst = append(slices.Grow(dst, len(piece)), piece...)
		if n -= int64(len(piece)); n == 0 {
			return dst, nil
		}
		if err := c.fill(); err != nil {
			return dst, err
		}
	}
}

// take consumes up to n buffered bytes.
func (c *Conn) take(n int64) []byte {
	piece := c.window()[:min(n, int64(c.Buffered()))]
	c.r += len(piece)
	return piece
}

// CopyLiteral streams the next n bytes to dst, or discards them if dst is nil.
// It stops when either side fails, and returns how many bytes it left unread;
// dst.Err tells which side it was.
func (c *Conn) CopyLiteral(dst *Conn, n int64) (left int64, err error) {
	piece := c.take(n)
	n -= int64(len(piece))
	if dst == nil {
		return c.stream(n, blockSize, func([]byte) error { return nil })
	}
	if dst.Put(piece); n == 0 {
		return 0, dst.Err()
	}
	if err := dst.Flush(); err != nil {
		return n, err
	}
	if err := c.Flush(); err != nil {
		return n, err
	}
	if n, err = c.splice(dst, n); err != nil {
		return n, err
	}
	readSize := blockSize
	if dst.watched != dst.sock { // An adapter takes a buffer at a time, so a block would only be held while it blocks.
		readSize = bufferSize
	}
	return c.stream(n, readSize, func(p []byte) error {
		dst.write(p)
		return dst.Err()
	})
}

// WriteLiteral streams the next n bytes to w.
func (c *Conn) WriteLiteral(w io.Writer, n int64) error {
	write := func(p []byte) error {
		_, err := w.Write(p)
		return err
	}
	piece := c.take(n)
	if err := write(piece); err != nil {
		return err
	}
	_, err := c.stream(n-int64(len(piece)), blockSize, write)
	return err
}

// stream reads n bytes past the empty buffer, readSize at a time. readSize is blockSize or bufferSize.
func (c *Conn) stream(n int64, readSize int, emit func([]byte) error) (left int64, err error) {
	if n == 0 {
		return 0, nil
	}
	b := getReadBuffer(readSize)
	defer putReadBuffer(b)
	for n > 0 && err == nil {
		p := b[:min(n, int64(readSize))]
		var held int
		c.AcknowledgeInput()
		held, err = c.read(p, c.ReadTimeout)
		// TLS yields one record at a time. While they come full, more are on
		// their way, and are worth collecting for one write.
		for got := held; c.tls != nil && got == tlsRecord && held < len(p) && err == nil; held += got {
			got, err = c.read(p[held:], c.ReadTimeout)
		}
		if n -= int64(held); err == nil {
			err = emit(p[:held])
		}
	}
	return n, err
}
