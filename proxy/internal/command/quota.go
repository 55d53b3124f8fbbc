package command

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// getQuotaRoot leaves the empty name to the home. Dovecot takes it for the whole account.
func getQuotaRoot(s *session.Session, c *session.Command) error {
	switch arg, err := readMailbox(c); {
	case err != nil:
		return err
	case arg.name == "":
		return relayToHome(s, c)
	default:
		return arg.route(s, access.Read)
	}
}

// routeByQuotaRoot serves GETQUOTA and SETQUOTA.
func routeByQuotaRoot(s *session.Session, c *session.Command) error {
	arg, err := readMailbox(c)
	if err != nil {
		return err
	}
	a := s.Account()
	b, root := a.Mailboxes.ParseQuotaRoot(arg.name)
	// An administrator may set a quota by the mailbox's name.
	if name, err := a.View().Parse(arg.name); b == nil && err == nil && a.User().IsAdmin() && name.Owner() != "" {
		return arg.route(s, access.Write)
	}
	var connection *connpool.Connection
	switch {
	case b == nil:
		connection, err = a.Connections.ConnectHome()
	case a.Connections.Connected(b.Name) != nil || slices.Contains(a.ReachableBackends(), b):
		connection, err = a.Connections.Connect(b)
	default:
		err = wire.No("NONEXISTENT", "No such quota root")
	}
	if err != nil {
		return err
	}
	return s.Forward(connection, append(wire.AppendAString(arg.before, root), arg.after...))
}
