package demo

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/imapproxy/imapproxy/internal/app/demo/memory"
	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
)

// A failingListener is that of a backend which can crash.
type failingListener struct {
	net.Listener

	mu     sync.Mutex
	isDead bool
	conns  map[*trackedConn]bool
}

type trackedConn struct {
	net.Conn
	listener *failingListener
}

func (c *trackedConn) Close() error {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	delete(c.listener.conns, c)
	return c.Conn.Close()
}

func (l *failingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.isDead {
		conn.Close()
	} else if l.conns == nil {
		l.conns = map[*trackedConn]bool{}
	}
	tracked := &trackedConn{conn, l}
	if !l.isDead {
		l.conns[tracked] = true
	}
	return tracked, nil
}

// setDead closes every connection, now and until it is called with false.
func (l *failingListener) setDead(isDead bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.conns {
		c.Conn.Close()
	}
	l.isDead, l.conns = isDead, nil
}

// A failingPair is mail1, which has only Alice's mail, and its standby mail2. The proxy
// acknowledges mail as it always does, but the replicator copies within memory, and there is no Consul.
type failingPair struct {
	server   *proxy.Server
	cluster  routing.Cluster
	stores   map[string]*memory.Server
	listener *failingListener

	// mu guards isFailedOver, and is held during each copy.
	mu           sync.Mutex
	isFailedOver bool
}

func newFailingPair(server *proxy.Server, cluster routing.Cluster, stores map[string]*memory.Server, listener *failingListener) *failingPair {
	primary := cluster.Backends["mail1"]
	primary.Standby = "mail2"
	cluster.Backends["mail1"] = primary
	home := routing.Entry{Key: routing.KeyOf(namespace.Inbox(traveller)), Spec: cluster.Routes[0].Spec}
	cluster.Routes = append(cluster.Routes, home)
	cluster.Routes[0].Spec = &routing.Spec{Backends: []string{"mail2"}}

	p := &failingPair{server: server, cluster: cluster, stores: stores, listener: listener}
	stores["mail1"].CopyUser(traveller, stores["mail2"])
	server.Standbys().Attach(replica.Link{Send: p.replicate, UpdatePair: func(context.Context, *routing.Pair, func(*routing.PairState) error) (routing.PairState, error) {
		return routing.PairState{}, replica.ErrSuperseded // Only a failover makes replicate fail.
	}})
	p.publish(routing.RolePrimary)
	return p
}

// replicate is a [replica.Sender].
func (p *failingPair) replicate(_ context.Context, _ *routing.Replicator, request replica.Request) (replica.Reply, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case request.Kind == replica.KindStatus:
		return replica.Reply{Status: new(replica.Status)}, nil
	case p.isFailedOver:
		return replica.Reply{Error: replica.ErrSuperseded.Error()}, nil
	}
	p.stores["mail1"].CopyUser(traveller, p.stores["mail2"])
	return replica.Reply{}, nil
}

func (p *failingPair) publish(role routing.Role, holds ...routing.Hold) {
	p.mu.Lock()
	p.isFailedOver = role != routing.RolePrimary
	p.mu.Unlock()
	state := routing.PairState{Failover: routing.Failover{Standby: "mail2"}, Sync: routing.Sync{Standby: "mail2"}, Replicator: new(routing.Replicator)}
	for bucket := range routing.Buckets {
		state.Failover.Roles[bucket], state.Sync.States[bucket] = role, routing.InSync
	}
	p.cluster.Pairs, p.cluster.Holds = map[string]routing.PairState{"mail1": state}, holds
	p.server.SetTable(routing.New(&p.cluster))
}

// run kills the primary, fails over, and fails back, until ctx ends.
func (p *failingPair) run(ctx context.Context, options Options) error {
	for sleep(ctx, options.FailEvery/2) {
		p.listener.setDead(true)
		p.publish(routing.RoleStandby)
		fmt.Fprintln(options.Out, "mail1 has died. Its standby mail2 serves Alice, with all her mail and the same UIDs.")
		if !sleep(ctx, options.FailEvery/2) {
			break
		}
		p.listener.setDead(false)
		for !p.failBack(ctx) {
			if !sleep(ctx, time.Second) {
				return nil
			}
		}
		if _, err := fmt.Fprintln(options.Out, "mail1 is back, has caught up, and serves Alice again. Her clients are still connected."); err != nil {
			return err
		}
	}
	return nil
}

// failBack reports false if the proxy still takes the primary for dead, or if a command is under way for too long.
func (p *failingPair) failBack(ctx context.Context) bool {
	if slices.ContainsFunc(p.server.Backends(), func(b proxy.BackendStatus) bool { return b.Name == "mail1" && !b.Up }) {
		return false
	}
	p.publish(routing.RoleStandby, routing.Hold{ID: "demo", Root: namespace.Inbox(traveller)})
	settling, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	if p.server.Settle(settling) != nil {
		p.publish(routing.RoleStandby)
		return false
	}
	p.stores["mail2"].CopyUser(traveller, p.stores["mail1"])
	p.publish(routing.RolePrimary)
	return true
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
