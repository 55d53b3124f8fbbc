package account

import (
	"errors"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/hold"
	"github.com/imapproxy/imapproxy/proxy/internal/tombstone"
)

// enterLiveHome is enterHome, but logs in again under the canonical name if u has reached a stale copy.
// The new home verifies the secret for that name, so a forged tombstone opens no account.
func (a *Account) enterLiveHome(u *auth.User, verify Verifier) (Outcome, error) {
	outcome, err := a.enterHome(u, verify)
	if stale, ok := errors.AsType[*tombstone.StaleError](err); ok && !u.HasActor() {
		credentials := u.OwnLogin()
		credentials.User = stale.User
		if canonical, allowed := auth.NewUser(credentials, a.env.Table, a.env.Config.Masters); allowed {
			outcome, err = a.enterHome(canonical, verify)
		}
	}
	if errors.As(err, new(*tombstone.StaleError)) {
		a.env.Log.Warn("login is unavailable", zap.String("user", u.Name()), zap.String("backend", a.env.Home), zap.NamedError("reason", err))
		return Unavailable, cluster.ErrUnavailable
	}
	return outcome, err
}

// NeedsTombstoneCheck reports whether a move from the home has begun or ended since the last check.
// No hold stops a session that has logged in under another name of the moving user.
func (a *Account) NeedsTombstoneCheck() bool {
	if !a.hasNewTable {
		return false
	}
	home := a.env.Table.Backend(a.env.Home)
	a.hasNewTable = a.IsLoggedIn() && home != nil && home.WasSource && a.env.Cluster.Tables().CountMoveEvents(a.env.Table, home.Name) != a.moveEvents
	return a.hasNewTable
}

// CheckTombstones returns [ErrMoved] if the home is a stale copy. With keepsNumbers,
// it uses no connection on which a command could report an EXPUNGE.
func (a *Account) CheckTombstones(keepsNumbers bool) (err error) {
	home, c := a.env.Table.Backend(a.env.Home), a.Connections.Connected(a.env.Home)
	events := a.env.Cluster.Tables().CountMoveEvents(a.env.Table, home.Name)
	if err := a.Connections.RequireDrained(); err != nil {
		return err
	}
	if c == nil || c.Failure() != nil || keepsNumbers && c == a.Connections.Selected.Connection {
		err = tombstone.CheckWithLogin(&a.env, a.env.User, home, a.env.User.OwnLogin())
	} else {
		a.Connections.Use(c)
		err = tombstone.Check(a.env.Table, c.Conn, a.env.User, home)
	}
	if errors.As(err, new(*tombstone.StaleError)) {
		return ErrMoved.Because(err)
	} else if err == nil && events != hold.UnknownCount { // Otherwise the next command checks again.
		a.moveEvents, a.hasNewTable = events, false
	}
	return nil
}
