package frontend

import (
	"errors"
	"os"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/hold"
)

// clientWait is how long a session waits for its client alone. After that it gives up
// its buffers, and also notices its backend, a new table and a request to stop.
const clientWait = 100 * time.Millisecond

// AwaitCommand waits until the client sends something, or the session must end.
// The client may be silent for as long as timeout, which limit names.
func (s *Session) AwaitCommand(timeout time.Duration, limit string) error {
	s.Account.Finish()
	for deadline := time.Now().Add(timeout); ; {
		input, err := s.Client.Poll(clientWait)
		if reason := s.stopping.Load(); reason != nil {
			return reason
		} else if err != nil {
			return s.ClientError(err, "")
		}
		s.Account.LoadConfig()
		if err := s.Account.Refresh(); err != nil || input {
			return err
		}
		left := time.Until(deadline)
		if left <= 0 {
			s.Account.Hit(limit)
			return admission.ErrAutologout
		}
		if err := s.park(left); err != nil {
			return err
		}
	}
}

func (s *Session) park(d time.Duration) error {
	var home *netio.Conn
	if s.Home != nil {
		home = s.Home.Conn
	}
	if s.parker.Park(d, s.Client, home) {
		<-s.resumed
	}
	if home != nil && home.Ready() && !s.Home.IsQuiet() {
		return ErrLost.Because(s.Home.Failure())
	}
	return nil
}

// ClaimHome waits until no move holds a mailbox of the user's. A move then waits for
// the session, up to the next AwaitCommand.
func (s *Session) ClaimHome() error {
	for {
		if err := s.Account.Begin(); err != nil {
			return err
		}
		if s.Account.NeedsTombstoneCheck() {
			if err := s.Account.CheckTombstones(false); err != nil {
				return err
			}
		}
		err := s.Account.Mailboxes.ClaimTree(s.Account.User().Inbox())
		held, isHeld := errors.AsType[*hold.HeldError](err)
		if !isHeld {
			return err
		}
		s.Account.Finish()
		_ = s.Client.Flush()
		if err := s.Account.AwaitRelease(held.Name, s.Account.Limits().HoldTimeout); err != nil {
			return err
		}
	}
}

// ClientError turns a failure to read from or write to the client into the end
// of the session. limit names the limit on what was being read.
func (s *Session) ClientError(err error, limit string) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, netio.ErrTooLong):
		s.Account.Hit(limit)
		return wire.Bye("TOOBIG", "The command is too long")
	case errors.Is(err, os.ErrDeadlineExceeded):
		s.Account.Hit("stall_timeout")
		return wire.Bye("", "The connection has stalled")
	}
	return wire.HangUp(err)
}

// ReadLine reads a line of the client's, in a protocol without literals.
func (s *Session) ReadLine() (string, error) {
	line, err := s.Client.ReadLine(nil, s.Limits().LoginLine)
	return string(line), s.ClientError(err, "login_line")
}

// CountCommand counts malformed commands in a row, and stops the session after too many.
func (s *Session) CountCommand(wellFormed bool) {
	if s.badCommands++; wellFormed {
		s.badCommands = 0
	} else if s.badCommands == s.Limits().BadCommands {
		s.Account.Hit("bad_commands")
		s.Stop(wire.Bye("CLIENTBUG", "Too many invalid commands"))
	}
}

// Conclude parts a command's error into a refusal for the client, which is zero
// for none, and the end of the session.
func (s *Session) Conclude(err error) (refusal wire.Status, end error) {
	refusal, refused := err.(wire.Status) //nolint:errorlint // One that is wrapped is the cause of something else.
	if err != nil && !refused {
		return refusal, err
	}
	s.CountCommand(refusal.Kind != "BAD")
	return refusal, nil
}
