package netio_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"testing"
	"time"

	"github.com/imapproxy/imapproxy/internal/netio"
)

// newTCPPair returns a Conn and its peer. Only TCP takes the shortcuts that these tests are about.
func newTCPPair(t *testing.T) (*netio.Conn, net.Conn) {
	t.Helper()
	ln, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	peer, dialErr := new(net.Dialer).DialContext(t.Context(), "tcp", ln.Addr().String())
	accepted, acceptErr := ln.Accept()
	if err := errors.Join(dialErr, acceptErr); err != nil {
		t.Fatal(err)
	}
	c := netio.NewConn(accepted, time.Minute)
	t.Cleanup(func() {
		c.Close()
		_ = peer.Close()
	})
	return c, peer
}

// exchangeLines makes peer send lines, each of which must be seen without any timeout.
func exchangeLines(t *testing.T, c *netio.Conn, peer net.Conn, lines int) {
	t.Helper()
	for i := range lines {
		expected := fmt.Sprint("line ", i)
		// Early, so that the socket is readable before anyone waits for it.
		if _, err := io.WriteString(peer, expected+"\r\n"); err != nil {
			t.Fatal(err)
		}
		if input, err := c.Poll(time.Minute); !input {
			t.Fatalf("%s went unnoticed: %v", expected, err)
		}
		if got, err := c.ReadLine(nil, 100); string(got) != expected {
			t.Fatalf("got %q, %v; expected %q", got, err, expected)
		}
	}
}

func TestBusyConnectionMissesNoInput(t *testing.T) {
	t.Parallel()
	c, peer := newTCPPair(t)
	exchangeLines(t, c, peer, 1000)
	if input, err := c.Poll(2 * time.Millisecond); input || err != nil {
		t.Fatalf("with nothing sent, Poll = %v, %v", input, err)
	}
	exchangeLines(t, c, peer, 1000)
}

func TestBusyConnectionReadsEOFAfterData(t *testing.T) {
	t.Parallel()
	c, peer := newTCPPair(t)
	exchangeLines(t, c, peer, 100)
	_, _ = io.WriteString(peer, "half a li")
	_ = peer.Close()
	if got, err := c.ReadLine(nil, 100); string(got) != "half a li" || !errors.Is(err, io.EOF) {
		t.Fatalf("got %q, %v", got, err)
	}
}

func TestAbortDoesNotWaitForTheOwnerOfABusyConnection(t *testing.T) {
	t.Parallel()
	c, peer := newTCPPair(t)
	exchangeLines(t, c, peer, 100)
	c.Abort()
	if _, err := peer.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the peer read %v", err)
	}
	if _, err := c.Poll(time.Minute); !errors.Is(err, net.ErrClosed) {
		t.Errorf("the owner read %v", err)
	}
}

// The sizes lie on both sides of each buffer's, and of the least that is spliced.
func TestResponsesOfEverySizeAreCopiedExactly(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	var sent []byte
	const responses = 300
	for range responses {
		size := max([]int{0, 4 << 10, 32 << 10, 64 << 10, 264 << 10}[random.IntN(5)]+random.IntN(200)-100, 0)
		if random.IntN(2) == 0 {
			sent = fmt.Appendf(sent, "* SEARCH%s\r\n", bytes.Repeat([]byte(" 1"), size/2))
		} else {
			sent = fmt.Appendf(sent, "* 1 FETCH (BODY[] {%d}\r\n%s)\r\n", size, bytes.Repeat([]byte("{1}\r\n"), size)[:size])
		}
	}
	from, server := newTCPPair(t)
	to, client := newTCPPair(t)
	exchangeLines(t, from, server, 100)
	go func() { _, _ = server.Write(sent) }()
	received := make(chan []byte)
	go func() {
		all, _ := io.ReadAll(client)
		received <- all
	}()
	for i := range responses {
		_, err := from.PeekHead()
		if err = errors.Join(err, from.CopyData(to, 1<<20)); err != nil {
			t.Errorf("response %d: %v", i, err)
			break
		}
	}
	to.Close()
	if got := <-received; !bytes.Equal(got, sent) {
		t.Errorf("the %d bytes received differ from the %d sent", len(got), len(sent))
	}
}
