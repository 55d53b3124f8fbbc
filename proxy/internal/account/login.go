package account

import (
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/imapurl"
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/hold"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
	"github.com/imapproxy/imapproxy/proxy/internal/tombstone"
	"github.com/imapproxy/imapproxy/routing"
)

// An Outcome is how a login ended, as the metric imapproxy_logins_total labels it.
type Outcome string

// The outcomes of a login.
const (
	LoggedIn    Outcome = "ok"
	Failed      Outcome = "failed"      // the credentials are wrong
	Refused     Outcome = "refused"     // a limit or a rule forbids it
	Unavailable Outcome = "unavailable" // the credentials could not be checked
	Referred    Outcome = "referred"    // the client must log in elsewhere (RFC 2221)
)

// ErrLoginFailed is the one answer to every bad login, so that none discloses
// whether the user exists.
var ErrLoginFailed = wire.No("AUTHENTICATIONFAILED", "Authentication failed")

// ErrNoRoute is the answer for a user whom no route matches. The password may
// well be right, so it must not look wrong. The caller delays it as after [Failed].
var ErrNoRoute = fmt.Errorf("no route: %w", cluster.StatusUnavailable)

// Login has the user's home backend verify credentials over IMAP, and keeps the
// connection. alerts are that backend's messages for the user. After [Failed],
// the caller delays its answer with [admission.Permit.DelayRefusal].
func (a *Account) Login(credentials backend.Login, client sessionenv.Client) (outcome Outcome, alerts []string, err error) {
	var home *connpool.Connection
	outcome, err = a.Authenticate(credentials, client, func(u *auth.User, route *routing.Route, b *routing.Backend) (err error) {
		if home, alerts, err = a.Connections.Dialer().Dial(b, u); err == nil {
			if err = tombstone.Check(a.env.Table, home.Conn, u, b); err != nil {
				home.Close()
				home = nil
			}
		}
		if err != nil || !route.LoginReferral || a.env.Client.IsOwnAddress(b.Public) {
			return err
		}
		// Only after the password, so that a referral discloses nothing (RFC 2221 section 6).
		a.env.Cluster.Metrics().Referrals.WithLabelValues(b.Name).Inc()
		url := imapurl.URL{User: u.Name(), Auth: imapurl.AnyAuth, Host: b.Public}
		return loginReferral(url.String())
	})
	if outcome != LoggedIn {
		if home != nil {
			home.Close()
		}
		return outcome, nil, err
	}
	a.Connections.Add(home)
	a.offer, a.env.HomeProduct = a.offerAtLogin(home), home.Product()
	return outcome, alerts, nil
}

// A Verifier logs in to a user's home backend with the user's own credentials.
// It returns a *backend.Refusal if they are wrong, and a *backend.Error if the
// route's next backend should be tried.
type Verifier func(*auth.User, *routing.Route, *routing.Backend) error

// Authenticate is Login for any protocol. It applies the rules for login names,
// the limits on guesses and on a user's connections, holds and failover. Unless
// the outcome is [LoggedIn], the caller closes whatever verify has opened.
func (a *Account) Authenticate(credentials backend.Login, client sessionenv.Client, verify Verifier) (outcome Outcome, err error) {
	defer func() { a.env.Cluster.Metrics().Logins.WithLabelValues(string(outcome)).Inc() }()
	if a.env.Table == nil {
		return Unavailable, wire.No("UNAVAILABLE", "The server is starting; try again later")
	}
	a.env.Client = client
	u, allowed := auth.NewUser(credentials, a.env.Table, a.env.Config.Masters)
	name, home := credentials.User, ""
	if allowed {
		name, home = u.Name(), u.FirstHome(a.env.Table)
	}
	switch notTried := client.Permit.TryLogin(a.env.Context, name, home, a.env.Limits(), func() bool {
		if allowed {
			outcome, err = a.enterHomeInAnyForm(u, credentials, verify)
		} else {
			a.env.Log.Write(zap.InfoLevel, "login failed", zap.String("reason", "the name is not allowed"))
			outcome, err = Failed, ErrLoginFailed
		}
		return outcome == Failed
	}); {
	case errors.Is(notTried, admission.ErrBarred):
		return Refused, wire.No("UNAVAILABLE", "Too many failed logins from your address; try again later")
	case notTried != nil:
		return Unavailable, cluster.ErrUnavailable
	}
	return outcome, err
}

