package netio

import (
	"errors"
	"io"
	"net"
	"strconv"
	"testing"
	"time"
)

func newLoopbackPair(t *testing.T) (net.Conn, net.Conn) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	far, dialErr := net.Dial("tcp", ln.Addr().String())
	near, acceptErr := ln.Accept()
	if err := errors.Join(dialErr, acceptErr); err != nil {
		t.Fatal(err)
	}
	return near, far
}

// A parkerFixture waits as a session does.
type parkerFixture struct {
	Parker
	conn    *Conn
	peer    net.Conn
	resumed chan struct{}
}

// forEachTransport runs a test on a connection that the Watcher can watch, and on one that it cannot.
func forEachTransport(t *testing.T, test func(*testing.T, *parkerFixture)) {
	for name, ends := range map[string]func(*testing.T) (net.Conn, net.Conn){
		"TCP": newLoopbackPair, "TCP without loops": newLoopbackPair, "pipe": func(*testing.T) (net.Conn, net.Conn) { return Pipe() },
	} {
		t.Run(name, func(t *testing.T) {
			if name == "TCP without loops" {
				t.Setenv("IMAPPROXY_EVENT_LOOPS", "off")
			}
			near, far := ends(t)
			r := &parkerFixture{conn: NewConn(near, time.Minute), peer: far, resumed: make(chan struct{}, 2)}
			r.Watcher, r.Resume = NewWatcher(), func() { r.resumed <- struct{}{} }
			defer r.Watcher.Close()
			defer r.conn.Close()
			defer far.Close()
			test(t, r)
			if len(r.resumed) > 0 {
				t.Error("Resume was called twice")
			}
		})
	}
}

func (r *parkerFixture) awaitResume(t *testing.T) {
	t.Helper()
	select {
	case <-r.resumed:
	case <-time.After(time.Minute):
		t.Fatal("Resume was not called")
	}
}

func TestParkEndsOnInputWakeTimeOrHangup(t *testing.T) {
	forEachTransport(t, func(t *testing.T, r *parkerFixture) {
		park := func(d time.Duration, end func()) {
			t.Helper()
			// A connection may be taken to be ready once too often, but never for good.
			for !r.Park(d, r.conn, nil) {
				if input, err := r.conn.Poll(time.Millisecond); input || err != nil {
					t.Fatalf("input is %v: %v", input, err)
				}
			}
			if r.conn.in != nil || r.conn.out != nil {
				t.Error("a parked connection holds a buffer")
			}
			end()
			r.awaitResume(t)
		}
		park(time.Millisecond, func() {})
		park(time.Hour, r.Wake)
		park(time.Hour, func() { _, _ = io.WriteString(r.peer, "line\r\n") })
		if line, err := r.conn.ReadLine(nil, 10); string(line) != "line" {
			t.Errorf("got %q, %v", line, err)
		}
		park(time.Hour, func() { _ = r.peer.Close() })
		if _, err := r.conn.Poll(time.Minute); !errors.Is(err, io.EOF) {
			t.Errorf("got %v", err)
		}
	})
}

func TestEarlyWakePreventsPark(t *testing.T) {
	forEachTransport(t, func(t *testing.T, r *parkerFixture) {
		if r.Wake(); r.Park(time.Hour, r.conn, nil) {
			t.Error("the wake was lost")
		}
	})
}

func TestParkRacingWithInputLosesNoData(t *testing.T) {
	forEachTransport(t, func(t *testing.T, r *parkerFixture) {
		for i := range 500 {
			go func() { _, _ = io.WriteString(r.peer, strconv.Itoa(i)+"\n") }()
			if i%3 == 0 {
				go r.Wake()
			}
			for !r.conn.Ready() {
				if r.Park(time.Hour, r.conn, nil) {
					r.awaitResume(t)
				}
			}
			if line, err := r.conn.ReadLine(nil, 10); string(line) != strconv.Itoa(i) {
				t.Fatalf("got %q, %v; expected %d", line, err, i)
			}
		}
	})
}
