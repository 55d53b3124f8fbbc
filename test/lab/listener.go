package lab

import (
	"context"
	"net"
	"sync"
	"testing"
)

// A listener serves the connections of a [Fake] or a [Relay] until the test ends.
type listener struct {
	Addr string

	mu       sync.Mutex
	open     map[*net.TCPConn]context.CancelFunc
	accepted int
}

// listen runs handle for each connection. When the context that it is given
// ends, the connection is closed and handle must return.
func (l *listener) listen(t testing.TB, handle func(context.Context, *net.TCPConn)) {
	t.Helper()
	socket, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	l.Addr, l.open = socket.Addr().String(), map[*net.TCPConn]context.CancelFunc{}
	lifetime, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := socket.AcceptTCP()
			if err != nil {
				return
			}
			ctx, cancel := context.WithCancel(lifetime)
			context.AfterFunc(ctx, func() { _ = conn.Close() })
			l.mu.Lock()
			l.open[conn] = cancel
			l.accepted++
			l.mu.Unlock()
			running.Go(func() {
				defer cancel()
				handle(ctx, conn)
				l.mu.Lock()
				defer l.mu.Unlock()
				delete(l.open, conn)
			})
		}
	})
	t.Cleanup(func() {
		_ = socket.Close()
		stop()
		running.Wait()
	})
}

// Entry returns an entry for a cluster's backends, as [Server.Entry] does.
func (l *listener) Entry(fields ...string) string { return Entry(l.Addr, fields...) }

// Accepted returns how many connections there have been.
func (l *listener) Accepted() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.accepted
}

// Open returns how many connections there are.
func (l *listener) Open() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.open)
}

// CutAll closes every connection. New ones are still accepted.
func (l *listener) CutAll() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for conn, cancel := range l.open {
		_ = conn.Close()
		cancel()
	}
}

// reset closes a connection with RST instead of FIN.
func reset(conn *net.TCPConn) {
	_ = conn.SetLinger(0)
	_ = conn.Close()
}
