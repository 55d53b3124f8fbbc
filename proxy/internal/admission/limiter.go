// Package admission decides who may connect, and how often they may guess a
// password. It knows no mail protocol, so every listener shares one [Limiter].
//
// Each connection that is let in holds one [Permit] until it ends. A Permit
// belongs to the goroutine that serves its connection. The Limiter is safe for
// concurrent use, and what it stores of clients that have left is bounded.
package admission

import (
	"math"
	"net/netip"
	"sync"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/config/limits"
)

// A Limiter counts connections: in all, by address and by user.
type Limiter struct {
	// Log gets the refusals. It may be replaced before the first connection.
	Log *zap.Logger

	logSampler limits.LogSampler
	hits       limits.Hits
	throttle   throttle

	mu        sync.Mutex
	total     int
	byNetwork map[netip.Prefix]int
	byUser    map[string]int
}

// NewLimiter returns a Limiter that counts the limits it enforces in hits.
func NewLimiter(hits limits.Hits) *Limiter {
	return &Limiter{Log: zap.NewNop(), hits: hits, byNetwork: map[netip.Prefix]int{}, byUser: map[string]int{}}
}

// recordRefusal counts and logs that limit was reached.
func (g *Limiter) recordRefusal(limit string, fields ...zap.Field) {
	g.hits.Count(limit)
	if g.logSampler.Allow(limit) {
		g.Log.Warn(limits.LogMessage, append(fields, zap.String("limit", limit))...)
	}
}

// A Permit records what one connection has been counted under.
type Permit struct {
	limiter      *Limiter
	network      netip.Prefix
	user         string
	failedLogins int
}

// fewestKept is enough descriptors for the process's listeners, files and health checks.
const fewestKept = 32

// Enter counts a new connection, or reports false if there is no capacity for it.
// sideConnections is how many backend connections are open beyond each client's first.
func (g *Limiter) Enter(l *limits.Limits, sideConnections int64) (Permit, bool) {
	// A fifth of the descriptors is kept for backend connections that sessions
	// have yet to open, so that new clients cannot starve old ones.
	all := int64(min(descriptorLimit(), math.MaxInt32))
	free := all - max(all/5, fewestKept) - sideConnections
	limit := ""
	g.mu.Lock()
	switch {
	case g.total >= l.Connections:
		limit = "connections"
	case int64(g.total) >= free/2: // One for the client, and one for its home.
		limit = "file_descriptors"
	default:
		g.total++
	}
	g.mu.Unlock()
	if limit != "" {
		g.recordRefusal(limit)
		return Permit{}, false
	}
	return Permit{limiter: g}, true
}

// NewRecorder returns a function that counts and logs a limit which client has reached. Any goroutine may call that.
func (t *Permit) NewRecorder(client netip.AddrPort) func(limit string) {
	g := t.limiter
	return func(limit string) { g.recordRefusal(limit, zap.Stringer("client", client)) }
}

// From counts the connection under the client's address, in place of any earlier one.
// It reports false if that address has too many.
func (t *Permit) From(addr netip.Addr, l *limits.Limits) bool {
	bits := l.IPv6Prefix
	if addr.Is4() {
		bits = 32
	}
	network, err := addr.Prefix(bits)
	if err != nil || !network.IsValid() {
		return true // A Unix socket has no address.
	}
	if network == t.network {
		return true
	}
	if !increment(&t.limiter.mu, t.limiter.byNetwork, network, l.ConnectionsPerAddress) {
		t.limiter.recordRefusal("connections_per_address", zap.Stringer("network", network))
		return false
	}
	t.limiter.mu.Lock()
	defer t.limiter.mu.Unlock()
	decrement(t.limiter.byNetwork, t.network)
	t.network = network
	return true
}

// As counts the connection under the user who has logged in, or reports false
// if that user has too many.
func (t *Permit) As(user string, l *limits.Limits) bool {
	if !increment(&t.limiter.mu, t.limiter.byUser, user, l.ConnectionsPerUser) {
		t.limiter.recordRefusal("connections_per_user", zap.String("user", user), zap.Stringer("network", t.network))
		return false
	}
	t.user = user
	return true
}

// Release frees the permit. It must be called exactly once.
func (t *Permit) Release() {
	g := t.limiter
	g.mu.Lock()
	defer g.mu.Unlock()
	g.total--
	decrement(g.byNetwork, t.network)
	decrement(g.byUser, t.user)
}

func increment[K comparable](mu *sync.Mutex, counts map[K]int, key K, limit int) bool {
	mu.Lock()
	defer mu.Unlock()
	if counts[key] >= limit {
		return false
	}
	counts[key]++
	return true
}

func decrement[K comparable](counts map[K]int, key K) {
	if counts[key]--; counts[key] <= 0 {
		delete(counts, key)
	}
}
