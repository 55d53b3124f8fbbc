package proxy

import (
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/frontend"
	"github.com/imapproxy/imapproxy/proxy/internal/lmtp"
	"github.com/imapproxy/imapproxy/proxy/internal/pop3"
	"github.com/imapproxy/imapproxy/proxy/internal/sieve"
	"github.com/imapproxy/imapproxy/proxy/internal/submission"
)

// newFrontEnds returns the services beside IMAP, by the names of their protocols.
func (srv *Server) newFrontEnds() map[string]*frontend.Service {
	services := map[string]*frontend.Service{}
	for _, p := range []frontend.Protocol{lmtp.FrontEnd(), pop3.FrontEnd(), sieve.FrontEnd(), submission.FrontEnd()} {
		services[p.Name] = frontend.NewService(p, frontend.Host{Cluster: srv.cluster, Logger: srv.log, Metrics: srv.metrics})
	}
	return services
}

// A service serves the clients of one protocol.
type service struct {
	newSession func(admission.Arrival) clientSession
	// goodbye returns the line that tells a client why its connection ends.
	goodbye func(wire.Status) string
}

// open returns the service for a listener's protocol.
func (srv *Server) open(protocol string) service {
	if other := srv.frontEnds[protocol]; other != nil {
		other.Open()
		return service{func(a admission.Arrival) clientSession { return other.NewSession(a) }, other.Goodbye}
	}
	return service{
		func(a admission.Arrival) clientSession { return srv.imap.NewSession(a) },
		func(why wire.Status) string { return string(why.Append([]byte("* "))) },
	}
}
