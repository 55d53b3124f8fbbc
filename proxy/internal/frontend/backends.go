package frontend

import (
	"slices"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/routing"
)

// Cluster returns what the proxy knows of the backends.
func (s *Session) Cluster() *cluster.Cluster { return s.service.host.Cluster }

// Dial connects to a backend. The connection lasts until [Session.Close], or the session's end.
func (s *Session) Dial(b *routing.Backend) (*backend.Stream, error) {
	origin := new(s.describeClient()).Origin()
	origin.ClientName = s.ClientName
	stream, err := s.service.endpoints.Dial(s.ctx, b, &s.Cluster().Config().Backend, origin)
	if err != nil {
		s.Account.Env().CountLimit(err, "connect_timeout")
		return nil, err
	}
	s.publish(func() { s.streams = append(s.streams, stream) })
	if s.ctx.Err() != nil {
		stream.Abort() // The session was aborted before it knew of this connection.
	}
	return stream, nil
}

// Close hangs up on a backend, and reports one that was lost.
func (s *Session) Close(stream *backend.Stream) {
	if err := stream.Failure(); err != nil && !stream.WasIdle() && s.ctx.Err() == nil {
		s.Metrics().BackendErrors.WithLabelValues(stream.Name, "lost").Inc()
		s.Log(zap.WarnLevel, "lost a backend", zap.String("backend", stream.Name), zap.Error(err))
		s.Account.Env().CountLimit(err, "backend_timeout")
	}
	s.publish(func() {
		s.streams = slices.DeleteFunc(s.streams, func(other *backend.Stream) bool { return other == stream })
	})
	stream.Close()
}
