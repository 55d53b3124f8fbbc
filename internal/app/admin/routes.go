package admin

import (
	"net/http"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/routing"
)

type route struct {
	Name       string       `json:"name"`
	Backends   []string     `json:"backends"`
	Mode       routing.Mode `json:"mode"`
	Mount      string       `json:"mount,omitempty"`
	Replicated bool         `json:"replicated,omitempty"`
	Pool       bool         `json:"pool,omitempty"`
	Error      string       `json:"error,omitempty"`
}

type routesReply struct {
	Routes []route `json:"routes"`
	Page
}

type keyedRoute struct {
	key   routing.Key
	route *routing.Route
}

func (s *server) table() (*routing.Table, error) {
	if table := s.Proxy.Table(); table != nil {
		return table, nil
	}
	return nil, refuse(http.StatusServiceUnavailable, "there is no routing table yet")
}

func (s *server) routes(r *http.Request) (*routesReply, error) {
	table, err := s.table()
	if err != nil {
		return nil, err
	}
	pager, err := newPager(r,
		func(a, b keyedRoute) int { return a.key.Compare(b.key) },
		func(name string) (keyedRoute, error) {
			key, err := routing.ParseKey(name)
			return keyedRoute{key: key}, err
		})
	if err != nil {
		return nil, err
	}

	s.scanning.Lock()
	defer s.scanning.Unlock()
	if err := r.Context().Err(); err != nil {
		return nil, err
	}
	query := r.URL.Query()
	prefix, search, backend := query.Get("prefix"), strings.ToLower(query.Get("search")), query.Get("backend")
	for key, route := range table.All() {
		if backend != "" && !usesBackend(route, backend) {
			continue
		}
		if (prefix == "" || strings.HasPrefix(key.String(), prefix)) && (search == "" || strings.Contains(strings.ToLower(key.String()), search)) {
			pager.offer(keyedRoute{key, route})
		}
	}

	found, page := pager.page(func(k keyedRoute) string { return k.key.String() })
	reply := &routesReply{make([]route, len(found)), page}
	for i, k := range found {
		reply.Routes[i] = describeRoute(k.key, k.route)
	}
	return reply, nil
}

func usesBackend(r *routing.Route, name string) bool {
	return slices.ContainsFunc(r.Backends, func(b *routing.Backend) bool { return b.Name == name }) ||
		r.Pair != nil && (r.Pair.Primary.Name == name || r.Pair.Standby.Name == name)
}

func describeRoute(key routing.Key, r *routing.Route) route {
	described := route{Name: key.String(), Backends: []string{}, Mode: r.Mode, Mount: r.Mount, Replicated: r.Replicated, Pool: r.Pool}
	for _, b := range r.Backends {
		described.Backends = append(described.Backends, b.Name)
	}
	if r.Err != nil {
		described.Error = r.Err.Error()
	}
	return described
}
