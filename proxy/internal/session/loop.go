package session

import (
	"errors"
	"io"
	"os"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
)

// How long a session keeps its goroutine while it waits for just one side, unless it is in an event loop.
// After that it parks, and input from either side wakes it.
const (
	clientWait  = 100 * time.Millisecond
	backendWait = 20 * time.Millisecond
)

// maxStepsPerTurn bounds what a session does while the others of its event loop wait. A step reads once.
const maxStepsPerTurn = 8

// Start greets the client and serves it. It returns when the session first parks, or ends.
func (s *Session) Start() {
	admission.GrowStack(0)
	if err := s.recovering(s.greet); err != nil {
		s.end(err)
		return
	}
	s.run()
}

// run serves the session until it parks or ends.
func (s *Session) run() {
	if err := s.recovering(s.serve); err != nil {
		s.end(err)
	}
}

// serve returns nil once the session is parked, when it may already have a new owner.
func (s *Session) serve() error {
	for steps := 0; ; steps++ {
		if steps == maxStepsPerTurn {
			s.parker.Detach()
		}
		if err := s.betweenCommands(); err != nil {
			return err
		}
		progress, err := s.step()
		if err != nil {
			return err
		}
		if progress {
			continue
		}
		untilNext, err := s.applyDeadlines()
		if err != nil {
			return err
		}
		if untilNext > 0 && s.park(untilNext) {
			return nil
		}
	}
}

// betweenCommands returns whatever must end the session. Most reasons wait until
// every command has been answered.
func (s *Session) betweenCommands() error {
	if err := s.checkConnections(); err != nil || s.pipeline.busy() {
		return err
	}
	if len(s.pipeline.toReview) > 0 {
		if err := s.Drain(); err != nil {
			return err
		}
	}
	s.account.Finish()
	s.account.Connections.FollowTraces(s.client)
	if c := s.selected(); c != nil && c.Failure() != nil {
		return connpool.SelectedLost(c.Failure()) // A command may have had another error to report.
	}
	if reason := s.stopping.Load(); reason != nil {
		return reason
	}
	if s.clientDone {
		return wire.HangUp(io.EOF)
	}
	err := s.relocator.refresh()
	s.Mailbox.releaseWithheld()
	return err
}

// step does the next thing that can be done, waiting briefly for the side that
// is expected to speak. It reports false if nothing came.
func (s *Session) step() (progress bool, err error) {
	busy, c := s.pipeline.busy(), s.watched()
	switch {
	case s.client.Buffered() > 0 && (!busy || s.client.HasLine() && s.mayRead()):
		return true, s.serveLine()
	case c != nil && c.Ready():
		return s.pollBackend(c)
	case s.client.Buffered() == 0 && s.client.Ready() && s.mayRead():
		return s.pollClient(time.Millisecond)
	case busy:
		return s.pollBackend(c)
	case s.Notifier.hasPending():
		return true, s.sendNotifications()
	case s.idler.active != nil || s.Notifier.monitor != nil:
		return false, nil
	}
	return s.pollClient(clientWait)
}

// mayRead reports whether another command may join those under way.
func (s *Session) mayRead() bool {
	return !s.pipeline.busy() || !s.clientDone && s.pipeline.hasCapacity(s.limits()) &&
		s.stopping.Load() == nil && s.account.IsCurrent()
}

func (s *Session) pollClient(wait time.Duration) (bool, error) {
	input, err := s.client.PollBeforePark(&s.parker, wait)
	if errors.Is(err, io.EOF) {
		s.clientDone = true // It may still be reading.
		return true, nil
	}
	return input, clientError(s.account, err)
}

// watched returns the backend connection that may speak now.
func (s *Session) watched() *connpool.Connection {
	switch {
	case s.pipeline.busy():
		return s.account.Connections.Pipelined
	case s.selected() != nil:
		return s.selected()
	case s.isLoggedIn():
		return s.account.Connections.Connected(s.account.Home())
	}
	return nil
}

// applyDeadlines acts on the deadlines that have passed, and returns the time to the next.
func (s *Session) applyDeadlines() (time.Duration, error) {
	now := time.Now()
	since, limit := &s.quietSince, s.limits().Autologout
	if s.pipeline.busy() {
		since, limit = &s.pipeline.silentSince, s.account.Connections.Pipelined.ReadTimeout
	}
	if since.IsZero() {
		*since = now
	}
	left := limit - now.Sub(*since)
	switch {
	case left > 0 && s.Notifier.monitor != nil && !s.pipeline.busy():
		return min(left, s.account.Connections.CloseIdle(now), s.Notifier.monitor.Due.Sub(now)), nil
	case left > 0:
		return min(left, s.account.Connections.CloseIdle(now)), nil
	case s.pipeline.busy():
		return 0, s.failPending(s.account.Connections.Pipelined.Fail(os.ErrDeadlineExceeded))
	}
	s.account.Hit("autologout")
	return 0, admission.ErrAutologout
}

// park gives back the session's buffers, and reports whether the session
// now waits without a goroutine.
func (s *Session) park(longest time.Duration) bool {
	watched := make([]*netio.Conn, 0, 2)
	if s.mayRead() && s.client.Buffered() == 0 {
		watched = append(watched, s.client)
	}
	if c := s.watched(); c != nil {
		watched = append(watched, c.Conn.Conn)
	}
	if !s.pipeline.busy() {
		watched = s.Notifier.monitor.AppendWatched(watched)
	}
	if s.client.Flush() != nil {
		return false
	}
	s.account.Connections.ReleaseBuffers()
	s.pipeline.shrink()
	if s.selected() == nil {
		s.Mailbox.selection = selection{}
	}
	if s.idler.active == nil {
		s.command = Command{text: netio.KeepIfSmall(s.command.text)}
	}
	return s.parker.Park(longest, watched...)
}
