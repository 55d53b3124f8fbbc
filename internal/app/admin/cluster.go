package admin

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
)

// consulTimeout keeps the page alive while Consul does not answer.
const consulTimeout = 2 * time.Second

type clusterReply struct {
	Time     time.Time `json:"time"`
	Problems []problem `json:"problems"`
	// Consul is nil for a cluster in the file.
	Consul     *consulState       `json:"consul"`
	Proxies    []consul.Proxy     `json:"proxies"`
	Migrations []*progress.Status `json:"migrations"`
	Pairs      []pairState        `json:"pairs"`
}

// A pairState is a backend and its standby.
type pairState struct {
	Primary string               `json:"primary"`
	Standby string               `json:"standby"`
	State   string               `json:"state"`
	Buckets routing.BucketCounts `json:"buckets"`
	// Replicator is nil unless one answers.
	Replicator *replica.Status `json:"replicator"`
	// Reason is why the first bucket that is out of sync is so.
	Reason string `json:"reason,omitempty"`
}

func (s *server) describePairs() []pairState {
	described := []pairState{}
	if table := s.Proxy.Table(); table != nil {
		for _, pair := range table.Pairs() {
			counts := pair.CountBuckets()
			state := pairState{pair.Primary.Name, pair.Standby.Name, counts.String(), counts, s.Proxy.Standbys().GetStatus(pair.Primary.Name), ""}
			if len(pair.Sync.Reasons) > 0 {
				state.Reason = pair.Sync.Reasons[slices.Min(slices.Collect(maps.Keys(pair.Sync.Reasons)))]
			}
			described = append(described, state)
		}
	}
	return described
}

type consulState struct {
	Address         string  `json:"address"`
	Error           string  `json:"error,omitempty"`
	TableAgeSeconds float64 `json:"table_age_seconds"`
}

func (s *server) cluster(r *http.Request) (*clusterReply, error) {
	reply := &clusterReply{Time: time.Now().UTC(), Pairs: s.describePairs()}
	gauges, err := s.gauges()
	if store := s.store(); store != nil {
		ctx, cancel := context.WithTimeout(r.Context(), consulTimeout)
		defer cancel()
		var unread error
		reply.Consul = &consulState{Address: store.KV().Address, TableAgeSeconds: gauges.value("imapproxy_table_age_seconds")}
		if reply.Proxies, unread = store.Proxies(ctx); unread == nil {
			reply.Migrations, unread = progress.All(ctx, store.KV())
		}
		if unread != nil {
			reply.Consul.Error = unread.Error()
		}
	}
	reply.Problems, reply.Proxies, reply.Migrations = list(s.problems(reply, gauges)), list(reply.Proxies), list(reply.Migrations)
	return reply, err
}

func (s *server) store() *consul.Store {
	if s.Consul == nil {
		return nil
	}
	return s.Consul()
}
