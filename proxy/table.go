package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// Table returns the current table, or nil before the first.
func (srv *Server) Table() *routing.Table { return srv.cluster.Table() }

// Shares returns the value for the field of that name in package consul's Watch.
// Without that link, a proxy finds shared mailboxes only by searching.
func (srv *Server) Shares() *shares.Tracker { return srv.cluster.Shares() }

// Standbys returns the guard of acknowledgements. Until it is attached to Consul, no mail waits for a standby.
func (srv *Server) Standbys() *replica.Guard { return srv.cluster.Standbys() }

// SetMoveStateReader lets deliveries distinguish new mail from the copies that moves have made.
func (srv *Server) SetMoveStateReader(read moved.StateReader) { srv.cluster.SetMoveStateReader(read) }

// SetTable makes a table current, and has the sessions whose mail it has moved follow that, or end.
func (srv *Server) SetTable(table *routing.Table) {
	srv.cluster.SetTable(table)
	srv.checkLocations()
}

func (srv *Server) checkLocations() {
	table := srv.Table()
	for _, s := range srv.sessions.all() {
		s.CheckLocation(table)
	}
}

// settlePoll is how often Settle looks at the sessions that it waits for.
const settlePoll = 5 * time.Millisecond

// Settle returns once no command that began before one of the current table's
// holds is still at work in the held tree.
func (srv *Server) Settle(ctx context.Context) error {
	table := srv.Table()
	if table == nil || len(table.Holds()) == 0 {
		return nil
	}
	ticker := time.NewTicker(settlePoll)
	defer ticker.Stop()
	for waiting := srv.sessions.all(); ; {
		waiting = slices.DeleteFunc(waiting, func(s registered) bool { return !slices.ContainsFunc(table.Holds(), s.IsWorkingIn) })
		if len(waiting) == 0 {
			return nil
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// An Explanation describes where a mailbox goes.
type Explanation struct {
	// Name is the mailbox's canonical name.
	Name  namespace.Name
	Match routing.Match
	// Backends are in the order in which a new session would try them now.
	Backends []*routing.Backend
}

// Explain finds a mailbox, named as the user's client would show it. An empty
// name is INBOX.
func (srv *Server) Explain(user, mailbox string) (Explanation, error) {
	table := srv.Table()
	if table == nil {
		return Explanation{}, errors.New("there is no routing table yet")
	}
	u, ok := auth.NewUser(backend.Login{User: user}, table, srv.cluster.Config().Masters)
	if !ok {
		return Explanation{}, fmt.Errorf("%q is not a name that can log in", user)
	}
	name, err := u.View().ParseText(cmp.Or(mailbox, "INBOX"))
	if err != nil {
		return Explanation{}, fmt.Errorf("mailbox %q: %w", mailbox, err)
	}
	e := Explanation{Name: name, Match: table.Lookup(name)}
	if e.Match.Route != nil {
		e.Backends = slices.Clone(srv.cluster.RankBackends(e.Match.Route, name))
	}
	return e, nil
}
