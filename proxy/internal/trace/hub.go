// Package trace lets an operator follow one user: their commands and responses
// on both sides of the proxy, and their entries in the log.
//
// A trace holds no password, token or message text. It shows only what is known
// to be neither. A reader that falls behind loses events, and never slows a
// session. While nobody follows anyone, a session pays one atomic load.
package trace

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxFollowers = 16
	// backlog bounds the events that wait for one follower.
	backlog = 4096
)

// An Event is one line of a trace.
type Event struct {
	Time    time.Time `json:"time"`
	Session string    `json:"session"`
	// From and To are "client", "proxy" or a backend's name. Both are empty for an entry of the log.
	From string `json:"from,omitempty"`
	To   string `json:"to,omitempty"`
	Text string `json:"text"`
}

// A Hub knows who is being followed. It is safe for concurrent use, and its zero value is ready.
type Hub struct {
	mu        sync.Mutex // orders changes
	followers atomic.Pointer[[]*Follower]
}

// A Follower gets one user's events.
type Follower struct {
	Events chan Event
	// Lost counts the events for which there was no room.
	Lost atomic.Int64

	names []string
}

// ErrTooManyConnections reports that too many traces are running.
var ErrTooManyConnections = errors.New("too many traces are running")

// Follow starts a trace of the user who has these login names. The caller must call Unfollow.
func (h *Hub) Follow(names ...string) (*Follower, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.all()) == maxFollowers {
		return nil, ErrTooManyConnections
	}
	f := &Follower{Events: make(chan Event, backlog), names: names}
	h.followers.Store(new(append(slices.Clone(h.all()), f)))
	return f, nil
}

// Unfollow ends a trace.
func (h *Hub) Unfollow(f *Follower) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.followers.Store(new(slices.DeleteFunc(slices.Clone(h.all()), func(other *Follower) bool { return other == f })))
}

func (h *Hub) all() []*Follower {
	if followers := h.followers.Load(); followers != nil {
		return *followers
	}
	return nil
}

// Follows reports whether anybody follows a login name.
func (h *Hub) Follows(name string) bool {
	return slices.ContainsFunc(h.all(), func(f *Follower) bool { return slices.Contains(f.names, name) })
}

func (h *Hub) emit(name string, e Event) {
	e.Time = time.Now().UTC()
	for _, f := range h.all() {
		if slices.Contains(f.names, name) {
			select {
			case f.Events <- e:
			default:
				f.Lost.Add(1)
			}
		}
	}
}
