// Package master opens the sessions in which commands such as move and audit
// act for a user, with a backend's master login. A serving proxy does not use it.
//
// A login can create an account: Cyrus may make an INBOX, and Dovecot a
// directory. A caller that only looks asks [Site.MayHoldMail] first.
package master

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// ErrNoLogin reports a backend on which no command can act for a user.
var ErrNoLogin = errors.New("it has no master login")

// A Site is one backend, as commands reach it. It connects when it is first
// used, is safe for concurrent use, and must be closed.
type Site struct {
	Backend *routing.Backend
	// Options, Cache and Passwords may be changed before the first use.
	Options *backend.Options
	Cache   *control.Cache
	// Passwords are used in place of the master login, for the users who have one.
	Passwords Passwords

	config   *config.Config
	settings *routing.Settings

	controlMu    sync.Mutex
	controlTried time.Time
	control      control.Control
	controlErr   error

	mu  sync.Mutex
	own *Session // the master's own, on a Cyrus without control
	// blind is set once it is known that only a login tells whether a user has mail.
	blind bool
}

// NewSite returns the Site of a table's backend.
func NewSite(cfg *config.Config, settings *routing.Settings, b *routing.Backend) *Site {
	options := backend.ToolOptions(cfg.Dir)
	options.ConnectTimeout = cfg.Limits.ConnectTimeout
	return &Site{Backend: b, Options: options, config: cfg, settings: settings}
}

// Close ends the site's own connections, but not the sessions that it has opened.
func (s *Site) Close() {
	if s.control != nil {
		s.control.Close()
	}
	if s.own != nil {
		s.own.Close()
	}
}

// Control returns the backend's administrative interface, or [control.ErrNone].
func (s *Site) Control(ctx context.Context) (control.Control, error) {
	if s.Backend.Control == nil {
		return nil, control.ErrNone
	}
	s.controlMu.Lock()
	defer s.controlMu.Unlock()
	if s.control == nil && time.Since(s.controlTried) > controlRetryInterval {
		var login config.Credential
		if login, s.controlErr = s.config.Login(s.Backend.Control.Credentials); s.controlErr == nil {
			s.control, s.controlErr = control.Open(ctx, s.Backend, login.User, login.Password, s.Options, s.Cache)
		}
		s.controlTried = time.Now()
	}
	return s.control, s.controlErr
}

// controlRetryInterval is how long a failure to open the control interface is cached.
const controlRetryInterval = time.Second

// LoginName returns a normalised user as a proxy would encode that name to a backend.
func (s *Site) LoginName(user string) string {
	rules := &s.settings.Login
	if _, domain := namespace.SplitUser(user); domain == "" && rules.Qualify && !slices.Contains(rules.Admins, user) {
		return user + "@" + rules.DefaultDomain
	}
	return user
}

// Login returns the credentials that act for a login name or, given none, the master's own.
func (s *Site) Login(name string) (backend.Login, error) {
	if user, err := namespace.NormalizeUser(name, s.settings.Login.DefaultDomain); err == nil && s.Passwords[user] != "" {
		return backend.Login{User: name, Secret: s.Passwords[user]}, nil
	}
	entry := s.Backend.Master
	if c := s.Backend.Control; entry == "" && c != nil && c.URL == "" {
		entry = c.Credentials // Cyrus's administrators may act for anyone.
	}
	if entry == "" && name != "" && s.Passwords != nil {
		return backend.Login{}, fmt.Errorf("the file of passwords has none for %s, and %s has no master login", name, s.Backend.Name)
	} else if entry == "" {
		return backend.Login{}, ErrNoLogin
	}
	master, err := s.config.Login(entry)
	if name == "" {
		return backend.Login{User: master.User, Secret: master.Password}, err
	}
	return backend.Login{User: name, Actor: master.User, Secret: master.Password}, err
}

// Open logs in for a normalised user or, given none, as the master itself.
func (s *Site) Open(ctx context.Context, user string) (*Session, error) {
	if user != "" {
		user = s.LoginName(user)
	}
	login, err := s.Login(user)
	if err != nil {
		return nil, err
	}
	return s.OpenAs(ctx, login)
}

// A LoginError is a login that a backend has turned down, for whatever reason.
type LoginError struct {
	Backend string
	Login   string
	Err     error
}

func (e *LoginError) Error() string {
	cause := e.Err
	if failure, ok := errors.AsType[*backend.Error](cause); ok {
		cause = failure.Err
	}
	return fmt.Sprintf("backend %s did not accept the login for %s: %v", e.Backend, e.Login, cause)
}

func (e *LoginError) Unwrap() error { return e.Err }

// OpenAs logs in with any credentials.
func (s *Site) OpenAs(ctx context.Context, login backend.Login) (*Session, error) {
	conn, err := backend.Dial(ctx, s.Backend, s.Options)
	if err != nil {
		return nil, err
	}
	session := &Session{Conn: conn, User: login.User}
	if err = conn.Within(ctx, func() error { return s.logIn(session, login) }); err != nil {
		conn.Close()
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	return session, nil
}

func (s *Site) logIn(session *Session, login backend.Login) error {
	rules := &s.settings.Login
	user, err := namespace.NormalizeUser(login.User, rules.DefaultDomain)
	if err != nil {
		return fmt.Errorf("user %q: %w", login.User, err)
	}
	if _, err := session.Login(login); backend.MayMeanNoAccount(err) {
		return &LoginError{s.Backend.Name, login.User, err}
	} else if err != nil {
		return err
	}
	_, domain := namespace.SplitUser(login.User)
	if session.Naming, err = session.Dialect(s.Backend, domain != ""); err == nil {
		session.View = session.Naming.View(namespace.Viewer{User: user, DefaultDomain: rules.DefaultDomain, Admin: slices.Contains(rules.Admins, user) || s.isAdministrator(login)})
	}
	return err
}

// isAdministrator reports whether login is the one with which a Cyrus is administered.
func (s *Site) isAdministrator(login backend.Login) bool {
	c := s.Backend.Control
	return c != nil && c.URL == "" && s.config.Credentials[c.Credentials].User == login.User
}
