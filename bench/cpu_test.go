package bench

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
)

// A load is some clients that each repeat an operation.
type load struct {
	name          string
	clients, each int
	// operation runs with INBOX selected. If it is nil, logging in and out is the operation.
	operation func(*client) error
}

var smallFetch = fetch("FETCH 1 FLAGS", 1, 0)

func loads() []load {
	return []load{
		{"login", 8, 150, nil},
		{"small-fetch", 32, 1000, smallFetch},
		{"fetch-1MB", 4, 100, fetch("FETCH 1 BODY.PEEK[]", 2, 1<<20)},
		{"append-1MB", 4, 100, appendOf(1 << 20)},
		{"flags-10000", 4, 100, fetch("FETCH 1:* FLAGS", 10_000, 0)},
	}
}

func transport(secure bool) string {
	if secure {
		return "tls"
	}
	return "plain"
}

// BenchmarkCPU reports each peer's own CPU time for an operation.
func BenchmarkCPU(b *testing.B) {
	s := newStage(b)
	peers := s.startEach(b, peerNames()...)
	for _, l := range loads() {
		for _, secure := range []bool{false, true} {
			b.Run(l.name+"/"+transport(secure), func(b *testing.B) {
				takeTurns(b, peers, func(p *peer) (result, error) { return l.run(b.Context(), p, s.door(p, secure)) })
			})
		}
	}
}

// BenchmarkTLSOnBothSides measures the default set-up. nginx cannot speak TLS to a mail backend.
func BenchmarkTLSOnBothSides(b *testing.B) {
	s := newStage(b)
	s.secureBackend = true
	peers := s.startEach(b, ours, dovecot)
	for _, l := range []load{{"login", 8, 50, nil}, {"small-fetch", 32, 300, smallFetch}, {"fetch-1MB", 4, 10, fetch("FETCH 1 BODY.PEEK[]", 2, 1<<20)}} {
		b.Run(l.name, func(b *testing.B) {
			takeTurns(b, peers, func(p *peer) (result, error) { return l.run(b.Context(), p, s.door(p, true)) })
		})
	}
	b.Run("quiet-fetch", func(b *testing.B) { s.measureQuiet(b, peers, true, 1000, false) })
}

// takeTurns reports on rounds of work. The first warms up. Each starts with another peer.
func takeTurns(b *testing.B, peers []*peer, work func(*peer) (result, error)) {
	cpu, rate, p99 := samples{}, samples{}, samples{}
	for round := range *rounds + 1 {
		for i := range peers {
			p := peers[(i+round)%len(peers)]
			r, err := work(p)
			if err != nil {
				b.Fatalf("%s: %v", p.name, err)
			}
			if round > 0 {
				cpu.add(p.name, r.cpu)
				rate.add(p.name, r.perSecond)
				p99.add(p.name, r.p99)
			}
		}
	}
	report(b, "CPU µs", cpu, column{"per second", rate}, column{"p99 µs", p99})
}

// A result's times are in microseconds.
type result struct{ cpu, perSecond, p99 float64 }

func (l load) run(ctx context.Context, p *peer, d door) (result, error) {
	operations := make([]func() error, l.clients)
	for i := range operations {
		if l.operation == nil {
			operations[i] = func() error { return logInAndOut(ctx, d) }
			continue
		}
		c, err := selectInbox(ctx, d, 256<<10)
		if err != nil {
			return result{}, err
		}
		defer c.conn.Close() // All stay open until the load has run.
		operations[i] = func() error { return l.operation(c) }
	}
	return p.measure(operations, l.each)
}

// measure runs all the operations at once, each so many times.
func (p *peer) measure(operations []func() error, each int) (result, error) {
	var group errgroup.Group
	latencies := make([]time.Duration, len(operations)*each)
	cpuBefore, start := p.cpu(), time.Now()
	for i, operation := range operations {
		group.Go(func() error {
			for j := range each {
				began := time.Now()
				if err := operation(); err != nil {
					return err
				}
				latencies[i*each+j] = time.Since(began)
			}
			return nil
		})
	}
	err := group.Wait()
	elapsed, cpu, n := time.Since(start), p.cpu()-cpuBefore, float64(len(latencies))
	slices.Sort(latencies)
	return result{cpu.Seconds() * 1e6 / n, n / elapsed.Seconds(), latencies[len(latencies)*99/100].Seconds() * 1e6}, err
}

func logInAndOut(ctx context.Context, d door) error {
	c, err := d.login(ctx, 4<<10)
	if c != nil {
		defer c.conn.Close()
	}
	if err == nil {
		_, _, err = c.do("a LOGOUT\r\n")
	}
	return err
}

func selectInbox(ctx context.Context, d door, buffer int) (*client, error) {
	c, err := d.login(ctx, buffer)
	if err == nil {
		err = fetch("SELECT INBOX", 3, 0)(c)
	}
	if err != nil {
		return nil, fmt.Errorf("opening a session: %w", err)
	}
	return c, nil
}
