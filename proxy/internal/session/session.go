package session

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionlog"
	"github.com/imapproxy/imapproxy/routing"
)

// A Session is one client's connection. It runs the command loop and the pipeline.
// Its components hold no reference to it.
type Session struct {
	// Input reads the client's commands.
	Input Reader
	// Mailbox is the selected mailbox as the client sees it.
	Mailbox Mailbox
	// Notifier serves NOTIFY.
	Notifier Notifier
	// Hops counts the proxies that the client has come through, as its ID command says.
	Hops uint8

	transport transport
	untagged  untaggedRouter
	idler     idler
	relocator relocator

	log     sessionlog.Logger
	service *Service
	arrival admission.Arrival
	client  *netio.Conn
	account *account.Account

	ctx        context.Context //nolint:containedctx // It ends when the session is aborted, and outlives any one goroutine.
	cancel     context.CancelFunc
	parker     netio.Parker
	loginTimer *time.Timer // nil after login
	quietSince time.Time   // when the session went idle; zero while it is busy
	clientDone bool        // the client has closed its side

	command     Command
	badCommands int // in a row
	pipeline    pipeline

	stopping atomic.Pointer[wire.ByeError]
}

// Account returns the session's way to its mailboxes.
func (s *Session) Account() *account.Account { return s.account }

func (s *Session) limits() *limits.Limits { return s.account.Limits() }

func (s *Session) isLoggedIn() bool { return s.account.IsLoggedIn() }

// selected returns the selected mailbox's connection, or nil.
func (s *Session) selected() *connpool.Connection { return s.account.Selected().Connection }

func (s *Session) has(extensions capability.Enabled) bool { return s.account.Enabled().Has(extensions) }

// Info describes the session to an operator. Any goroutine may call it.
func (s *Session) Info() account.Info {
	info := s.account.Info()
	info.BytesIn, info.BytesOut = s.client.Traffic()
	s.transport.mu.Lock()
	defer s.transport.mu.Unlock()
	info.Protocol, info.Client, info.TLS = "imap", s.transport.endpoints.Client.String(), s.transport.encrypted
	return info
}

// IsWorkingIn is [account.Account.IsWorkingIn]. Any goroutine may call it.
func (s *Session) IsWorkingIn(hold routing.Hold) bool { return s.account.IsWorkingIn(hold) }

// CheckLocation wakes the session if a table has moved its mail, or may have ended a hold on it. Any goroutine may call it.
func (s *Session) CheckLocation(table *routing.Table) {
	if s.account.HasMoved(table) || s.Mailbox.withholding.Load() {
		s.parker.Wake()
	}
}
