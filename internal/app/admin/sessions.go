package admin

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy"
)

const (
	kickTimeout      = 10 * time.Second
	kickPollInterval = 100 * time.Millisecond
)

// A Session is one client's connection.
type Session struct {
	ID       string    `json:"id"`
	Protocol string    `json:"protocol"`
	User     string    `json:"user"`
	Client   string    `json:"client"`
	TLS      bool      `json:"tls"`
	Home     string    `json:"home"`
	Backends []string  `json:"backends"`
	Selected string    `json:"selected"`
	Started  time.Time `json:"started"`
	BytesIn  uint64    `json:"bytes_in"`
	BytesOut uint64    `json:"bytes_out"`
	// Proxy is the ID of the registration. Only a [ClusterClient] sets it.
	Proxy string `json:"proxy,omitempty"`
}

type sessionsReply struct {
	Time     time.Time `json:"time"`
	Sessions []Session `json:"sessions"`
	Page
}

type kickReply struct {
	Kicked int `json:"kicked"`
}

// A Filter picks the sessions that match all of its fields that are set.
type Filter struct {
	User    string // a login name, in any spelling
	Backend string // the session's home, or one that it has open
	Search  string // part of the user's name, the client's address or a backend's name
}

func (f Filter) query() url.Values {
	query := url.Values{}
	for name, value := range map[string]string{"user": f.User, "backend": f.Backend, "search": f.Search} {
		if value != "" {
			query.Set(name, value)
		}
	}
	return query
}

func (s *server) filter(r *http.Request) (Filter, error) {
	query := r.URL.Query()
	f := Filter{query.Get("user"), query.Get("backend"), strings.ToLower(query.Get("search"))}
	if table := s.Proxy.Table(); table != nil && f.User != "" {
		var err error
		if f.User, err = namespace.NormalizeUser(f.User, table.Settings().Login.DefaultDomain); err != nil {
			return f, refuse(http.StatusBadRequest, "user: %v", err)
		}
	}
	return f, nil
}

func (f Filter) matches(info proxy.SessionInfo) bool {
	found := func(text string) bool { return strings.Contains(strings.ToLower(text), f.Search) }
	return (f.User == "" || info.User == f.User) &&
		(f.Backend == "" || info.Home == f.Backend || slices.Contains(info.Backends, f.Backend)) &&
		(found(info.User) || found(info.Client) || slices.ContainsFunc(info.Backends, found))
}

// compareSessionIDs puts the older of one process's sessions first, since IDs end in a serial number.
func compareSessionIDs(a, b string) int { return cmp.Or(len(a)-len(b), cmp.Compare(a, b)) }

func (s *server) sessions(r *http.Request) (*sessionsReply, error) {
	filter, err := s.filter(r)
	if err != nil {
		return nil, err
	}
	pager, err := newPager(r,
		func(a, b proxy.SessionInfo) int { return compareSessionIDs(a.ID, b.ID) },
		func(id string) (proxy.SessionInfo, error) { return proxy.SessionInfo{ID: id}, nil })
	if err != nil {
		return nil, err
	}
	for _, info := range s.Proxy.Sessions() {
		if filter.matches(info) {
			pager.offer(info)
		}
	}
	infos, page := pager.page(func(info proxy.SessionInfo) string { return info.ID })
	reply := &sessionsReply{Time: time.Now().UTC(), Sessions: make([]Session, len(infos)), Page: page}
	for i, info := range infos {
		reply.Sessions[i] = Session{
			ID: info.ID, Protocol: info.Protocol, User: info.User, Client: info.Client, TLS: info.TLS,
			Home: info.Home, Backends: list(info.Backends), Selected: info.Selected,
			Started: info.Started.UTC(), BytesIn: info.BytesIn, BytesOut: info.BytesOut,
		}
	}
	return reply, nil
}

func (s *server) kickOne(r *http.Request) (*kickReply, error) {
	id := r.PathValue("id")
	if !s.kick(r, id) {
		return nil, refuse(http.StatusNotFound, "there is no session %q", id)
	}
	return &kickReply{Kicked: 1}, s.waitUntilEnded(r.Context(), map[string]bool{id: true})
}

func (s *server) kickMatching(r *http.Request) (*kickReply, error) {
	filter, err := s.filter(r)
	if err != nil {
		return nil, err
	}
	// An empty value is most likely a script's unset variable.
	if query := r.URL.Query(); len(query) == 0 || len(query) != len(filter.query()) {
		return nil, refuse(http.StatusBadRequest, "name a user or a backend, and leave neither empty")
	}
	kicked := map[string]bool{}
	for _, info := range s.Proxy.Sessions() {
		if filter.matches(info) && s.kick(r, info.ID) {
			kicked[info.ID] = true
		}
	}
	return &kickReply{Kicked: len(kicked)}, s.waitUntilEnded(r.Context(), kicked)
}

// waitUntilEnded waits for the sessions in ids, each of which may finish a running command first.
func (s *server) waitUntilEnded(ctx context.Context, ids map[string]bool) error {
	ctx, cancel := context.WithTimeout(ctx, kickTimeout)
	defer cancel()
	for slices.ContainsFunc(s.Proxy.Sessions(), func(info proxy.SessionInfo) bool { return ids[info.ID] }) {
		select {
		case <-ctx.Done():
			return refuse(http.StatusGatewayTimeout, "a kicked session has not ended within %s", kickTimeout)
		case <-time.After(kickPollInterval):
		}
	}
	return nil
}

func (s *server) kick(r *http.Request, id string) bool {
	kicked := s.Proxy.Kick(id)
	if kicked {
		s.Logger.Info("session kicked", zap.String("session", id), zap.String("by", r.RemoteAddr))
	}
	return kicked
}
