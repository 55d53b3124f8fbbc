package proxy

import (
	"cmp"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/trace"
)

// SessionInfo describes a live session.
type SessionInfo struct {
	ID string
	// User is empty before login. Client is the client's address.
	User, Client string
	// Home is a backend, and Selected a canonical name.
	Home, Selected string
	// Backends are those that the session has a connection to.
	Backends          []string
	TLS               bool
	Started           time.Time
	BytesIn, BytesOut uint64
	// Protocol is "imap", "lmtp", "pop3", "sieve" or "submission".
	Protocol string
}

// Sessions returns the live sessions, the oldest first.
func (srv *Server) Sessions() []SessionInfo {
	sessions := srv.sessions.all()
	slices.SortFunc(sessions, func(a, b registered) int { return cmp.Compare(a.number, b.number) })
	infos := make([]SessionInfo, len(sessions))
	for i, s := range sessions {
		info := s.Info()
		infos[i] = SessionInfo{
			ID: srv.sessions.id(s.number), User: info.User, Client: info.Client, Home: info.Home, Selected: info.Selected,
			Backends: info.Backends, TLS: info.TLS, Started: s.started, BytesIn: info.BytesIn, BytesOut: info.BytesOut, Protocol: info.Protocol,
		}
	}
	return infos
}

// Traces returns who is being followed, for the project's own HTTP API.
func (srv *Server) Traces() *trace.Hub { return srv.cluster.Traces() }

// Kick ends a session, and reports whether there was one with that id.
func (srv *Server) Kick(id string) bool {
	s, ok := srv.sessions.find(id)
	if ok {
		admission.Evict(s, admission.ErrKicked)
	}
	return ok
}
