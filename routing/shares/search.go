package shares

import (
	"context"
	"time"
)

const (
	// maxSearches bounds the searches that run on one backend at a time.
	maxSearches = 64
	// maxRefusals is how many users in a row a backend must refuse before it is
	// taken to know only its own.
	maxRefusals = 3
)

// An Outcome is how a search ended.
type Outcome int

// The outcomes.
const (
	// Running: it has not ended.
	Running Outcome = iota
	// Answered: the backend has listed what the user can see.
	Answered
	// Refused: the user has no account there.
	Refused
	// Failed: the backend is down, or would not list.
	Failed
	// TimedOut: the backend has kept silent.
	TimedOut
	// Dropped: it was given up, which says nothing of the backend.
	Dropped
)

// A Search is one look at one backend for one user. Several LISTs may wait for it.
type Search struct {
	tracker  *Tracker
	key      key
	backend  *backend
	began    time.Time
	deadline time.Time // of any wait for it
	granted  bool
	done     chan struct{}
	// These are set before done is closed.
	outcome Outcome
	found   Finding
}

// Run calls look once it is this search's turn, and records what that finds.
func (s *Search) Run(ctx context.Context, wait, recheck time.Duration, look func() (Finding, Outcome)) {
	t, b := s.tracker, s.backend
	found, outcome := Finding(0), Dropped
	queued, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	take := func(tokens chan struct{}) bool {
		select {
		case tokens <- struct{}{}:
			return true
		case <-queued.Done():
			return false
		}
	}
	// Until the backend has let one such user in, it is tried by one at a time.
	// Each refusal may make it slow down all logins from this proxy.
	if accepts, _ := t.standing(b); !accepts && !s.granted {
		if !take(b.trial) {
			t.finish(s, found, outcome, recheck)
			return
		}
		if accepts, closed := t.standing(b); accepts || closed {
			if <-b.trial; closed {
				t.finish(s, found, outcome, recheck)
				return
			}
		} else {
			defer func() { <-b.trial }()
		}
	}
	if take(b.searches) {
		defer func() { <-b.searches }()
		found, outcome = look()
	}
	t.finish(s, found, outcome, recheck)
}

// standing reports whether a backend has let a user from elsewhere in, and
// whether it is now taken to refuse them all.
func (t *Tracker) standing(b *backend) (accepts, closed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return b.accepts, t.now().Before(b.closedUntil)
}

func (t *Tracker) finish(s *Search, found Finding, outcome Outcome, recheck time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	b := s.backend
	switch outcome {
	case Answered:
		b.accepts, b.refusals, b.closedUntil, b.stalled = true, 0, time.Time{}, false
		t.putVerdict(s.key, verdict{at: s.began, found: found})
	case Refused:
		if b.refusals, b.stalled = b.refusals+1, false; b.refusals >= maxRefusals {
			b.accepts, b.closedUntil = false, t.now().Add(recheck)
		}
		t.putVerdict(s.key, verdict{at: s.began, refused: true})
	case Failed:
		b.stalled = false
	default:
	}
	delete(t.running, s.key)
	s.found, s.outcome = found, outcome
	close(s.done)
}

// Wait waits for the search until its deadline, which may have passed. A backend
// that misses one is not waited for again until it has answered.
func (s *Search) Wait(ctx context.Context) (Finding, Outcome) {
	if left := s.deadline.Sub(s.tracker.now()); left > 0 {
		select {
		case <-s.done:
		case <-ctx.Done():
			return 0, Running
		case <-time.After(left):
		}
	}
	s.tracker.mu.Lock()
	defer s.tracker.mu.Unlock()
	if s.outcome == Running && s.deadline.After(s.began) {
		s.backend.stalled = true
	}
	return s.found, s.outcome
}
