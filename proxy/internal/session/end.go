package session

import (
	"errors"
	"fmt"
	"io"
	"os"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
)

// ErrLoggedOut is returned by the handler of LOGOUT, once it has answered.
var ErrLoggedOut = wire.HangUp(errors.New("logged out"))

// Stop asks the session to end between commands. Any goroutine may call it.
func (s *Session) Stop(reason *wire.ByeError) {
	s.stopping.CompareAndSwap(nil, reason)
	s.parker.Wake()
}

// Abort cuts every connection of the session. Any goroutine may call it.
func (s *Session) Abort() {
	s.cancel()
	s.client.Abort()
	s.account.Connections.Abort()
	s.Stop(wire.HangUp(errors.New("cut off")))
}

// recovering turns a panic into the end of this one session.
func (s *Session) recovering(work func() error) (err error) {
	defer func() {
		if fault := recover(); fault != nil {
			s.service.metrics.Panics.Inc()
			s.log.Write(zap.ErrorLevel, "panic in a session", zap.String("panic", fmt.Sprint(fault)), zap.StackSkip("stack", 1))
			s.Abort() // No connection is in a known state.
			err = admission.ErrInternal
		}
	}()
	return work()
}

// clientError turns a failure to read from or write to the client into the session's end.
func clientError(a *account.Account, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, netio.ErrInflation):
		a.Hit("inflation")
		return wire.Bye("LIMIT", "Compressed input expands too much")
	case errors.Is(err, os.ErrDeadlineExceeded):
		a.Hit("stall_timeout")
		return wire.Bye("", "The connection has stalled")
	}
	return wire.HangUp(err)
}

// checkConnections closes the backend connections that have failed. It returns
// an error if the session cannot go on.
func (s *Session) checkConnections() error {
	if err := s.client.Err(); err != nil {
		return clientError(s.account, err)
	}
	failure, selected := s.account.Connections.CloseFailed()
	if failure == nil {
		return nil
	} else if selected || s.client.Torn() {
		return connpool.SelectedLost(failure)
	}
	if alert := connpool.LastAlert(failure); alert != "" {
		s.Notify(wire.Status{Kind: "OK", Code: "ALERT", Text: alert})
	}
	return nil
}

func (s *Session) end(err error) {
	s.parker.Detach()
	s.parker.Close()
	reason, ok := errors.AsType[*wire.ByeError](err)
	if !ok {
		reason = admission.ErrInternal.Because(err)
	}
	if s.loginTimer != nil {
		s.loginTimer.Stop()
	}
	sendBye := reason.Status.Kind != "" && !s.client.Torn()
	// A session that has panicked may do so again, and must still let go of everything.
	_ = s.recovering(func() error {
		if sendBye {
			s.Notify(reason.Status)
		}
		return s.client.Flush()
	})
	if s.client.Err() != nil {
		s.cancel() // A backend that was cut off for the client's sake is not reported as lost.
	}
	s.account.Connections.Close()
	_ = s.recovering(func() error {
		// Lingering would let rejected clients consume connections.
		if sendBye && reason != admission.ErrShutdown && reason != admission.ErrTooManyConnections {
			s.client.Linger()
		}
		s.client.Close()
		return nil
	})
	s.cancel()
	level := zap.InfoLevel
	if reason == ErrLoggedOut || errors.Is(reason.Cause, io.EOF) || !s.isLoggedIn() && !sendBye {
		level = zap.DebugLevel
	}
	s.log.Write(level, "session ended", zap.NamedError("reason", reason))
	s.account.Finish()
	s.arrival.Release()
}
