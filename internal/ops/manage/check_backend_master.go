package manage

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing"
)

// checkMaster logs in for a user, or for one that it finds, and proves that the session is as the user's own.
func (c *backendCheck) checkMaster(ctx context.Context, user string) finding {
	if user == "" {
		user = c.userWithMail(ctx)
	}
	login, err := c.masterLogin(c.backend, user, c.settings)
	if err != nil {
		return finding{err: fmt.Errorf("master: %w", err)}
	}
	setup := func() product.Setup { return c.conn.Product().Setup(login.Actor, c.conn.LocalHost()) }
	switch {
	case c.conn.Product().MasterLogin() == product.MasterActsForItself:
		return finding{err: fmt.Errorf("master: %w", backend.ErrMasterIgnored), cure: setup().Master}
	case user == "":
		return finding{warn: true, err: errors.New("its master login was not tried; give --user to try it")}
	}
	offered := c.conn.Capabilities.Has("AUTH=PLAIN")
	if _, err := c.conn.Login(login); err != nil {
		f := finding{err: fmt.Errorf("the master login for %s failed (--user tries another): %w", login.User, err)}
		if refusal, refused := errors.AsType[*backend.Refusal](err); refused && !refusal.Account || !offered || errors.Is(err, backend.ErrMasterIgnored) {
			f.cure = setup().Master
		} else if c.isStranger && backend.MayMeanNoAccount(err) { // Dovecot has accepted the master's password.
			return finding{warn: true, err: fmt.Errorf("its master login was not tried in full, since it does not know %s; give another --user", login.User)}
		}
		return f
	}
	c.working = &login
	return c.checkRights(login, setup().Rights)
}

// checkRights looks at the rights to INBOX. A server that judges the session by
// the master's name hides the user's folders without any error.
func (c *backendCheck) checkRights(login backend.Login, cure []string) finding {
	if _, err := c.conn.Status("INBOX", "MESSAGES"); c.conn.Failure() != nil {
		return finding{err: c.conn.Failure()}
	} else if err != nil && (cure == nil || !c.conn.Capabilities.Has("ACL")) {
		return finding{warn: true, err: fmt.Errorf("the master login for %s shows no INBOX (--user tries another): %w", login.User, err)}
	} else if err != nil {
		return finding{err: fmt.Errorf("the master login for %s lacks that user's rights, and cannot read INBOX", login.User), cure: cure}
	}
	rights, err := c.conn.Rights("INBOX")
	if err != nil {
		return finding{err: err}
	}
	acl, err := transfer.ReadACL(c.conn, "INBOX")
	if err != nil {
		return finding{err: err}
	}
	identifiers := slices.Collect(maps.Keys(acl))
	namesOwner := slices.ContainsFunc(identifiers, func(id string) bool { return product.IdentifiesOwner(id, login.User) })
	namesMaster := slices.ContainsFunc(identifiers, func(id string) bool { return product.Identifies(id, login.Actor) })
	switch {
	case cure != nil && namesMaster && !namesOwner:
		return finding{err: fmt.Errorf("the master login for %s has the rights of %s, and not that user's", login.User, login.Actor), cure: cure}
	case !strings.Contains(rights, "lrswi") || !strings.Contains(rights, "te"):
		// The user may have given up these rights, so it is no proof of a fault.
		return finding{warn: true, err: fmt.Errorf("the master login for %s has only the rights %q to INBOX (--user tries another)", login.User, rights), cure: cure}
	}
	return finding{detail: "the user's own rights in the master login for " + login.User}
}

// masterLogin acts for a user or, given none, is the master's own.
func (c *Cluster) masterLogin(b *routing.Backend, user string, settings *routing.Settings) (backend.Login, error) {
	site := master.NewSite(c.Config, settings, b)
	if user != "" {
		user = site.LoginName(user)
	}
	return site.Login(user)
}

// checkOtherUsers says how the backend encodes another user's inbox, if that is stated or the master's session can show it.
func (c *backendCheck) checkOtherUsers() []finding {
	if c.working == nil {
		return nil
	}
	user, _ := namespace.NormalizeUser(c.working.User, c.settings.Login.DefaultDomain)
	dialect, err := c.conn.Dialect(c.backend, strings.Contains(c.working.User, "@"))
	if err != nil {
		return nil
	}
	view := dialect.View(namespace.Viewer{User: user, DefaultDomain: c.settings.Login.DefaultDomain})
	_, _ = c.conn.List(view, []namespace.Scope{{}}, false, backend.MaxMailboxes) // Without it, nothing is learnt.
	example, _ := view.Text(namespace.Inbox("name").InDomain(namespace.Inbox(user).Domain()))
	switch {
	case example == "":
	case view.HasSeenOtherUsers():
		return []finding{{detail: fmt.Sprintf("another user's inbox is %s there, as learnt from what %s is shown", example, c.working.User)}}
	case c.backend.Namespaces != nil:
		return []finding{{detail: fmt.Sprintf("another user's inbox is %s there, as its entry sets", example)}}
	}
	return nil
}
