package consulkv

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/consul/api"
)

// leaseTTL is the least that Consul allows as it is installed. It ends a session
// that has not been renewed for between one and two times its TTL.
const leaseTTL = 10 * time.Second

// ttlRange finds session_ttl_min in the error for a TTL below it.
var ttlRange = regexp.MustCompile(`Invalid Session TTL .* must be between \[(\w[\w.]*)=`)

// ErrLeaseExpired reports a lease that Consul has ended, or that could not be renewed for so long that it must be assumed to have.
var ErrLeaseExpired = errors.New("the lease in Consul has expired")

// A Lease is a Consul session that is renewed until it is ended. The keys that
// it has locked are deleted when it ends or expires.
type Lease struct {
	client *Client
	ID     string
	TTL    time.Duration
	// Expired is closed in the cases of [ErrLeaseExpired].
	Expired chan struct{}
	stop    context.CancelFunc
	tasks   sync.WaitGroup
	latest  atomic.Pointer[renewal]
}

// A renewal is a request that Consul has granted.
type renewal struct {
	// sent is when the request was sent, which is no later than the start of the TTL.
	sent time.Time
	// superseded is closed by the next renewal.
	superseded chan struct{}
}

// age also consults the wall clock, since the monotonic clock stops while a host is suspended.
func (r *renewal) age() time.Duration { return max(time.Since(r.sent), time.Since(r.sent.Round(0))) }

func (l *Lease) recordRenewal(sent time.Time) {
	if previous := l.latest.Swap(&renewal{sent, make(chan struct{})}); previous != nil {
		close(previous.superseded)
	}
}

// validity is how long after a renewal the lease may be relied on. The rest of the TTL covers clock drift and writes in flight.
func (l *Lease) validity() time.Duration { return l.TTL - l.TTL/5 }

// Deadline returns the local time until which the lease may be relied on, unless it is renewed.
func (l *Lease) Deadline() time.Time { return l.latest.Load().sent.Add(l.validity()) }

// AwaitValid returns nil only before the deadline, when Consul cannot have let the lease expire.
// Past the deadline it waits for a renewal, so that an election only pauses the caller.
func (l *Lease) AwaitValid(ctx context.Context) error {
	for {
		latest := l.latest.Load()
		select {
		case <-l.Expired:
			return ErrLeaseExpired
		default:
		}
		if latest.age() < l.validity() {
			return nil
		}
		select {
		case <-latest.superseded:
		case <-l.Expired:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// NewLease starts a lease, which the caller must end. purpose names it to operators.
func (c *Client) NewLease(ctx context.Context, purpose string) (*Lease, error) {
	l := &Lease{client: c, TTL: leaseTTL, Expired: make(chan struct{})}
	err := l.create(ctx, purpose, "")
	if err != nil {
		if least := ttlRange.FindStringSubmatch(err.Error()); least != nil {
			if l.TTL, err = time.ParseDuration(least[1]); err != nil {
				return nil, fmt.Errorf("cannot read the servers' session_ttl_min: %w", err)
			}
			err = l.create(ctx, purpose, "")
		}
	}
	// A session belongs to a node, by default the agent's own. Another datacenter does not know that one.
	if err != nil && mentions(err, "Missing node registration") {
		var node string
		if node, err = c.serverNode(ctx); err == nil {
			err = l.create(ctx, purpose, node)
		}
	}
	if err != nil {
		return nil, err
	}
	ctx, l.stop = context.WithCancel(context.WithoutCancel(ctx))
	l.tasks.Go(func() { l.renew(ctx) })
	return l, nil
}

func (l *Lease) create(ctx context.Context, purpose, node string) error {
	return l.client.Request(ctx, func(ctx context.Context) (err error) {
		l.recordRenewal(time.Now())
		l.ID, err = l.client.Agent.CreateSession(ctx, &api.SessionEntry{
			Name: "imapproxy " + purpose, Node: node, TTL: l.TTL.String(), Behavior: api.SessionBehaviorDelete,
			LockDelay: time.Millisecond, // Zero would mean 15 s. Every write checks the session instead.
		})
		return err
	})
}

// serverNode returns the name of a healthy server in the store's datacenter.
func (c *Client) serverNode(ctx context.Context) (node string, err error) {
	err = c.Request(ctx, func(ctx context.Context) error {
		servers, _, err := c.Agent.ListInstances(ctx, "consul", true, 0)
		if err == nil && len(servers) == 0 {
			err = errors.New(`a lock in another datacenter needs one of its servers: let the ACL token read the service "consul" and its nodes`)
		} else if err == nil {
			node = servers[0].Node.Node
		}
		return err
	})
	return node, err
}

func (l *Lease) renew(ctx context.Context) {
	const interval = leaseTTL / 4
	for Sleep(ctx, interval); ctx.Err() == nil; Sleep(ctx, interval) {
		timed, cancel := context.WithTimeout(ctx, interval)
		sent := time.Now()
		alive, err := l.client.Agent.RenewSession(timed, l.ID)
		cancel()
		switch {
		case err == nil && alive:
			l.recordRenewal(sent)
		case err == nil || sent.Sub(l.latest.Load().sent) > max(electionTimeout, 2*l.TTL):
			close(l.Expired)
			return
		}
	}
}

// End destroys the session, even if ctx has ended. If Consul cannot be told,
// the session expires by itself.
func (l *Lease) End(ctx context.Context) {
	l.stop()
	l.tasks.Wait()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), LeaveTimeout)
	defer cancel()
	_ = l.client.Revoke(ctx, l.ID)
}

// Revoke ends a lease whose process is known to be dead,
// without waiting for it to expire. One that is already over is no error.
func (c *Client) Revoke(ctx context.Context, id string) error {
	return c.Request(ctx, func(ctx context.Context) error { return c.Agent.DestroySession(ctx, id) })
}

// Lock is the operation that writes a key and locks it.
func (l *Lease) Lock(key string, value []byte) api.KVTxnOp {
	return api.KVTxnOp{Verb: api.KVLock, Key: key, Value: value, Session: l.ID}
}

// Holds is the condition that the lease still has key locked.
func (l *Lease) Holds(key string) api.KVTxnOp {
	return api.KVTxnOp{Verb: api.KVCheckSession, Key: key, Session: l.ID}
}
