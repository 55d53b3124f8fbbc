// Package proxy serves IMAP clients from many backends, routing each mailbox by
// a [routing.Table]. LMTP, POP3, ManageSieve and submission follow the same table.
//
// A [Server] accepts clients, keeps the list of their sessions, and tells them
// of each new table. It speaks no protocol itself.
//
// A command sees one table from start to end. Messages stream and are never
// held whole. A command that may have had an effect is never sent twice.
package proxy

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/command"
	"github.com/imapproxy/imapproxy/proxy/internal/frontend"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// TraceLevel is the log level of commands and their results. Credentials,
// URLs and literals are left out.
const TraceLevel = session.TraceLevel

// Options configure a [Server]. Each has a default.
type Options struct {
	Logger  *zap.Logger
	Metrics *metrics.Set
	// Limits defaults to [limits.Default].
	Limits limits.Limits
	// Credentials are the master logins that backends name.
	Credentials map[string]Credential
	// BaseDir is what a backend's relative ca_file is relative to.
	BaseDir string
	// Version is told to clients that have logged in.
	Version string
	// Dialer connects to backends. It defaults to TCP.
	Dialer backend.Dialer
}

// A Credential is a login that may act for any user.
type Credential struct{ User, Password string }

func (o *Options) clusterConfig() *cluster.Config {
	masters := auth.Masters{}
	for name, credential := range o.Credentials {
		masters[name] = auth.Master(credential)
	}
	config := cluster.NewConfig(cmp.Or(o.Limits, limits.Default()), masters, o.BaseDir)
	config.Backend.Dialer = o.Dialer
	return config
}

// A Server is a proxy. Its methods are safe for concurrent use.
type Server struct {
	log      *zap.Logger
	metrics  *metrics.Set
	cluster  *cluster.Cluster
	limiter  *admission.Limiter
	imap     *session.Service
	sessions *registry
	// frontEnds serve the protocols beside IMAP.
	frontEnds map[string]*frontend.Service

	healthChanges chan struct{}
	stopChecks    context.CancelFunc
	checksDone    chan struct{}
	reschedule    chan struct{}
	release       sync.Once
}

// New returns a Server, which needs a table before anyone can log in, and must
// be shut down.
func New(options Options) *Server {
	srv := &Server{log: options.Logger, metrics: options.Metrics, checksDone: make(chan struct{}), reschedule: make(chan struct{}, 1)}
	if srv.log == nil {
		srv.log = zap.NewNop()
	}
	if srv.metrics == nil {
		srv.metrics = metrics.New(prometheus.NewRegistry())
	}
	srv.healthChanges = make(chan struct{}, 1)
	srv.cluster = cluster.New(options.clusterConfig(), srv.metrics, srv.healthChanged)
	srv.log = srv.cluster.Traces().Tee(srv.log)
	srv.limiter = admission.NewLimiter(limits.HitsIn(srv.metrics))
	srv.limiter.Log, srv.cluster.Registry().Log = srv.log, srv.log
	srv.sessions = newRegistry(srv.metrics.Sessions)
	srv.imap = session.NewService(session.Options{Cluster: srv.cluster, Commands: command.Table(options.Version), Logger: srv.log, Metrics: srv.metrics})
	srv.frontEnds = srv.newFrontEnds()
	ctx, cancel := context.WithCancel(context.Background())
	srv.stopChecks = cancel
	go srv.checkHealth(ctx)
	return srv
}

// Reconfigure applies the limits, credentials, base directory and dialer of options to
// every later command.
func (srv *Server) Reconfigure(options Options) {
	srv.cluster.SetConfig(options.clusterConfig())
	select {
	case srv.reschedule <- struct{}{}:
	default:
	}
}

// Drain waits until every session has ended by itself.
func (srv *Server) Drain(ctx context.Context) error { return srv.sessions.awaitEmpty(ctx) }

// Shutdown ends each session with BYE once its commands are answered, and cuts
// off those that are left when ctx ends. Closing listeners is up to the caller.
func (srv *Server) Shutdown(ctx context.Context) error {
	srv.sessions.close()
	for _, s := range srv.sessions.all() {
		s.Stop(admission.ErrShutdown)
	}
	err := srv.Drain(ctx)
	if err != nil {
		for _, s := range srv.sessions.all() {
			s.Abort()
		}
		err = errors.Join(err, srv.Drain(context.WithoutCancel(ctx)))
	}
	srv.release.Do(func() {
		srv.stopChecks()
		<-srv.checksDone
		srv.imap.Close()
		for _, service := range srv.frontEnds {
			service.Close()
		}
		srv.cluster.Close()
	})
	return err
}
