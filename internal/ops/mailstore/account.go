// Package mailstore is one user's mail on one IMAP server. It implements [mailsync.Store],
// and reads and writes what belongs to mailboxes beside their messages.
//
// Its methods take the names that clients know, and encode them as the server does.
// An account is for one goroutine.
package mailstore

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/master"
)

// An Account is a user's session on the source, or on the destination.
type Account struct {
	*master.Session // nil until Connect
	Site            *master.Site
	Login           backend.Login
	// Mounts has the server's own name of each subtree that clients know by another.
	Mounts map[namespace.Name]namespace.Name
	// Scope selects the mailboxes that are listed.
	Scope Scope
	// Listing is the result of the last call of List.
	Listing Listing

	latest atomic.Pointer[backend.Conn]
	// interrupted is set from an unexpected end of a session until Connect reports it.
	interrupted bool
	// stale is set if the session may go on treating a mailbox as deleted after it has been created again.
	stale bool
	// isFork is set in a session that must poll for what the first one appends.
	isFork bool

	// upcoming is the argument of [ReadAhead].
	upcoming []Reads
	// usedAt is when a method of [mailsync.Store] last returned.
	usedAt time.Time

	selection selection
	indexes   map[namespace.Name]cachedIndex
	// unlocked has the mailboxes in which the owner has every right, with the rights before.
	unlocked     map[namespace.Name]string
	reportsSkips *bool
}

var _ mailsync.Store = (*Account)(nil)

// As returns an account that acts for another user on the same server.
func (s *Account) As(user string) (*Account, error) {
	login, err := s.Site.Login(s.Site.LoginName(user))
	return &Account{Site: s.Site, Login: login, Mounts: s.Mounts, Scope: s.Scope}, err
}

// Backend implements [mailsync.Store].
func (s *Account) Backend() string { return s.Site.Backend.Name }

// Fork implements [mailsync.Store].
func (s *Account) Fork(ctx context.Context) (mailsync.Store, error) {
	fork := &Account{Site: s.Site, Login: s.Login, Mounts: s.Mounts, isFork: true}
	if err := fork.reconnect(ctx); err != nil {
		fork.Disconnect()
		return nil, err
	}
	return fork, nil
}

// maxIdleTime is how long a connection may be unused before Connect checks that it has not been closed.
const maxIdleTime = 100 * time.Millisecond

// Connect implements [mailsync.Store].
func (s *Account) Connect(ctx context.Context) (interrupted bool, err error) {
	if s.Session != nil && s.Failure() == nil && time.Since(s.usedAt) > maxIdleTime {
		_ = s.Within(ctx, func() error { return s.Must([]byte("NOOP")) })
	}
	if s.stale && s.Session != nil {
		s.Retire()
	}
	if err := s.EnsureConnected(ctx); err != nil {
		return false, err
	}
	interrupted, s.interrupted = s.interrupted, false
	return interrupted, nil
}

// EnsureConnected logs in, unless there is a session that is not known to have failed.
func (s *Account) EnsureConnected(ctx context.Context) error {
	if s.Session != nil && s.Failure() == nil {
		return nil
	}
	if s.Session != nil && !errors.Is(s.Failure(), backend.ErrRetired) {
		s.interrupted, s.indexes = true, nil
	}
	s.Disconnect()
	return s.reconnect(ctx)
}

// Within does work, and aborts the account's connection if ctx ends first, even one that work has opened.
func (s *Account) Within(ctx context.Context, work func() error) error {
	defer context.AfterFunc(ctx, func() { s.latest.Load().Abort() })()
	return work()
}

// run is Within for the methods of [mailsync.Store], whose errors it translates.
func (s *Account) run(ctx context.Context, work func() error) error {
	err := s.Within(ctx, work)
	s.usedAt = time.Now()
	refusal, refused := errors.AsType[wire.Status](err)
	switch {
	case !refused:
		return err
	case product.IsNonexistent(err):
		s.stale = true
		return classifiedError{err, mailsync.ErrNotFound}
	case refusal.Code == "INUSE" || refusal.Code == "EXPUNGEISSUED":
		return classifiedError{err, mailsync.ErrConflict}
	}
	return err
}

// A classifiedError has the text of a server's refusal, and also matches one of the errors of package mailsync.
type classifiedError struct {
	error
	class error
}

func (e classifiedError) Unwrap() []error { return []error{e.error, e.class} }

func newConflict(format string, args ...any) error {
	return classifiedError{fmt.Errorf(format, args...), mailsync.ErrConflict}
}

func (s *Account) reconnect(ctx context.Context) error {
	s.selection, s.stale = selection{}, false
	session, err := s.Site.OpenAs(ctx, s.Login)
	if err != nil {
		if s.Session != nil {
			s.Retire()
		}
		return err
	}
	s.Disconnect()
	s.Session = session
	if s.latest.Store(session.Conn); ctx.Err() != nil || !s.Capabilities.Has("CONDSTORE") || !s.Capabilities.Has("ENABLE") {
		return context.Cause(ctx)
	}
	return s.Within(ctx, func() error { return s.Must([]byte("ENABLE CONDSTORE")) })
}

// Disconnect implements [mailsync.Store].
func (s *Account) Disconnect() {
	if s.Session != nil {
		s.Close()
		s.Session = nil
	}
}

// IsOwnerOf reports whether the session is that of a mailbox's owner.
func (s *Account) IsOwnerOf(name namespace.Name) bool {
	return s.View.Viewer().User == s.Stored(name).Owner()
}
