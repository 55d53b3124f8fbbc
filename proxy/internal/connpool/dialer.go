package connpool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
	"github.com/imapproxy/imapproxy/routing"
)

// A Dialer opens authenticated connections for one session.
type Dialer struct {
	env *sessionenv.Env
	// refusedBy names the backends that rejected the credentials. A retry could lock the user out.
	refusedBy []string
	// isProbeRefused likewise ends the use of the credentials for probes.
	isProbeRefused atomic.Bool
}

// NewDialer returns a Dialer for connections outside any pool.
func NewDialer(env *sessionenv.Env) *Dialer { return &Dialer{env: env} }

// WasRefusedBy reports whether b has rejected the credentials.
func (d *Dialer) WasRefusedBy(b *routing.Backend) bool { return slices.Contains(d.refusedBy, b.Name) }

// ClearRefusals allows another login on the backends that rejected the credentials.
func (d *Dialer) ClearRefusals() { d.refusedBy = nil }

// IsLoginError reports whether err occurred during a login, after the connection was established.
func IsLoginError(err error) bool { return errors.As(err, new(*loginError)) }

// A loginError is the failure of a login, as opposed to that of the connection before it.
type loginError struct{ error }

func (e *loginError) Unwrap() error { return e.error }

// IsLimit reports whether a backend has turned a connection away because the user has too many.
func IsLimit(err error) bool { return errors.As(err, new(limitError)) }

// A limitError is the answer to a command that needed such a connection.
type limitError struct{ wire.Status }

func (e limitError) Unwrap() error { return e.Status }

// Dial connects to a backend and logs in, following its login referrals. It
// changes nothing in the session, so several can run at once.
func (d *Dialer) Dial(b *routing.Backend, u *auth.User) (*Connection, []string, error) {
	if d.WasRefusedBy(b) {
		return nil, nil, cluster.ErrUnavailable
	}
	// servers[:i] have been tried. A referral's backends come before those left of an earlier one.
	for servers, i, referralCount := []*routing.Backend{b}, 0, 0; ; {
		c, alerts, err := d.dialServer(b, servers[i], u)
		i++
		if refusal, ok := errors.AsType[*backend.Refusal](err); ok && refusal.Code == "REFERRAL" && referralCount < cluster.MaxReferrals {
			referralCount++
			referred := cluster.ResolveLoginReferral(d.env.Table, refusal.Args, u.View().Viewer())
			servers = slices.Insert(servers, i, slices.DeleteFunc(referred, func(next *routing.Backend) bool { return slices.Contains(servers[:i], next) })...)
		} else if !cluster.IsUnavailable(err) {
			return c, alerts, err
		}
		if i == len(servers) {
			return nil, nil, err
		}
	}
}

// dialServer logs in to server, which is b or the target of b's login referral.
func (d *Dialer) dialServer(b, server *routing.Backend, u *auth.User) (_ *Connection, alerts []string, err error) {
	login := u.OwnLogin()
	if b.Name != d.env.Home {
		if login, err = u.LoginAt(server, d.env.Config.Masters); err != nil {
			return nil, nil, &backend.Error{Backend: b.Name, Err: err}
		}
	}
	if d.env.Client.Hops >= backend.MaxHops-1 {
		return nil, nil, &backend.Error{Backend: b.Name, Err: fmt.Errorf("the client has come through %d proxies; their routes form a cycle", d.env.Client.Hops)}
	}
	if err := d.probeIfHung(server, login); err != nil {
		return nil, nil, err
	}
	c, err := d.env.Cluster.Registry().Dial(d.env.Context, server, &d.env.Config.Backend, d.env.Client.Origin())
	if err != nil {
		d.env.CountLimit(err, "connect_timeout")
		return nil, nil, err
	}
	c.Monitor(u.Name(), d.env.Client.ID)
	if alerts, err = d.logInTo(c, login, u, b.Name != d.env.Home); err == nil {
		return &Connection{Conn: c, backend: b, server: server, used: d.env.Request.Began}, alerts, nil
	}
	c.Close()
	if limit, ok := errors.AsType[*backend.LimitError](err); ok {
		return nil, nil, limitError{wire.Status{Kind: "NO", Code: "LIMIT", Text: limit.Text}}
	}
	if _, refused := errors.AsType[*backend.Refusal](err); !refused || d.env.User != nil {
		d.env.Cluster.Metrics().BackendErrors.WithLabelValues(server.Name, "login").Inc()
	}
	return nil, nil, &loginError{err}
}

// probeIfHung lends login to the probe of a hung server. A client that is logging in waits for the
// result, since its mail is there and a wrong password must be counted. Any other waits for at most [backend.TrialWait].
func (d *Dialer) probeIfHung(server *routing.Backend, login backend.Login) error {
	if d.isProbeRefused.Load() {
		return nil
	}
	probe := d.env.Cluster.Registry().StartProbe(server)
	if probe == nil {
		return nil
	}
	options, origin := &d.env.Config.Backend, d.env.Client.Origin()
	if d.env.User == nil {
		if err := probe(d.env.Context, options, origin, login); err != nil {
			return &loginError{err}
		}
		return nil
	}
	done := make(chan struct{})
	d.env.Cluster.RunInBackground(func(ctx context.Context) {
		defer close(done)
		if errors.As(probe(ctx, options, origin, login), new(*backend.Refusal)) {
			d.isProbeRefused.Store(true)
		}
	})
	select {
	case <-done:
	case <-time.After(backend.TrialWait):
	}
	return nil
}

// logInTo gives up when the client is cut off, or on a backend that keeps
// talking but never answers.
func (d *Dialer) logInTo(c *backend.Conn, login backend.Login, u *auth.User, isSideBackend bool) (alerts []string, err error) {
	ctx, cancel := context.WithTimeout(d.env.Context, d.env.Limits().LoginTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, c.Abort)
	alerts, err = c.Login(login)
	if err == nil && isSideBackend && !u.HasActor() && !u.IsAdmin() && !u.Inbox().IsZero() {
		err = c.CheckIdentity(ctx, login, login.Actor != "", d.env.Table)
	}
	if !stop() {
		err = &backend.Error{Backend: c.Name, Err: fmt.Errorf("no answer to the login: %w", ctx.Err())}
	}
	d.env.CountLimit(err, "backend_timeout")
	return alerts, err
}

// DiscoverNames is GetNames for a connection with no command under way. It touches
// nothing in the session.
func (d *Dialer) DiscoverNames(c *Connection) error {
	if c.names != nil {
		return nil
	}
	dialect, err := c.Dialect(c.server, d.env.User.HasDomain())
	if err != nil {
		return err
	}
	viewer := d.env.View().Viewer()
	if viewer.Admin && dialect.Cyrus && d.env.Table.Settings().Login.Qualify {
		// An administrator logs in without the domain that the mailboxes have.
		qualified := *dialect.Layout
		qualified.QualifyUsers, dialect.Layout = true, &qualified
	}
	if c.names = backend.NewNames(c.backend, dialect, viewer); !viewer.Admin && viewer.User != "" {
		d.env.Cluster.Registry().PutDialect(c.backend, dialect)
	}
	return nil
}
