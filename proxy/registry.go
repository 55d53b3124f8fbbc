package proxy

import (
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/routing"
)

// A clientSession is a client's connection, in any protocol. Start is called
// once. Any goroutine may call the other methods.
type clientSession interface {
	admission.Stopper
	Start()
	Info() account.Info
	// CheckLocation has the session follow its mail, or end, between commands, if a table has moved that.
	CheckLocation(*routing.Table)
	// IsWorkingIn reports whether a command that began before a hold may still be at work in the held tree.
	IsWorkingIn(routing.Hold) bool
}

// A registry is the list of live sessions.
type registry struct {
	instance string // starts each session's id
	count    prometheus.Gauge

	mu      sync.Mutex
	live    map[uint64]registered
	last    uint64
	emptied chan struct{} // closed when the last session ends
	closed  bool
}

type registered struct {
	clientSession
	number  uint64
	started time.Time
}

func newRegistry(count prometheus.Gauge) *registry {
	return &registry{instance: strings.ToLower(rand.Text()[:8]), count: count, live: map[uint64]registered{}}
}

func (r *registry) id(number uint64) string { return r.instance + "-" + strconv.FormatUint(number, 10) }

// add lists the session that build returns, until that calls ended. It returns
// nil once the registry is closed.
func (r *registry) add(build func(id string, ended func()) clientSession) clientSession {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil
	}
	r.last++
	number := r.last
	s := build(r.id(number), func() { r.remove(number) })
	r.live[number] = registered{s, number, time.Now()}
	r.count.Inc()
	return s
}

func (r *registry) remove(number uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.live, number)
	r.count.Dec()
	if len(r.live) == 0 && r.emptied != nil {
		close(r.emptied)
		r.emptied = nil
	}
}

func (r *registry) find(id string) (clientSession, bool) {
	instance, digits, _ := strings.Cut(id, "-")
	number, err := strconv.ParseUint(digits, 10, 64)
	r.mu.Lock()
	defer r.mu.Unlock()
	s, ok := r.live[number]
	return s.clientSession, ok && err == nil && instance == r.instance
}

func (r *registry) all() []registered {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.AppendSeq(make([]registered, 0, len(r.live)), maps.Values(r.live))
}

// close makes add refuse from now on.
func (r *registry) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
}

func (r *registry) awaitEmpty(ctx context.Context) error {
	r.mu.Lock()
	if len(r.live) > 0 && r.emptied == nil {
		r.emptied = make(chan struct{})
	}
	emptied := r.emptied
	r.mu.Unlock()
	if emptied == nil {
		return nil
	}
	select {
	case <-emptied:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
