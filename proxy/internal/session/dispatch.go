package session

import (
	"bytes"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/hold"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// serveLine serves the command whose first line is arriving.
func (s *Session) serveLine() error {
	s.quietSince = time.Time{}
	if s.idler.active != nil {
		return s.endIdle()
	}
	s.account.LoadConfig()
	err := s.Input.readCommand()
	if err == nil {
		err = s.begin()
	}
	if err == nil {
		s.traceCommand()
		err = s.dispatch()
	}
	if err = s.answer(err); err != nil {
		return err
	}
	s.account.Connections.CloseSurplus()
	return s.Input.skipUnread()
}

// begin fixes the table for a command. Commands in one pipeline share a table.
func (s *Session) begin() error {
	if s.pipeline.busy() {
		if s.account.IsCurrent() {
			return s.keepAlive()
		}
		if err := s.Drain(); err != nil {
			return err
		}
	}
	if err := s.relocator.beginCommand(false); err != nil {
		return err
	}
	if spec := s.command.spec; s.account.NeedsTombstoneCheck() {
		if err := s.account.CheckTombstones(spec.Numbered || spec.KeepsNumbers); err != nil {
			return err
		}
	}
	if s.Mailbox.withholding.Load() {
		s.Mailbox.releaseWithheld()
	}
	return s.keepAlive()
}

// dispatch runs the current command. It runs it again after a move that it had
// to wait for, after a referral to another backend, and after draining the pipeline for it.
func (s *Session) dispatch() error {
	if err := s.applyExtensions(); err != nil {
		return err
	}
	if s.command.spec.Streams || !s.isLoggedIn() {
		s.parker.Detach()
	}
	for c := &s.command; ; {
		c.Rewind()
		s.recordChange()
		err := c.spec.Run(s, c)
		if err == nil {
			return nil
		}
		if errors.Is(err, connpool.ErrPipelineBusy) && !c.streamed {
			if err := s.Drain(); err != nil {
				return err
			}
			continue
		}
		held, isHeld := errors.AsType[*hold.HeldError](err)
		switch {
		case !isHeld && !errors.Is(err, locator.ErrRedirected):
			return err
		case c.streamed:
			return cluster.ErrUnavailable // The client's next try will go to the right place.
		case isHeld:
			if err := s.awaitMove(held.Name); err != nil {
				return err
			}
		}
	}
}

// applyExtensions does the work that enabled extensions require before any command.
func (s *Session) applyExtensions() error {
	if s.has(capability.UTF8) {
		if err := s.command.checkUTF8(); err != nil {
			return err
		}
	}
	if pool := s.account.Connections; pool.SelectedLacksExtensions() {
		if err := s.Drain(); err != nil {
			return err
		}
		if err := pool.EnableOnSelected(); err != nil {
			return err
		}
	}
	return s.numberNewMessages()
}

// awaitMove waits until no move holds a mailbox, and begins the command again.
func (s *Session) awaitMove(name namespace.Name) error {
	if err := s.Drain(); err != nil {
		return err
	}
	s.account.Finish() // Before a flush that may block, since the move waits for this.
	_ = s.client.Flush()
	if err := s.account.AwaitRelease(name, s.account.Limits().HoldTimeout); err != nil {
		return err
	}
	err := s.begin()
	bye, ended := errors.AsType[*wire.ByeError](err)
	if ended && bye.Status == account.ErrMoved.Status && !s.command.request.OnSelected && !s.client.Torn() {
		// The session must end, but this command can be answered first, from wherever its mailbox is now.
		s.Stop(bye)
		return nil
	}
	return err
}

// maxTraced bounds the bytes of a command's arguments that are traced.
const maxTraced = 1000

func (s *Session) traceCommand() {
	if !s.service.log.Core().Enabled(TraceLevel) {
		return
	}
	// These are copies: a logger may keep its fields, and the next command may be a password.
	c := &s.command
	fields := []zap.Field{zap.String("tag", string(c.tag)), zap.String("command", c.spec.name)}
	if !c.spec.Secret && s.isLoggedIn() {
		args, _, _, _ := wire.CutLiteral(bytes.TrimSpace(c.text[c.argsAt:]))
		fields = append(fields, zap.String("arguments", string(args[:min(len(args), maxTraced)])))
	}
	s.log.Write(TraceLevel, "command", fields...)
}

// keepAliveAfter is well within a backend's autologout (RFC 3501 5.4).
const keepAliveAfter = 10 * time.Minute

// keepAlive keeps the selected backend from logging out a client that is busy
// on other backends.
func (s *Session) keepAlive() error {
	c := s.selected()
	// Expunges may not be reported during some commands of the selected state.
	if c == nil || s.command.spec.States == Selected || s.command.request.Began.Sub(c.LastUsed()) < keepAliveAfter || s.Mailbox.isHeld() {
		return nil
	}
	if err := s.Drain(); err != nil {
		return err
	}
	s.account.Connections.Use(c)
	_, err := c.Do([]byte("NOOP"))
	return err
}
