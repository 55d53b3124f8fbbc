package netio

// A Tap is shown the bytes of a connection, above TLS and compression. It must not keep them.
type Tap interface {
	Received([]byte)
	Sent([]byte)
}

// SetTap starts showing a tap the unread input and all later bytes, or with nil stops that.
// Each direction must be between two commands or responses.
func (c *Conn) SetTap(tap Tap) {
	_ = c.Flush() // The next read or write reports a failure.
	if c.tap = tap; tap != nil {
		tap.Received(c.window())
	}
}
