package command

import (
	"cmp"

	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/session"
)

// resetKey without a mailbox revokes the user's URLs on every backend.
func resetKey(s *session.Session, c *session.Command) error {
	if len(c.Args.Rest()) > 0 {
		return routeByMailbox(access.Write)(s, c)
	}
	if err := s.Drain(); err != nil {
		return err
	}
	a := s.Account()
	var failure error
	for _, b := range a.ReachableBackends() {
		connection, err := a.Connections.Connect(b)
		if err = cmp.Or(s.Drain(), err); err == nil && connection.Capabilities.Has("URLAUTH") {
			err = connection.Must([]byte("RESETKEY"))
		} else if err == nil { // Dovecot 2.4 issues tokens without saying that it can. Any other server refuses this.
			_, err = connection.Do([]byte("RESETKEY"))
		}
		if wire.IsBye(err) {
			return err
		}
		failure = cmp.Or(failure, err)
		a.Connections.CloseSurplus()
	}
	if failure != nil {
		return failure
	}
	return s.OK()
}
