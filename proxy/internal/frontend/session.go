package frontend

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionlog"
)

// A Session is one client's connection.
type Session struct {
	Client  *netio.Conn
	Account *account.Account
	// Home is the connection to the user's home backend. It is nil before login.
	Home *backend.Stream
	// ClientName is the argument of the client's EHLO or LHLO. It is empty before that.
	ClientName string

	service *Service
	arrival admission.Arrival
	log     sessionlog.Logger

	ctx         context.Context //nolint:containedctx // It ends when the session is aborted.
	cancel      context.CancelFunc
	parker      netio.Parker
	resumed     chan struct{}
	stopping    atomic.Pointer[wire.ByeError]
	loginTimer  *time.Timer
	badCommands int

	// mu lets other goroutines read the fields below. Only the owner writes them.
	mu      sync.Mutex
	ends    admission.Endpoints
	secure  bool
	streams []*backend.Stream
}

// NewSession returns the session of a client that has been let in. [Session.Start] must follow.
func (v *Service) NewSession(arrival admission.Arrival) *Session {
	s := &Session{
		Client: netio.NewConn(arrival.Conn, v.host.Cluster.Config().Limits.StallTimeout), service: v,
		arrival: arrival, ends: admission.EndpointsOf(arrival.Conn), resumed: make(chan struct{}, 1),
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.log = sessionlog.Logger{Base: v.host.Logger, Session: arrival.ID, Protocol: v.Name, Client: s.address()}
	s.Account = account.New(s.ctx, v.host.Cluster, &s.log, new(sessionenv.Request))
	s.Client.Meter(v.host.Metrics.ClientBytes.WithLabelValues("in"), v.host.Metrics.ClientBytes.WithLabelValues("out"))
	// These sessions are short, and keep their goroutines, so they have no use for an event loop.
	s.parker.Watcher, s.parker.Resume = new(netio.Watcher), func() { s.resumed <- struct{}{} }
	return s
}

// Log writes an entry, with the session's own fields added.
func (s *Session) Log(level zapcore.Level, message string, fields ...zap.Field) {
	s.log.Write(level, message, fields...)
}

func (s *Session) address() string {
	if s.isLocalSocket() {
		return "unix"
	}
	return s.ends.Client.String()
}

func (s *Session) isLocalSocket() bool { return s.arrival.Conn.LocalAddr().Network() == "unix" }

// Limits returns the limits that the current command sees.
func (s *Session) Limits() *limits.Limits { return s.Account.Limits() }

// Metrics returns the proxy's metrics.
func (s *Session) Metrics() *metrics.Set { return s.service.host.Metrics }

// WriteLine buffers a line for the client.
func (s *Session) WriteLine(line string) {
	s.Client.PutString(line)
	s.Client.PutString("\r\n")
}

// publish makes a change to the fields that other goroutines read.
func (s *Session) publish(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *Session) describeClient() sessionenv.Client {
	return sessionenv.Client{
		Endpoints: s.ends, ID: s.arrival.ID, TLS: s.Client.Secure(), ServerName: s.Client.ServerName(),
		NoMailboxAccess: s.service.NoMailboxAccess, Permit: &s.arrival.Permit,
	}
}
