// Package netiotest gives the tests of parsers a connection that reads from a string.
package netiotest

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/netio"
)

// NewReader returns a connection whose peer sends input, and then hangs up.
func NewReader(t testing.TB, input string) *netio.Conn {
	near, far := net.Pipe()
	go func() {
		_, _ = io.WriteString(far, input) // The test need not read all of it.
		_ = far.Close()
	}()
	c := netio.NewConn(near, time.Minute)
	t.Cleanup(c.Close)
	return c
}
