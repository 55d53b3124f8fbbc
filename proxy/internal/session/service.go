// Package session carries on one client's IMAP dialogue. It reads commands,
// pipelines them to a backend, relays the responses, and turns errors into
// replies. What each command does is up to the [Spec] that it is given.
//
// One goroutine at a time owns a [Session] and all its connections, so a relayed
// command crosses no channel, and allocates nothing. A session that is waiting has
// no goroutine at all: an event loop lends it one (see [netio.Parker]). Other goroutines may call only the methods
// that say so.
//
// Replies reach the client in the order of its commands. Commands for one
// backend are pipelined, and any other command waits for them. Messages stream,
// and are never held whole. A command that may have had an effect is never sent
// twice. No byte of a literal is ever taken for a command.
package session

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionlog"
)

// TraceLevel is the log level of commands and their results.
const TraceLevel = zapcore.DebugLevel - 1

// Options are what all the sessions of a [Service] share.
type Options struct {
	Cluster  *cluster.Cluster
	Commands Commands
	Logger   *zap.Logger
	Metrics  *metrics.Set
}

// A Service makes sessions. It is safe for concurrent use.
type Service struct {
	cluster             *cluster.Cluster
	commands            Commands
	log                 *zap.Logger
	metrics             *metrics.Set
	clientIn, clientOut prometheus.Counter
	watcher             *netio.Watcher
}

// NewService returns a Service, which must be closed.
func NewService(o Options) *Service {
	o.Commands.name()
	return &Service{
		cluster: o.Cluster, commands: o.Commands, log: o.Logger, metrics: o.Metrics, watcher: netio.NewWatcher(),
		clientIn: o.Metrics.ClientBytes.WithLabelValues("in"), clientOut: o.Metrics.ClientBytes.WithLabelValues("out"),
	}
}

// Close frees the service once all its sessions have ended.
func (v *Service) Close() { v.watcher.Close() }

// NewSession returns the session of a client that has been let in. [Session.Start] must follow.
func (v *Service) NewSession(arrival admission.Arrival) *Session {
	s := &Session{service: v, arrival: arrival}
	endpoints := admission.EndpointsOf(arrival.Conn)
	s.log = sessionlog.Logger{Base: v.log, Parker: &s.parker, Session: arrival.ID, Client: endpoints.Client.String()}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.account = account.New(s.ctx, v.cluster, &s.log, &s.command.request)
	s.client = netio.NewConn(arrival.Conn, s.limits().StallTimeout)
	s.client.Meter(v.clientIn, v.clientOut)
	s.parker.Watcher, s.parker.Resume = v.watcher, s.run

	a, client := s.account, s.client
	s.pipeline.pool = a.Connections
	s.transport = transport{client: client, account: a, arrival: &s.arrival, endpoints: endpoints}
	s.Input = Reader{client: client, account: a, commands: &v.commands, command: &s.command}
	s.Mailbox = Mailbox{client: client, account: a}
	s.Notifier = Notifier{client: client, account: a, mailbox: &s.Mailbox}
	s.idler = idler{account: a, mailbox: &s.Mailbox}
	s.relocator = relocator{client: client, account: a, mailbox: &s.Mailbox, idler: &s.idler, notifier: &s.Notifier}
	s.untagged = untaggedRouter{client: client, account: a, mailbox: &s.Mailbox, idler: &s.idler, pipeline: &s.pipeline, commands: &v.commands, command: &s.command}
	a.Connections.Unsolicited, a.Connections.Parker = s.untagged.route, &s.parker
	return s
}
