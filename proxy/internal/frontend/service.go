// Package frontend holds what the LMTP, POP3, ManageSieve and submission front ends share:
// letting a client in, logging it in, waiting for it, and ending its session.
//
// One goroutine owns a [Session] and all its connections. Others may only stop,
// abort or wake it, and read what it shows under its mutex. A session is stopped
// only between commands.
//
// An error that is a command's answer is a [wire.Status], and one that ends the
// session is a [wire.ByeError]. Each protocol encodes them in its own way.
package frontend

import (
	"context"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
)

// A Protocol is one front end.
type Protocol struct {
	*backend.Protocol
	// Serve greets a client and answers its commands. It returns why the session ends.
	Serve func(*Session) error
	// Goodbye returns the line that tells a client why its session ends.
	Goodbye func(wire.Status) string
	// ResolveLogin, if set, is for login names that hold more than a user's name. It returns
	// the credentials of that user, and the Opener of their session, or nil for the usual one.
	ResolveLogin func(*Session, backend.Login) (backend.Login, Opener)
}

// A Host is what a proxy lends to its front ends.
type Host struct {
	Cluster *cluster.Cluster
	Logger  *zap.Logger
	Metrics *metrics.Set
}

// A Service is one front end of one proxy. It is safe for concurrent use.
type Service struct {
	Protocol
	host      Host
	endpoints *backend.Endpoints
	checked   chan struct{} // closed once every backend has been tried

	// These are set by the first call of Open or Close.
	opening sync.Once
	opened  time.Time
	stop    func()
}

// NewService returns a Service that does nothing until it is opened. It must be closed.
func NewService(p Protocol, host Host) *Service {
	log := host.Logger.With(zap.String("protocol", p.Name))
	changed := func(name string, failure error) {
		if failure != nil {
			log.Warn("backend is down", zap.String("backend", name), zap.Error(failure))
		} else {
			log.Info("backend is up", zap.String("backend", name))
		}
	}
	return &Service{Protocol: p, host: host, endpoints: backend.NewEndpoints(p.Protocol, host.Metrics, changed), checked: make(chan struct{})}
}

// Open readies the service for a listener. So a proxy checks the health of only
// those addresses that it has a use for.
func (v *Service) Open() {
	v.opening.Do(func() {
		v.opened = time.Now()
		v.host.Metrics.ProtocolSessions.WithLabelValues(v.Name)
		ctx, cancel := context.WithCancel(context.Background())
		var checks sync.WaitGroup
		checks.Go(func() { v.checkHealth(ctx) })
		v.stop = func() {
			cancel()
			checks.Wait()
		}
	})
}

// Close frees the service once all its sessions have ended.
func (v *Service) Close() {
	v.opening.Do(func() { v.stop = func() {} })
	v.stop()
}

// checkHealth tries the backends at once, and then at intervals.
func (v *Service) checkHealth(ctx context.Context) {
	c := v.host.Cluster
	if !c.Tables().AwaitFirst(ctx) {
		return
	}
	v.endpoints.Check(ctx, c.Table(), &c.Config().Backend)
	close(v.checked)
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(c.Config().Limits.HealthInterval):
			v.endpoints.Check(ctx, c.Table(), &c.Config().Backend)
		}
	}
}
