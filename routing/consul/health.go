package consul

import "context"

// Health is a proxy's side of the agreement on which members of a pool to use.
type Health interface {
	// ListUnreachable returns the backends that this proxy cannot connect to, in a fixed order.
	ListUnreachable() []string
	// HealthChanges delivers a value after that list has changed.
	HealthChanges() <-chan struct{}
	// SetUnreachableCounts gets, for each backend, how many proxies list it. It
	// gets nil while this is the only running proxy.
	SetUnreachableCounts(counts map[string]int)
}

// reportHealth keeps this proxy's list in its registration.
func (w *watcher) reportHealth(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.Health.HealthChanges():
			w.self.SetUnreachable(w.Health.ListUnreachable)
			w.self.Flush(ctx)
		}
	}
}
