package pop3

import (
	"errors"
	"fmt"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/frontend"
	"github.com/imapproxy/imapproxy/proxy/internal/staging"
	"github.com/imapproxy/imapproxy/routing"
)

// resolveLogin routes a login name such as bob+Spam, with which Cyrus's popsubfolders opens another mailbox than INBOX.
func resolveLogin(s *frontend.Session, credentials backend.Login) (backend.Login, frontend.Opener) {
	table := s.Account.Table()
	if s.Account.ClearSelected(); table == nil || strings.ContainsAny(credentials.User, table.Settings().Login.MasterSeparators) {
		return credentials, nil
	}
	to, err := table.SplitRecipient(credentials.User, "+")
	if err != nil || to.Detail == "" {
		return credentials, nil
	}
	if credentials.Actor == credentials.User {
		credentials.Actor = ""
	}
	credentials.User = to.User
	return credentials, func(u *auth.User, home *routing.Backend) (*backend.Stream, error) {
		routes := staging.Routes{Table: s.Account.Table(), User: u, Home: home}
		if routes.IsRemote(to.Mailbox) {
			return openRemoteMailbox(s, routes, to.Mailbox)
		}
		// On any other server than Cyrus, the whole name is a user's.
		detail := to.Detail
		if len(to.Mailbox.Below(u.Inbox())) > 1 {
			if translated, err := formatDetail(s, u, home, to.Mailbox); err == nil {
				detail = translated
			}
		}
		if !to.Mailbox.IsRoot() && access.RoutesTo(routes.Table.Lookup(to.Mailbox).Route, home.Name) {
			s.Account.SetMaildrop(to.Mailbox, home)
		}
		return s.Open(home, addDetail(u.OwnLogin(), detail))
	}
}

// openRemoteMailbox has the home verify the credentials, and then opens mailbox on its own backend.
func openRemoteMailbox(s *frontend.Session, r staging.Routes, mailbox namespace.Name) (*backend.Stream, error) {
	verified, err := s.Open(r.Home, r.User.OwnLogin())
	if err == nil {
		s.Close(verified)
	} else if _, isLocked := err.(wire.Status); !isLocked { //nolint:errorlint // Only a bare status says that the password was right.
		return nil, err
	}
	match := r.Table.Lookup(mailbox)
	if match.Route.Err != nil {
		return nil, match.Route.Err
	} else if err := s.Account.Env().Admit(mailbox, false); err != nil {
		return nil, err
	}
	var stream *backend.Stream
	b, err := s.Cluster().FailOver(match.Route, s.Account.Mailboxes.Candidates(match, mailbox, access.Write), func(b *routing.Backend) error {
		detail, err := formatDetail(s, r.User, b, mailbox)
		if err != nil {
			return err
		}
		login, err := r.User.LoginAt(b, s.Account.Env().Config.Masters)
		if err != nil {
			return err
		}
		// Without popsubfolders, b takes the whole name for a user's, whom the home has not verified.
		namesake, ok := s.Account.Env().UserNamed(addDetail(login, detail).User)
		if !ok {
			return &backend.Refusal{}
		} else if route := r.Table.Lookup(namesake.Inbox()).Route; detail != "" && route != nil && access.RoutesTo(route, b.Name) {
			login = r.User.OwnLogin()
		}
		stream, err = s.Open(b, addDetail(login, detail))
		return err
	})
	if refusal, refused := errors.AsType[*backend.Refusal](err); refused {
		return nil, fmt.Errorf("the backend of %s refused credentials that the home has verified: %s", mailbox, refusal.Error())
	} else if err != nil {
		return nil, err
	}
	s.Account.SetMaildrop(mailbox, b)
	return stream, nil
}

// formatDetail returns what follows the name of u in the login that opens mailbox on b.
func formatDetail(s *frontend.Session, u *auth.User, b *routing.Backend, mailbox namespace.Name) (string, error) {
	names, err := staging.GetNames(s.Account.Env(), u, b)
	if err != nil {
		return "", err
	}
	table := s.Account.Table()
	stored, ok := names.ToBackend(table, table.Lookup(mailbox), mailbox)
	if ok && names.Dialect().Cyrus && stored.Root() == u.Inbox() {
		if stored.IsRoot() {
			return "", nil
		} else if detail, ok := staging.FormatDetail(names.View(), stored, namespace.Personal); ok {
			return "+" + names.View().EncodeText(detail), nil
		}
	}
	return "", fmt.Errorf("backend %q cannot serve %s by POP3: only Cyrus serves a user's other mailboxes", b.Name, mailbox)
}

func addDetail(login backend.Login, detail string) backend.Login {
	local, _ := namespace.SplitUser(login.User)
	login.User = local + detail + login.User[len(local):]
	return login
}
