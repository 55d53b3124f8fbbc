package netio

import (
	"errors"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// watchdogInterval is the period of the watchdog. A session that blocks without
	// [Parker.Detach] stalls its loop for at most twice this time.
	watchdogInterval = 50 * time.Millisecond
	// A loop whose events are closer together than busyGap keeps its thread, and waits in the kernel.
	// A slower one waits in the runtime's poller, which costs more for an event but lets the runtime sleep.
	busyGap = 4 * time.Millisecond
)

// A loop is one epoll instance. It owns sockets from their first Park until they
// are closed, and resumes their sessions in its own goroutine, one after another.
//
// A session that has to block keeps that goroutine, and the loop continues in a new
// one. So the sessions' code is ordinary blocking code, and the common case, which
// never blocks, costs no goroutine, no timer and no change to the epoll instance.
type loop struct {
	fd int
	// wakeupFD is a second epoll instance, which the runtime polls. It contains fd, with EPOLLONESHOT.
	wakeupFD    *os.File
	rawWakeupFD syscall.RawConn
	wakeFunc    func(uintptr) bool // wake, bound once so that a wait allocates nothing
	done        chan struct{}
	closed      atomic.Bool

	// turn is odd while a session runs. The goroutine that makes it even again continues the loop.
	turn          atomic.Uint64
	watchdogArmed atomic.Bool // the watchdog timer is running
	watchdog      *time.Timer
	seenTurn      atomic.Uint64

	// These belong to the goroutine that runs the loop.
	events     [128]unix.EpollEvent
	runQueue   []*Parker
	next       int // index in runQueue
	busy       bool
	woke       bool // the last events have woken a goroutine
	yieldBy    time.Duration
	armed      bool // wakeupFD is armed
	eventCount int  // set by wake

	mu      sync.Mutex
	sockets []*owned // by the number in their events
	free    []int32
	sweeper *time.Timer
}

func newLoop() (*loop, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	wakeupFD, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	err = errors.Join(unix.SetNonblock(wakeupFD, true), unix.EpollCtl(wakeupFD, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLONESHOT}))
	l := &loop{fd: fd, wakeupFD: os.NewFile(uintptr(wakeupFD), "epoll"), done: make(chan struct{})}
	if l.wakeFunc = l.wake; err == nil {
		l.rawWakeupFD, err = l.wakeupFD.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd), l.wakeupFD.Close())
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.watchdog, l.sweeper = time.AfterFunc(time.Hour, l.checkTurn), time.AfterFunc(timerHorizon/2, l.sweep)
	go l.run()
	return l, nil
}

func (l *loop) close() {
	l.closed.Store(true)
	_ = l.wakeupFD.Close()
	<-l.done
	l.mu.Lock()
	defer l.mu.Unlock()
	l.watchdog.Stop()
	l.sweeper.Stop()
	_ = unix.Close(l.fd)
}

func (l *loop) run() {
	for !l.closed.Load() {
		for l.next < len(l.runQueue) {
			p := l.runQueue[l.next]
			l.runQueue[l.next], l.next = nil, l.next+1
			turn := l.turn.Add(1)
			if !l.watchdogArmed.Load() {
				l.watchdogArmed.Store(true)
				l.watchdog.Reset(watchdogInterval)
			}
			p.turn.Store(turn)
			if p.Resume(); !l.turn.CompareAndSwap(turn, turn+1) {
				return
			}
		}
		l.runQueue, l.next = l.runQueue[:0], 0
		if l.busy && (l.woke || monotonicNow() > l.yieldBy) {
			// A goroutine that was woken would wait for another thread to take it from this one. And the
			// runtime watches closely, at some cost, any goroutine that has not yielded for 10 ms.
			runtime.Gosched()
			l.yieldBy = monotonicNow() + busyGap
		}
		l.woke = l.dispatch(l.events[:l.wait()])
	}
	close(l.done)
}

// handOff continues the loop in a new goroutine, unless turn has ended.
func (l *loop) handOff(turn uint64) {
	if l.turn.Load() == turn && l.turn.CompareAndSwap(turn, turn+1) {
		go l.run()
	}
}

