package netio

import (
	"errors"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// An ackObserver calls onAck after each Control that leaves TCP_QUICKACK set.
type ackObserver struct {
	syscall.RawConn
	onAck func()
}

func (o ackObserver) Control(f func(fd uintptr)) error {
	return o.RawConn.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK, 0)
		f(fd)
		if value, _ := unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK); value == 1 {
			o.onAck()
		}
	})
}

func dialLoopback(t *testing.T) (c *Conn, peer net.Conn) {
	t.Helper()
	ln, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	dialed, dialErr := new(net.Dialer).DialContext(t.Context(), "tcp", ln.Addr().String())
	peer, acceptErr := ln.Accept()
	if err := errors.Join(dialErr, acceptErr); err != nil {
		t.Fatal(err)
	}
	c = NewConn(dialed, 10*time.Second)
	t.Cleanup(func() {
		c.Close()
		_ = peer.Close()
	})
	return c, peer
}

// The peer sends its second segment only after an ACK, as under Nagle's algorithm.
func TestPartialReplyIsAcknowledgedBeforeNextRead(t *testing.T) {
	t.Parallel()
	const literal = "* 1 FETCH (BODY[] {70000}\r\n"
	for name, reply := range map[string]struct {
		first, second string
		isSpliced     bool
	}{
		"one segment":       {first: "* 1 EXISTS\r\na OK\r\n"},
		"between responses": {first: "* 1 EXISTS\r\n", second: "a OK\r\n"},
		"within a line":     {first: "* SEARCH 1", second: " 2\r\na OK\r\n"},
		"within a literal":  {first: literal, second: strings.Repeat("x", 70000) + ")\r\na OK\r\n"},
		"within a splice":   {first: literal, second: strings.Repeat("x", 70000) + ")\r\na OK\r\n", isSpliced: true},
	} {
		c, peer := dialLoopback(t)
		var destination *Conn
		if reply.isSpliced {
			var client net.Conn
			destination, client = dialLoopback(t)
			go func() { _, _ = io.Copy(io.Discard, client) }()
		}
		ackCount := 0
		c.sock.raw = ackObserver{c.sock.raw, func() {
			if ackCount++; ackCount == 1 {
				go func() { _, _ = io.WriteString(peer, reply.second) }()
			}
		}}
		for range 2 {
			ackCount = 0
			c.PutString("a NOOP\r\n")
			_, _ = io.WriteString(peer, reply.first)
			if err := c.CopyData(destination, 100); err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			if line, err := c.ReadLine(nil, 100); string(line) != "a OK" {
				t.Fatalf("%s: got %q, %v", name, line, err)
			}
			if reply.second == "" && ackCount != 0 {
				t.Errorf("%s: %d system calls for ACKs, expected 0", name, ackCount)
			}
		}
	}
}
