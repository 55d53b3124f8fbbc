package frontend

import (
	"errors"
	"fmt"
	"io"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/routing"
)

// Reasons for a session to end.
var (
	// ErrLoggedOut follows the answer to the client's own goodbye.
	ErrLoggedOut = wire.HangUp(errors.New("logged out"))
	// ErrLost is for a home backend that has failed.
	ErrLost = wire.Bye("UNAVAILABLE", "The connection to your server was lost")
)

// Start serves the session until it ends. A panic ends only this session.
func (s *Session) Start() {
	admission.GrowStack(0)
	open := s.Metrics().ProtocolSessions.WithLabelValues(s.service.Name)
	open.Inc()
	reason := admission.ErrInternal
	defer func() {
		if fault := recover(); fault != nil {
			s.Metrics().Panics.Inc()
			s.Log(zap.ErrorLevel, "panic in a session", zap.String("panic", fmt.Sprint(fault)), zap.StackSkip("stack", 1))
			s.Abort() // No connection is in a known state.
		}
		open.Dec()
		s.end(reason)
	}()
	err := s.admit()
	if err == nil {
		err = s.service.Serve(s)
	}
	if bye, ok := errors.AsType[*wire.ByeError](err); ok {
		reason = bye
	} else {
		reason = reason.Because(err)
	}
}

func (s *Session) end(reason *wire.ByeError) {
	if s.loginTimer != nil {
		s.loginTimer.Stop()
	}
	for len(s.streams) > 0 {
		s.Close(s.streams[0])
	}
	s.Account.Finish()
	level := zap.InfoLevel
	if reason.Status.Kind != "" {
		s.WriteLine(s.service.Goodbye(reason.Status))
		if reason != admission.ErrShutdown && reason != admission.ErrTooManyConnections {
			s.Client.Linger()
		}
	} else if reason == ErrLoggedOut || errors.Is(reason.Cause, io.EOF) {
		level = zap.DebugLevel
	}
	s.Client.Close()
	s.cancel()
	s.Log(level, "session ended", zap.NamedError("reason", reason))
	s.arrival.Release()
}

// Stop asks the session to end between commands. Any goroutine may call it.
func (s *Session) Stop(reason *wire.ByeError) {
	s.stopping.CompareAndSwap(nil, reason)
	s.parker.Wake()
}

// Abort cuts every connection of the session. Any goroutine may call it.
func (s *Session) Abort() {
	s.cancel()
	s.Client.Abort()
	s.publish(func() {
		for _, stream := range s.streams {
			stream.Abort()
		}
	})
	s.Stop(wire.HangUp(errors.New("cut off")))
}

// CheckLocation ends the session if a table has moved its user. Any goroutine may call it.
func (s *Session) CheckLocation(table *routing.Table) {
	if s.Account.HasMoved(table) {
		s.parker.Wake()
	}
}

// IsWorkingIn is [account.Account.IsWorkingIn]. Any goroutine may call it.
func (s *Session) IsWorkingIn(hold routing.Hold) bool { return s.Account.IsWorkingIn(hold) }

// Info describes the session. Any goroutine may call it.
func (s *Session) Info() account.Info {
	info := s.Account.Info()
	info.BytesIn, info.BytesOut = s.Client.Traffic()
	s.mu.Lock()
	defer s.mu.Unlock()
	info.Protocol, info.Client, info.TLS = s.service.Name, s.address(), s.secure
	for _, stream := range s.streams {
		info.Backends = append(info.Backends, stream.Name)
	}
	return info
}
