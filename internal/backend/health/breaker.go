// Package health decides whether a backend is down, hung or slow, from what its
// connections report. It does no network I/O. Its types are safe for concurrent use.
//
// A backend is down if connections to it fail, or if it is hung. A hung backend
// greets, but answers no command. A trial connection would cost a client
// backend_timeout, so it gets only probes.
package health

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// StallTimeout is the wait for a first response that counts as a stall. It also limits
	// a probe. It exceeds the 15 seconds by which Dovecot delays a login as a penalty.
	StallTimeout = 20 * time.Second
	// stallExpiry is how long stalls count without a further stall or a failed probe.
	// A replica that ranks last gets no probe, and would otherwise stay down.
	stallExpiry = 5 * time.Minute
	// failuresToTrip is how many connections, checks or commands in a row must fail.
	failuresToTrip = 2
)

// A History is what connections to a backend have met.
type History struct {
	// Since is when it last went down or came up.
	Since       time.Time
	LastError   error
	LastErrorAt time.Time
	// Latency is that of the last connection that succeeded.
	Latency time.Duration
}

// A State is a snapshot of a [Breaker].
type State struct {
	// DialFailure is set while connections fail, and HangFailure while the backend is hung.
	DialFailure, HangFailure error
	History
}

// GetFailure returns why the backend is down, or nil.
func (s State) GetFailure() error {
	if s.DialFailure != nil {
		return s.DialFailure
	}
	return s.HangFailure
}

// A Breaker is one backend's circuit breaker.
type Breaker struct {
	// OnChange is called when the backend goes down, or with a nil failure, comes up.
	OnChange func(failure error)
	// StallError is the failure after commands have stalled.
	StallError error

	stallCount atomic.Int64 // Each command reads it without mu.

	mu            sync.Mutex
	dials, checks failureRun
	lastStallUser string
	lastStallAt   time.Time
	isProbing     bool
	history       History
}

// A failureRun counts consecutive failures.
type failureRun struct {
	count int
	last  error
}

func (r *failureRun) record(err error) {
	if r.count, r.last = r.count+1, err; err == nil {
		r.count = 0
	}
}

func (r *failureRun) getFailure() error {
	if r.count >= failuresToTrip {
		return r.last
	}
	return nil
}

// GetState returns the current state.
func (b *Breaker) GetState() State {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.getStateLocked()
}

func (b *Breaker) getStateLocked() State {
	s := State{b.dials.getFailure(), b.checks.getFailure(), b.history}
	if s.HangFailure == nil && b.stallCount.Load() >= failuresToTrip {
		s.HangFailure = b.StallError
	}
	return s
}

// update calls change under mu, and then OnChange if the backend has gone down or come up.
func (b *Breaker) update(change func()) {
	b.mu.Lock()
	wasDown := b.getStateLocked().GetFailure() != nil
	change()
	failure := b.getStateLocked().GetFailure()
	hasChanged := wasDown != (failure != nil)
	if hasChanged {
		if b.history.Since = time.Now(); failure != nil {
			b.history.LastError, b.history.LastErrorAt = failure, b.history.Since
		}
	}
	b.mu.Unlock()
	if hasChanged {
		b.OnChange(failure)
	}
}

// RecordDial records the result of a connection up to its greeting and TLS.
func (b *Breaker) RecordDial(err error, latency time.Duration) {
	b.update(func() {
		if b.dials.record(err); err == nil {
			b.history.Latency = latency
		} else {
			b.history.LastError, b.history.LastErrorAt = err, time.Now()
		}
		if errors.Is(b.dials.getFailure(), syscall.ECONNREFUSED) {
			b.stallCount.Store(0) // The process that stalled has ended.
			b.checks.record(nil)
		}
	})
}

// RecordCheck records the result of a health check's command.
func (b *Breaker) RecordCheck(err error) {
	b.update(func() {
		if b.checks.record(err); err == nil && time.Since(b.lastStallAt) > stallExpiry {
			b.stallCount.Store(0)
		}
	})
}

// RecordStall counts a command without a response. One user's concurrent commands
// count once, since they may all wait for the lock of one mailbox.
func (b *Breaker) RecordStall(user string, sentAt time.Time) {
	b.update(func() {
		if b.stallCount.Load() == 0 || user != b.lastStallUser || sentAt.After(b.lastStallAt) {
			b.stallCount.Add(1)
			b.lastStallUser, b.lastStallAt = user, time.Now()
		}
	})
}

// RecordResponse records that a command which needs the backend's storage has been answered.
func (b *Breaker) RecordResponse() {
	if b.stallCount.Load() > 0 {
		b.update(func() { b.stallCount.Store(0) })
	}
}

// StartProbe reports whether the backend is hung and has no other probe under way.
// If so, the caller must call [Breaker.FinishProbe].
func (b *Breaker) StartProbe() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.isProbing || b.getStateLocked().HangFailure == nil {
		return false
	}
	b.isProbing = true
	return true
}

// FinishProbe records a probe's result. A refused login shows nothing of the backend's storage.
func (b *Breaker) FinishProbe(err error, isRefused bool) {
	b.update(func() {
		if b.isProbing = false; err == nil {
			b.checks.record(nil)
			b.stallCount.Store(0)
		} else if !isRefused {
			b.lastStallAt = time.Now()
		}
	})
}