// enterHomeInAnyForm is enterHome. If the home refuses an internationalised name, it tries that
// name's other forms, since only the backend knows which one the account has. They share their routes.
func (a *Account) enterHomeInAnyForm(u *auth.User, credentials backend.Login, verify Verifier) (Outcome, error) {
	outcome, err := a.enterLiveHome(u, verify)
	if u.HasActor() || !u.Inbox().IsInternationalized() {
		return outcome, err
	}
	for _, credentials.User = range namespace.AlternativeLogins(u.Inbox().Owner()) {
		if other, allowed := auth.NewUser(credentials, a.env.Table, a.env.Config.Masters); allowed && errors.Is(err, ErrLoginFailed) {
			outcome, err = a.enterLiveHome(other, verify)
		}
	}
	return outcome, err
}

func (a *Account) enterHome(u *auth.User, verify Verifier) (Outcome, error) {
	var err error
	if !a.env.Client.NoMailboxAccess {
		err = a.AwaitRelease(u.Inbox(), a.Limits().HoldTimeout)
	}
	if err == nil {
		err = a.Begin()
	}
	if err != nil {
		return Unavailable, err
	}
	name, match := u.HomeRoute(a.env.Table)
	var home *routing.Backend
	switch a.env.Home = ""; {
	case match.Route == nil:
		a.env.Cluster.Metrics().UnroutedLogins.Inc()
		a.env.Log.Warn("login is unavailable", a.getUnverifiedUserField(u), zap.String("reason", "no route"))
		return Unavailable, ErrNoRoute
	case match.Route.Err != nil:
		err = match.Route.Err
	case !a.env.Client.NoMailboxAccess && a.env.Admit(name, false) != nil:
		err = cluster.ErrUnavailable
	default:
		home, err = a.env.Cluster.FailOver(match.Route, a.env.Cluster.RankBackends(match.Route, name), func(b *routing.Backend) error {
			a.env.Home = b.Name
			return verify(u, match.Route, b)
		})
	}
	if errors.As(err, new(*tombstone.StaleError)) {
		return Unavailable, err
	} else if err != nil {
		return a.explainLoginError(u, match.Route, err)
	}
	if !a.env.Client.Permit.As(u.Name(), a.env.Limits()) {
		return Refused, wire.No("LIMIT", "You have too many connections")
	}
	a.env.User, a.env.Log.User = u, u.Name()
	a.env.Cluster.KnownUsers().Add(u.Inbox().Owner())
	if events := a.env.Cluster.Tables().CountMoveEvents(a.env.Table, home.Name); events != hold.UnknownCount {
		a.moveEvents = events
	}
	a.Mailboxes.PinReplica(match, name, home)
	if a.env.Client.NoMailboxAccess {
		a.setHomeLocation(location{backend: home}) // A location without a name never moves.
	} else {
		a.setHomeLocation(locationOf(name, match.Route, home))
	}
	a.env.Log.Write(zap.InfoLevel, "login", zap.String("backend", a.env.Home))
	return LoggedIn, nil
}

func loginReferral(urls string) error {
	return wire.Status{Kind: "NO", Code: "REFERRAL", Args: urls, Text: "Log in at your own server"}
}

// explainLoginError logs why a login failed, and returns what the client may know of it.
func (a *Account) explainLoginError(u *auth.User, route *routing.Route, err error) (Outcome, error) {
	if status, ok := errors.AsType[wire.Status](err); ok && status.Code == "REFERRAL" && !cluster.IsUnavailable(err) {
		return Referred, err
	}
	fields := []zap.Field{a.getUnverifiedUserField(u), zap.String("backend", a.env.Home), zap.NamedError("reason", err)}
	refusal, refused := errors.AsType[*backend.Refusal](err)
	if refused && refusal.Code == "REFERRAL" {
		if urls := a.env.Client.FilterReferralURLs(refusal.Args); urls != "" && route.Mode != routing.ModeProxy {
			return Referred, loginReferral(urls)
		}
		refused = false
	}
	if connpool.IsLimit(err) {
		a.env.Log.Write(zap.InfoLevel, "login refused", fields...)
		return Refused, err
	}
	if !refused {
		// Anything like a wrong password makes clients forget the right one.
		a.env.Log.Warn("login is unavailable", fields...)
		return Unavailable, cluster.ErrUnavailable
	}
	a.env.Log.Write(zap.InfoLevel, "login failed", fields...)
	// It counts as a guess even so, since a server may word every refusal like this.
	// An actor's password is not the user's, so the actor learns nothing of the user.
	if refusal.Account && !u.HasActor() {
		return Failed, wire.No(refusal.Code, refusal.Text)
	}
	return Failed, ErrLoginFailed
}
