package netio

import "bytes"

// ConsumeLines calls accept for each whole line that is buffered, without its CRLF, and consumes
// the lines until accept returns false. It never waits. line is valid only during the call.
func (c *Conn) ConsumeLines(accept func(line []byte) bool) {
	for {
		end := bytes.IndexByte(c.window(), '\n')
		if end < 1 || c.window()[end-1] != '\r' || !accept(c.window()[:end-1]) {
			return
		}
		c.r += end + 1
	}
}
