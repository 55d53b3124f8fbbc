package admin

import (
	"cmp"
	"net/http"
	"time"

	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
)

// The states of a backend.
const (
	stateUp       = "up"
	stateDraining = "draining"
	stateDown     = "down"
	stateForeign  = "foreign"
)

type backend struct {
	Name         string   `json:"name"`
	Address      string   `json:"address"`
	Public       string   `json:"public"`
	State        string   `json:"state"`
	Error        string   `json:"error,omitempty"`
	Connections  int      `json:"connections"`
	Capabilities []string `json:"capabilities"`
	Lacks        []string `json:"lacks"`

	Since       time.Time `json:"since,omitzero"`
	LastError   string    `json:"last_error,omitempty"`
	LastErrorAt time.Time `json:"last_error_at,omitzero"`
	LatencyMS   float64   `json:"latency_ms"`
	// Users have a route of their own. Fallback says that default or a domain sends more.
	Users    int  `json:"users"`
	Fallback bool `json:"fallback"`
}

type backendsReply struct {
	Time     time.Time `json:"time"`
	Backends []backend `json:"backends"`
	Page
}

func (s *server) backends(r *http.Request) (*backendsReply, error) {
	table, err := s.table()
	if err != nil {
		return nil, err
	}
	pager, err := newPager(r,
		func(a, b *routing.Backend) int { return cmp.Compare(a.Name, b.Name) },
		func(name string) (*routing.Backend, error) { return &routing.Backend{Name: name}, nil })
	if err != nil {
		return nil, err
	}
	for _, b := range table.Backends() {
		pager.offer(b)
	}
	entries, page := pager.page(func(b *routing.Backend) string { return b.Name })
	return &backendsReply{time.Now().UTC(), s.describeBackends(entries), page}, nil
}

// describeBackends joins what the table says of backends with what the proxy has seen of them.
func (s *server) describeBackends(entries []*routing.Backend) []backend {
	seen := map[string]proxy.BackendStatus{}
	for _, status := range s.Proxy.Backends() {
		seen[status.Name] = status
	}
	described := make([]backend, len(entries))
	for i, b := range entries {
		status, impact := seen[b.Name], s.getImpact(b.Name)
		described[i] = backend{
			Name: b.Name, Address: b.Address, Public: b.Public, State: stateOf(b, status), Error: status.Error,
			Connections: status.Connections, Capabilities: list(status.Capabilities), Lacks: list(status.Lacks),
			Since: status.Since.UTC(), LastError: status.LastError, LastErrorAt: status.LastErrorAt.UTC(), LatencyMS: float64(status.Latency.Microseconds()) / 1000,
			Users: impact.users.count, Fallback: impact.isInFallback,
		}
	}
	return described
}

func stateOf(b *routing.Backend, status proxy.BackendStatus) string {
	switch {
	case b.Address == "":
		return stateForeign
	case !status.Up:
		return stateDown
	case b.Drain:
		return stateDraining
	}
	return stateUp
}
