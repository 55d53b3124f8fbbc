package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
)

// silence is how long every session has been quiet before its turn. It is longer than any wait of the proxy's.
const silence = 150 * time.Millisecond

// manySessions are about as many as the proxy lets in under a limit of 20,000 descriptors.
const manySessions = 7900

// BenchmarkQuiet reports the CPU time of what real sessions do: nothing, and then one small thing.
func BenchmarkQuiet(b *testing.B) {
	s := newStage(b)
	peers := s.startEach(b, ours, nginx, dovecot)
	for _, secure := range []bool{false, true} {
		b.Run("fetch/"+transport(secure), func(b *testing.B) { s.measureQuiet(b, peers, secure, 1000, false) })
		b.Run("idle-push/"+transport(secure), func(b *testing.B) { s.measureQuiet(b, peers, secure, 1000, true) })
	}
	b.Run("fetch-of-many/plain", func(b *testing.B) { s.measureQuiet(b, s.startEach(b, ours, nginx), false, manySessions, false) })
}

var sessionNames atomic.Int64

// measureQuiet gives the sessions their turns one after another, so that no peer can serve two with one wake-up.
func (s *stage) measureQuiet(b *testing.B, peers []*peer, secure bool, sessions int, pushed bool) {
	pusher, err := door{address: s.backend}.connect(b.Context(), 1<<10)
	if err != nil {
		b.Fatal(err)
	}
	defer pusher.conn.Close()
	cpu, p99 := samples{}, samples{}
	for _, p := range peers {
		clients, first := openSessions(b, s.door(p, secure), sessions), sessionNames.Add(int64(sessions))
		for i := 0; pushed && i < sessions; i++ {
			_, _, _ = clients[i].do(fmt.Sprintf("a FETCH %d UID\r\n", first+int64(i)))
			_, _ = io.WriteString(clients[i].conn, "a IDLE\r\n")
			if err := clients[i].expect("+"); err != nil {
				b.Fatalf("%s: %v", p.name, err)
			}
		}
		for round := range 2**rounds + 1 {
			time.Sleep(silence)
			next := -1
			r, err := p.measure([]func() error{func() error {
				if next++; !pushed {
					return smallFetch(clients[next])
				}
				_, _ = fmt.Fprintf(pusher.conn, "a PUSH %d\r\n", first+int64(next))
				return clients[next].expect("* 10000 EXISTS")
			}}, sessions)
			if err != nil {
				b.Fatalf("%s: %v", p.name, err)
			} else if round > 0 {
				cpu.add(p.name, r.cpu)
				p99.add(p.name, r.p99)
			}
		}
		closeAll(clients)
	}
	report(b, "CPU µs", cpu, column{"p99 µs", p99})
}

// openSessions selects INBOX in each. It opens many at a time, since each of nginx's TLS logins waits out a delayed ACK.
func openSessions(b *testing.B, d door, count int) []*client {
	b.Helper()
	clients := make([]*client, count)
	var group errgroup.Group
	group.SetLimit(32)
	for i := range clients {
		group.Go(func() (err error) {
			clients[i], err = selectInbox(b.Context(), d, 1<<10)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		closeAll(clients)
		b.Fatal(err)
	}
	return clients
}

func closeAll(clients []*client) {
	for _, c := range clients {
		if c != nil {
			_ = c.conn.Close()
		}
	}
}

// BenchmarkBeside reports the p99 of small commands while other sessions of the same proxy do something heavy.
func BenchmarkBeside(b *testing.B) {
	s := newStage(b)
	peers := s.startEach(b, ours, nginx)
	large := appendOf(16 << 20)
	for _, heavy := range []struct {
		name string
		work func(ctx context.Context, d door, c *client) error
	}{
		{"nothing", func(ctx context.Context, _ door, _ *client) error { <-ctx.Done(); return nil }},
		{"client-that-does-not-read", func(ctx context.Context, _ door, c *client) (err error) {
			for i := 0; i < 50 && err == nil; i++ {
				_, err = io.WriteString(c.conn, "a FETCH 1 BODY.PEEK[]\r\n")
			}
			<-ctx.Done()
			return err
		}},
		{"append-16MB", func(_ context.Context, _ door, c *client) error { return large(c) }},
		{"handshakes", func(ctx context.Context, d door, _ *client) error { return logInAndOut(context.WithoutCancel(ctx), d) }},
	} {
		b.Run(heavy.name, func(b *testing.B) {
			p99 := samples{}
			for range *rounds {
				for _, p := range peers {
					d := s.door(p, true)
					clients := openSessions(b, d, 2)
					ctx, stop := context.WithTimeout(b.Context(), connectionTimeout)
					var beside errgroup.Group
					beside.Go(func() (err error) {
						for ctx.Err() == nil && err == nil {
							err = heavy.work(ctx, d, clients[1])
						}
						return err
					})
					r, err := p.measure([]func() error{func() error { return smallFetch(clients[0]) }}, 3000)
					stop()
					if err = errors.Join(err, beside.Wait()); err != nil {
						b.Fatalf("%s: %v", p.name, err)
					}
					p99.add(p.name, r.p99)
					closeAll(clients)
				}
			}
			report(b, "p99 µs", p99)
		})
	}
}
