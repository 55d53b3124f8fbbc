package backend

import (
	"context"
	"errors"
	"maps"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/routing"
)

const (
	// TrialWait is how long a dial waits for another's trial, or for a probe, of a backend that is down.
	TrialWait = 250 * time.Millisecond
	// parallelChecks bounds the health checks that run at once.
	parallelChecks = 16
)

// Dial is the package's Dial behind a circuit breaker. A backend that is down
// gets one trial at a time, so its return is noticed at once, while a crowd of
// clients does not wait on it. A hung backend gets no trial: see [Registry.StartProbe].
func (r *Registry) Dial(ctx context.Context, b *routing.Backend, options *Options, origin Origin) (*Conn, error) {
	if failure := r.GetHangFailure(b); failure != nil {
		return nil, failure
	}
	return r.member(b).dial(ctx, b, options, origin)
}

func (m *member) dial(ctx context.Context, b *routing.Backend, options *Options, origin Origin) (*Conn, error) {
	if m.breaker.GetState().DialFailure != nil {
		select {
		case m.trial <- struct{}{}:
			defer func() { <-m.trial }()
		case <-time.After(TrialWait):
			if failure := m.breaker.GetState().DialFailure; failure != nil {
				return nil, failure
			}
		}
	}
	var c *Conn
	start := time.Now()
	config, err := m.tlsConfig.get(b, options.BaseDir)
	if err == nil {
		c, err = dial(ctx, b, options, origin, config, m)
	}
	// The proxy's own failures say nothing of the backend.
	if ctx.Err() == nil && !errors.Is(err, syscall.EMFILE) && !errors.Is(err, syscall.ENFILE) && !errors.Is(err, syscall.EADDRNOTAVAIL) {
		if err != nil {
			m.registry.metrics.BackendErrors.WithLabelValues(m.name, "connect").Inc()
		}
		m.breaker.RecordDial(err, time.Since(start))
	}
	return c, err
}

// SetUnreachableCounts stores how many proxies cannot connect to each backend, or
// nil if this is the only proxy. It reports whether that is a change.
func (r *Registry) SetUnreachableCounts(counts map[string]int) (changed bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if changed = (counts == nil) != (r.unreachableCounts == nil) || !maps.Equal(counts, r.unreachableCounts); changed {
		r.unreachableCounts = counts
		r.generation.Add(1)
	}
	return changed
}

// GetUnreachableCounts returns the map that was last set. The caller must not change it.
func (r *Registry) GetUnreachableCounts() map[string]int {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.unreachableCounts
}

// Check tries each backend once.
func (r *Registry) Check(ctx context.Context, backends []*routing.Backend, options *Options) {
	var group errgroup.Group
	group.SetLimit(parallelChecks)
	for _, b := range backends {
		if b.Address == "" {
			continue
		}
		group.Go(func() error {
			m := r.member(b)
			m.setGauge(r.metrics.BackendSlow, m.latency.Evaluate(r.Log))
			if c, err := m.dial(ctx, b, options, Origin{}); err == nil {
				m.recordMechanisms(c.Capabilities)
				m.checkResponse(ctx, c)
				c.Close()
			}
			return nil
		})
	}
	_ = group.Wait()
}
