package cluster

import (
	"math"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/routing"
)

const (
	// agreementTimeout bounds the wait for Consul to pass this proxy's report of a pool's member to all proxies.
	agreementTimeout = 2 * time.Second
	agreementPoll    = 20 * time.Millisecond
)

// FailOver calls try for each of a route's candidates in turn, for as long as
// it finds them unavailable. It returns the backend that gave another answer.
func (c *Cluster) FailOver(route *routing.Route, candidates []*routing.Backend, try func(*routing.Backend) error) (*routing.Backend, error) {
	err := ErrUnavailable
	var failed []*routing.Backend
	for _, b := range candidates {
		if b.Address == "" {
			continue
		}
		if route.Pool && failed != nil && !c.awaitAgreement(failed, b) {
			if c.registry.Up(b) {
				break
			}
			continue
		}
		err = try(b)
		// A pool's user moves on only once the member counts as down, which
		// every other session of that user will then see too.
		if IsUnavailable(err) && route.Pool && c.registry.Up(b) {
			if err = try(b); err != nil && c.registry.Up(b) {
				break
			}
		}
		if !IsUnavailable(err) {
			return b, err
		}
		failed = append(failed, b)
	}
	return nil, err
}

// awaitAgreement reports whether all proxies rank next before the failed members of its pool.
func (c *Cluster) awaitAgreement(failed []*routing.Backend, next *routing.Backend) bool {
	for deadline := time.Now().Add(agreementTimeout); ; time.Sleep(agreementPoll) {
		counts := c.registry.GetUnreachableCounts()
		if counts == nil || !slices.ContainsFunc(failed, func(b *routing.Backend) bool { return countFailures(b, counts) <= countFailures(next, counts) }) {
			return true
		}
		if !c.registry.Up(next) || c.ctx.Err() != nil || time.Now().After(deadline) {
			return false
		}
	}
}

// countFailures returns how many proxies cannot connect to b. A failed check in Consul outranks any count.
func countFailures(b *routing.Backend, counts map[string]int) int {
	if b.Down {
		return math.MaxInt16
	}
	return counts[b.Name]
}
