package staging

import (
	"context"
	"errors"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
	"github.com/imapproxy/imapproxy/routing"
)

// ErrUnknownLayout reports a backend that has no master login, and to which no client has logged in yet.
var ErrUnknownLayout = errors.New("the backend's namespaces are unknown; give it a master login, or state its namespaces")

// WithConnection does work in an IMAP session of u on backend b.
func WithConnection(env *sessionenv.Env, u *auth.User, b *routing.Backend, work func(*connpool.Connection) error) error {
	pool := account.NewDelegate(env.Context, env, u).Connections
	defer pool.Close()
	defer context.AfterFunc(env.Context, pool.Abort)()
	c, err := pool.Connect(b)
	if err == nil {
		_, err = pool.GetNames(c)
	}
	if err != nil {
		return err
	}
	return work(c)
}

// GetNames returns how b names the mailboxes of u. It logs in only if the proxy does not know b's dialect yet.
func GetNames(env *sessionenv.Env, u *auth.User, b *routing.Backend) (names *backend.Names, err error) {
	dialect := env.Cluster.Registry().Report(b).Dialect
	switch {
	case dialect != nil:
	case u.UsesMaster(b) || u.OwnLogin().Secret != "":
		err = WithConnection(env, u, b, func(c *connpool.Connection) error {
			names = c.Names()
			return nil
		})
		return names, err
	case b.Namespaces != nil && b.Namespaces.IsComplete():
		dialect = &backend.Dialect{Layout: b.Namespaces, Cyrus: b.Flavor == "cyrus"}
	default:
		return nil, ErrUnknownLayout
	}
	return backend.NewNames(b, dialect, u.View().Viewer()), nil
}

// FormatDetail returns the mailbox stored as it follows the + of an address: without the prefix of its class, which the server adds.
func FormatDetail(view *namespace.View, stored namespace.Name, class namespace.Class) (string, bool) {
	text, ok := view.Text(stored)
	for _, space := range view.Spaces(class) {
		if detail, hasPrefix := strings.CutPrefix(text, space.Prefix); ok && hasPrefix {
			return detail, true
		}
	}
	return "", false
}

// TranslateDetail returns the detail of to, with the home's hierarchy delimiter.
// A detail that is known to name no mailbox is only a tag, and is returned unchanged.
func (r Routes) TranslateDetail(env *sessionenv.Env, to routing.Recipient) (string, error) {
	if len(to.Mailbox.Below(r.User.Inbox())) < 2 {
		return to.Detail, nil
	}
	names, err := GetNames(env, r.User, r.Home)
	if _, refused := errors.AsType[*backend.Refusal](err); errors.Is(err, ErrUnknownLayout) || refused {
		return to.Detail, nil
	} else if err != nil {
		return "", err
	}
	detail, ok := FormatDetail(names.View(), to.Mailbox, namespace.Personal)
	if !ok || detail == to.Detail[1:] {
		return to.Detail, nil
	}
	if r.CheckMasters(to.Mailbox) == nil {
		d := &Delivery{Routes: r, account: account.NewDelegate(env.Context, env, r.User)}
		defer d.Close()
		m, err := d.openMailbox(to.Mailbox, access.Write)
		if err == nil {
			_, err = m.Connection.Status(m.BackendName, "UIDVALIDITY")
		}
		if isRefusal(err) {
			return to.Detail, nil
		}
	}
	return to.Detail[:1] + detail, nil
}
