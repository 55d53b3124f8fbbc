package netio

import (
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A Parker lets the owner of some connections wait for input without holding a
// goroutine or a buffer. The owner calls Park and returns, and must not use the
// connections until Resume is called.
//
// Resume may run on one of the Watcher's event loops, whose other sessions wait
// meanwhile. It must then call Detach before it blocks on anything but the
// connections that have been parked.
type Parker struct {
	Watcher *Watcher
	Resume  func()

	loop *loop         // nil before the first Park, and without event loops
	turn atomic.Uint64 // of the loop, when it last called Resume

	mu       sync.Mutex
	parked   bool
	woken    bool  // Wake came while not parked
	awaiting int32 // goroutines that wait on connections which no loop can own
	sockets  []*socket
	deadline time.Duration // of the current Park, by monotonicNow
	timerDue time.Duration // when timer fires, or zero
	timer    *time.Timer
}

// timerHorizon is how near its deadline a parked Parker must be to get a timer. Most
// are unparked long before that. The loop scans for them twice within this time.
const timerHorizon = 4 * time.Second

var started = time.Now()

// monotonicNow returns the time since process start. It is never zero.
func monotonicNow() time.Duration { return time.Since(started) + 1 }

// Park waits until one of conns has input or fails, until Wake, or for at most d,
// and then calls Resume. It does not block. A connection may be nil. It reports
// false, and Resume is not called, if there is already something to do.
func (p *Parker) Park(d time.Duration, conns ...*Conn) bool {
	if p.loop == nil {
		p.loop = p.Watcher.nextLoop()
	}
	for _, c := range conns {
		if c != nil && !c.prepareToPark(p) {
			return false
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.woken {
		p.woken = false
		return false
	}
	// From here on, a loop that sees input waits for the lock.
	if slices.ContainsFunc(conns, func(c *Conn) bool { return c != nil && c.watched.isSignalled() }) {
		return false
	}
	p.parked, p.deadline = true, monotonicNow()+d
	for _, c := range conns {
		if c == nil {
			continue
		}
		if p.sockets = append(p.sockets, c.watched); !c.watched.isOwned() {
			p.awaiting++
			go p.await(c.watched)
		}
	}
	if d <= timerHorizon || len(p.sockets) == int(p.awaiting) { // No loop would find it without a socket of its own.
		p.armTimer()
	}
	return true
}

// prepareToPark moves c to p's event loop if possible, releases its buffer, and
// reports whether it has no pending input.
func (c *Conn) prepareToPark(p *Parker) bool {
	wasOwned := c.watched.isOwned()
	owned := c.watched.join(p)
	if owned && !wasOwned {
		c.readDeadline = time.Time{} // The deadline stayed with the descriptor that join has closed.
	}
	if c.Ready() {
		return false
	}
	// TLS may have received records that the socket no longer shows.
	if input, err := c.PollBeforePark(p, 0); input || err != nil || !owned && c.setReadDeadline(time.Time{}) != nil {
		c.watched.ready.Store(true)
		return false
	}
	c.Release()
	return true
}

func (p *Parker) mayJoin(s *socket) bool {
	_, isTCP := s.Conn.(*net.TCPConn)
	return isTCP && len(p.Watcher.loops) > 0
}

// Detach hands the event loop to a new goroutine, if the loop is running Resume.
// The caller may then block. Any goroutine may call it.
func (p *Parker) Detach() {
	if turn := p.turn.Load(); turn != 0 {
		p.loop.handOff(turn)
	}
}

func (p *Parker) armTimer() {
	switch {
	case p.timerDue != 0 && p.timerDue <= p.deadline:
		return
	case p.timer == nil:
		p.timer = time.AfterFunc(p.deadline-monotonicNow(), p.onTimer)
	default:
		p.timer.Reset(p.deadline - monotonicNow())
	}
	p.timerDue = p.deadline
}

// onTimer may fire for an earlier call of Park, so it checks the deadline.
func (p *Parker) onTimer() {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch p.timerDue = 0; {
	case !p.parked:
	case monotonicNow() < p.deadline:
		p.armTimer()
	case p.unpark():
		go p.Resume()
	}
}

// Close stops the timer of a Parker that will not park again. It is unnecessary without event loops.
func (p *Parker) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.timer != nil {
		p.timer.Stop()
	}
}

func (p *Parker) await(s *socket) {
	s.await()
	p.mu.Lock()
	p.unpark()
	p.awaiting--
	last := p.awaiting == 0
	p.mu.Unlock()
	if last {
		p.Resume()
	}
}

// Wake unparks p, or else makes the next Park report false. Any goroutine may call it.
func (p *Parker) Wake() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.parked {
		p.woken = true
	} else if p.unpark() {
		go p.Resume()
	}
}

// unpark clears the parked state, and reports whether the caller must call Resume. p.mu must be held.
func (p *Parker) unpark() bool {
	if !p.parked {
		return false
	}
	for i, s := range p.sockets {
		if p.sockets[i] = nil; !s.isOwned() {
			_ = s.SetReadDeadline(time.Unix(1, 0)) // Interrupts await.
		}
	}
	if p.parked, p.sockets = false, p.sockets[:0]; p.loop == nil {
		p.timer.Stop()
		p.timerDue = 0
	}
	return p.awaiting == 0
}
