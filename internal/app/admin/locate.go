package admin

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
)

// A location says where a mailbox belongs, whether or not it exists.
type location struct {
	Name      string    `json:"name"`
	Route     *route    `json:"route"`
	Backends  []backend `json:"backends"`
	Held      bool      `json:"held"`
	DeliverTo string    `json:"deliver_to"`
	Why       string    `json:"why"`
}

func (s *server) locate(r *http.Request) (*location, error) {
	query := r.URL.Query()
	if query.Get("user") == "" {
		return nil, refuse(http.StatusBadRequest, "name a user")
	}
	for {
		table, err := s.table()
		if err != nil {
			return nil, err
		}
		found, err := s.explain(table, query.Get("user"), query.Get("mailbox"))
		if err != nil {
			return nil, refuse(http.StatusBadRequest, "%v", err)
		}
		if s.Proxy.Table() == table { // Otherwise the answer could mix two tables.
			return s.describeLocation(table, found), nil
		}
	}
}

// explain finds a user's mailbox. Without a mailbox, user is read as LMTP reads
// a recipient, so alice+Archive names a folder.
func (s *server) explain(table *routing.Table, user, mailbox string) (proxy.Explanation, error) {
	if r, err := table.Recipient(user); err == nil && mailbox == "" {
		user, mailbox = r.User, r.Folder
	}
	return s.Proxy.Explain(user, mailbox)
}

func (s *server) describeLocation(table *routing.Table, found proxy.Explanation) *location {
	place := &location{Name: found.Name.String(), Backends: s.describeBackends(found.Backends), Held: table.Held(found.Name), Why: why(table, found)}
	r := found.Match.Route
	if r == nil {
		return place
	}
	place.Route = new(describeRoute(table.MatchedKey(found.Name), r))
	for _, b := range place.Backends {
		if writable := r.Replicated || b.Name == r.Backends[0].Name; writable && b.State != stateDown && !place.Held {
			place.DeliverTo = b.Name
			break
		}
	}
	return place
}

// why puts the table's decision about a mailbox into words.
func why(table *routing.Table, found proxy.Explanation) string {
	name, match := found.Name, found.Match
	if match.Route == nil {
		return "No route covers it, and there is no default."
	}
	var reasons []string
	say := func(format string, args ...any) { reasons = append(reasons, fmt.Sprintf(format, args...)) }

	switch key := table.MatchedKey(name).String(); {
	case match.Root == name:
		say("It has a route of its own.")
	case !match.Root.IsZero():
		say("The nearest route above it is %s.", key)
	case key == "default":
		say("No route covers it or its domain, so the default applies.")
	default:
		say("No route covers it, so that of its domain applies.")
	}

	r := match.Route
	switch {
	case r.Err != nil:
		say("That route cannot be served: %v.", r.Err)
		return strings.Join(reasons, " ")
	case r.Pool:
		say("The pool is ordered by a hash of %s, the same on every proxy.", name.Root())
	case len(r.Backends) > 1 && r.Replicated:
		say("The backends are tried in order, and each is writable.")
	case len(r.Backends) > 1:
		say("The backends are tried in order, and only %s is writable.", r.Backends[0].Name)
	}
	if first := r.Candidates(name)[0]; first != found.Backends[0] {
		say("%s would come first, but is down or draining.", first.Name)
	}
	if r.Mount != "" {
		say("The backend knows %s as %s.", match.Root, r.Mount)
	}
	if r.Mode == routing.ModeRefer {
		say("Clients whose home is elsewhere get a referral.")
	}
	if table.Held(name) {
		say("A live move holds it, so the route is about to change.")
	}
	return strings.Join(reasons, " ")
}
