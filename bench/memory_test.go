package bench

import (
	"io"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
)

// BenchmarkIdle reports what a session in IDLE adds to a peer's memory.
func BenchmarkIdle(b *testing.B) {
	s := newStage(b)
	for _, sessions := range []int{1000, 5000, manySessions} {
		for _, secure := range []bool{false, true} {
			b.Run(strconv.Itoa(sessions)+"/"+transport(secure), func(b *testing.B) {
				memory := samples{}
				for range 1 + *rounds/6 { // It hardly varies.
					for _, name := range peerNames() {
						if name == ours || name == nginx || name == dovecot && sessions == 5000 {
							memory.add(name, s.idleMemory(b, name, sessions, secure))
						}
					}
				}
				report(b, "KiB", memory)
			})
		}
	}
}

// warmUp is how many logins come first, so that what a process sets up only
// once is not put down to its sessions.
const warmUp = 1000

// idleMemory starts a fresh process, since none gives back all that it has used.
func (s *stage) idleMemory(b *testing.B, name string, sessions int, secure bool) float64 {
	b.Helper()
	p := s.start(b, name)
	defer p.process.Wait(b)
	defer p.process.Signal(b, syscall.SIGTERM)
	d := s.door(p, secure)
	if _, err := (load{clients: 20, each: warmUp / 20}).run(b.Context(), p, d); err != nil {
		b.Fatalf("%s: %v", name, err)
	}
	before := p.steadyMemory()
	clients := make([]*client, sessions)
	defer closeAll(clients)
	// Some at a time, since each of nginx's TLS logins waits out a delayed ACK.
	var group errgroup.Group
	group.SetLimit(32)
	for i := range clients {
		group.Go(func() (err error) {
			if clients[i], err = selectInbox(b.Context(), d, 1<<10); err != nil {
				return err
			}
			_, _ = io.WriteString(clients[i].conn, "a IDLE\r\n")
			return clients[i].expect("+")
		})
	}
	if err := group.Wait(); err != nil {
		b.Fatalf("%s: %v", name, err)
	}
	after := p.steadyMemory()
	for _, c := range clients {
		if _, _, err := c.do("DONE\r\n"); err != nil {
			b.Fatalf("%s lost an idle session: %v", name, err)
		}
	}
	return float64(after-before) / float64(sessions)
}

// steadyMemory returns the peer's memory once two readings agree, or after five seconds.
func (p *peer) steadyMemory() int64 {
	ticker := time.NewTicker(250 * time.Millisecond)
	defer ticker.Stop()
	last := p.memory()
	for range 20 {
		<-ticker.C
		now := p.memory()
		if now == last {
			break
		}
		last = now
	}
	return last
}