// checkTurn is the watchdog. It hands off a loop that has been in one turn since the last check.
func (l *loop) checkTurn() {
	l.watchdogArmed.Store(false)
	turn := l.turn.Load()
	if turn%2 == 0 {
		return
	} else if l.seenTurn.Swap(turn) == turn {
		l.handOff(turn)
		return
	}
	l.watchdogArmed.Store(true)
	l.watchdog.Reset(watchdogInterval)
}

// wait returns how many events there are, which may be none.
func (l *loop) wait() int {
	if l.busy {
		n, err := unix.EpollWait(l.fd, l.events[:], int(busyGap/time.Millisecond))
		l.busy = n > 0 || err != nil
		return max(n, 0)
	}
	start := monotonicNow()
	l.armed, l.eventCount = false, 0
	_ = l.rawWakeupFD.Read(l.wakeFunc)
	// With a single thread for everything, the loop may never keep it.
	l.busy = monotonicNow()-start < busyGap/4 && runtime.GOMAXPROCS(0) > 1
	return l.eventCount
}

// wake is called once to arm wakeupFD, and again when the runtime reports it readable.
func (l *loop) wake(wakeupFD uintptr) (done bool) {
	if l.armed {
		pollNow(wakeupFD, l.events[:1]) // Disarms it.
	} else {
		l.events[0] = unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}
		//nolint:gosec // The kernel only reads the event.
		_, _, _ = syscall.RawSyscall6(unix.SYS_EPOLL_CTL, wakeupFD, unix.EPOLL_CTL_MOD, uintptr(l.fd), uintptr(unsafe.Pointer(&l.events[0])), 0, 0)
	}
	// Also before the wait, as wakeupFD may not signal events from before it was armed.
	l.eventCount = pollNow(uintptr(l.fd), l.events[:])
	done, l.armed = l.armed || l.eventCount > 0, true
	return done
}

// pollNow does not block, and so need not notify the scheduler.
func pollNow(fd uintptr, events []unix.EpollEvent) int {
	//nolint:gosec // The kernel stays within events.
	n, _, errno := syscall.RawSyscall6(unix.SYS_EPOLL_PWAIT, fd, uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

// dispatch fills runQueue, and reports whether it has woken a goroutine. An event may be
// for a socket's predecessor under the same number, which costs one read.
func (l *loop) dispatch(events []unix.EpollEvent) (woke bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, event := range events {
		o := l.sockets[event.Fd]
		if o == nil {
			continue
		}
		input, waiter := o.signal(event.Events)
		woke = woke || waiter
		if p := o.parker.Load(); input && p.unparkFor(o.socket) {
			l.runQueue = append(l.runQueue, p)
		}
	}
	return woke
}

// unparkFor calls unpark if p is parked on s.
func (p *Parker) unparkFor(s *socket) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Contains(p.sockets, s) && p.unpark()
}

// sweep arms the timer of each parked Parker whose deadline is within timerHorizon.
func (l *loop) sweep() {
	const step = 1024 // sockets for each taking of the lock
	horizon := monotonicNow() + timerHorizon
	for from, more := 0, true; more; from += step {
		l.mu.Lock()
		for _, o := range l.sockets[from:min(from+step, len(l.sockets))] {
			if o != nil {
				o.parker.Load().armTimerBefore(horizon)
			}
		}
		if more = from+step < len(l.sockets); !more && !l.closed.Load() {
			l.sweeper.Reset(timerHorizon / 2)
		}
		l.mu.Unlock()
	}
}

func (p *Parker) armTimerBefore(horizon time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.parked && p.deadline <= horizon {
		p.armTimer()
	}
}

// add registers a socket, once for its whole life.
func (l *loop) add(o *owned) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed.Load() {
		return os.ErrClosed
	}
	if len(l.free) == 0 {
		l.free, l.sockets = append(l.free, int32(len(l.sockets))), append(l.sockets, nil) //nolint:gosec // There are fewer than descriptors.
	}
	o.number = l.free[len(l.free)-1]
	err := unix.EpollCtl(l.fd, unix.EPOLL_CTL_ADD, int(o.fd), &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLOUT | unix.EPOLLRDHUP | unix.EPOLLET, Fd: o.number})
	if err == nil {
		l.sockets[o.number], l.free = o, l.free[:len(l.free)-1]
	}
	return err
}

// remove unregisters a socket. Closing it takes it out of the epoll instance.
func (l *loop) remove(o *owned) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sockets[o.number], l.free = nil, append(l.free, o.number)
}
