package netio

import (
	"os"
	"runtime"
	"sync/atomic"
)

// A Watcher runs the event loops in which sessions park. With none, as in the
// zero Watcher and on other systems than Linux, each parked connection has a goroutine.
type Watcher struct {
	loops []*loop
	last  atomic.Uint64
}

// NewWatcher returns a Watcher, which must be closed. It has a loop for every
// second core, which leaves the others for logins and large messages.
func NewWatcher() *Watcher {
	w := &Watcher{}
	for os.Getenv("IMAPPROXY_EVENT_LOOPS") != "off" && len(w.loops) < max(runtime.GOMAXPROCS(0)/2, 1) {
		l, err := newLoop()
		if err != nil {
			break
		}
		w.loops = append(w.loops, l)
	}
	return w
}

// Close stops the Watcher. Every connection that has been parked must have been closed.
func (w *Watcher) Close() {
	for _, l := range w.loops {
		l.close()
	}
}

func (w *Watcher) nextLoop() *loop {
	if len(w.loops) == 0 {
		return nil
	}
	return w.loops[w.last.Add(1)%uint64(len(w.loops))]
}
