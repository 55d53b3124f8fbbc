package connpool

import (
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// Add makes c one of the pool's connections.
func (p *Pool) Add(c *Connection) {
	if p.Unsolicited != nil {
		c.Unclaimed = func(head wire.Head) error { return p.Unsolicited(c, head) }
	}
	if p.traced {
		p.tap(c)
	}
	p.publish(func() { p.connections = append(p.connections, c) })
	if len(p.connections) > 1 {
		p.env.Cluster.AddSideConnections(1)
	}
	if p.env.Context.Err() != nil {
		c.Abort() // The pool was aborted before it knew of this connection.
	}
}

// drop closes one of the pool's connections, and reports a backend that was lost.
func (p *Pool) drop(c *Connection) {
	if err := c.Failure(); err != nil && !errors.Is(err, backend.ErrRetired) && p.env.Context.Err() == nil {
		p.env.Cluster.Metrics().BackendErrors.WithLabelValues(c.Name, "lost").Inc()
		p.env.Log.Warn("lost a backend", zap.String("backend", c.Name), zap.Error(err))
		if c.ReadTimeout > p.env.Limits().BackendTimeout {
			p.env.CountLimit(err, "slow_command_timeout")
		} else {
			p.env.CountLimit(err, "backend_timeout")
		}
	}
	if len(p.connections) > 1 {
		p.env.Cluster.AddSideConnections(-1)
	}
	p.publish(func() {
		p.connections = slices.DeleteFunc(p.connections, func(other *Connection) bool { return other == c })
	})
	c.Close()
}

// CloseFailed closes the connections that have failed and owe no replies. It
// returns the failure of one of them, which is the selected one's if that has failed.
func (p *Pool) CloseFailed() (failure error, selected bool) { //nolint:revive // The failure is a finding, not this method's error.
	failure, p.unreported = p.unreported, nil

	for i := len(p.connections) - 1; i >= 0; i-- {
		if c := p.connections[i]; c.Failure() != nil && c != p.Pipelined {
			if !selected {
				failure, selected = c.Failure(), c == p.Selected.Connection
			}
			p.drop(c)
		}
	}
	return failure, selected
}

// isNeeded reports whether a connection cannot simply be closed and opened again later.
func (p *Pool) isNeeded(c *Connection) bool {
	return c == p.Selected.Connection || c == p.Pipelined || c.Events != nil || !c.secondary && c.backend.Name == p.env.Home
}

// CloseSurplus closes secondary connections, and the least recently used ones beyond the limit.
func (p *Pool) CloseSurplus() {
	for len(p.connections) > 1 {
		var oldest *Connection
		for _, c := range p.connections {
			if !p.isNeeded(c) && (oldest == nil || c.secondary || !oldest.secondary && c.used.Before(oldest.used)) {
				oldest = c
			}
		}
		if oldest == nil || !oldest.secondary && !p.HasSurplus() {
			return
		}
		if !oldest.secondary {
			p.env.Hit("backends_per_session")
		}
		p.drop(oldest)
	}
}

// HasSurplus reports whether the pool has more connections than it may keep.
func (p *Pool) HasSurplus() bool {
	count := 0
	for _, c := range p.connections {
		if c.Events == nil {
			count++
		}
	}
	return count > p.env.Limits().BackendsPerSession
}

// CloseIdle closes the connections that have gone unused for too long. It
// returns the time until it next has something to do.
func (p *Pool) CloseIdle(now time.Time) time.Duration {
	next := p.env.Limits().Autologout
	for i := len(p.connections) - 1; i >= 0; i-- {
		c := p.connections[i]
		switch left := p.env.Limits().SideIdleTimeout - now.Sub(c.used); {
		case p.isNeeded(c):
		case left > 0:
			next = min(next, left)
		default:
			p.env.Hit("side_idle_timeout")
			p.drop(c)
		}
	}
	return next
}

// ReleaseBuffers gives back the connections' buffers, before a long wait.
func (p *Pool) ReleaseBuffers() {
	for _, c := range p.connections {
		c.Release()
	}
}

// Close logs out of every backend.
func (p *Pool) Close() {
	for len(p.connections) > 0 {
		p.drop(p.connections[0])
	}
}

// Abort cuts every connection. Any goroutine may call it, once it has ended the
// account's context.
func (p *Pool) Abort() {
	p.publish(func() {
		for _, c := range p.connections {
			c.Abort()
		}
	})
}

// Release closes a connection, which may be nil, unless it is the selected mailbox's.
func (p *Pool) Release(c *Connection) {
	if c != nil && c != p.Selected.Connection && slices.Contains(p.connections, c) {
		p.drop(c)
	}
}
