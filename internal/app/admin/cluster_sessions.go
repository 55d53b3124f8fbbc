package admin

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"
)

type clusterSessionsReply struct {
	sessionsReply
	// Errors name the processes whose sessions are missing.
	Errors []string `json:"errors"`
}

// newClusterClient reaches this process at the address that r came to.
func (s *server) newClusterClient(r *http.Request) (*ClusterClient, error) {
	local, err := NewClient(fmt.Sprint(r.Context().Value(http.LocalAddrContextKey)), s.Token())
	if err != nil {
		return nil, err
	}
	return discoverProcesses(r.Context(), local, s.store(), &s.certificates, os.Getpid()), nil
}

// listClusterSessions merges the same page of every process.
func (s *server) listClusterSessions(r *http.Request) (*clusterSessionsReply, error) {
	if _, err := s.filter(r); err != nil {
		return nil, err
	}
	pager, err := newPager(r,
		func(a, b Session) int { return compareSessionIDs(a.ID, b.ID) },
		func(id string) (Session, error) { return Session{ID: id}, nil })
	if err != nil {
		return nil, err
	}
	cluster, err := s.newClusterClient(r)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(r.Context(), 2*peerTimeout)
	defer cancel()
	pages, err := callAll(cluster, func(p process) (sessionsReply, error) {
		page, err := call[sessionsReply](ctx, p.client, http.MethodGet, "sessions", r.URL.Query())
		page.Sessions = p.labelSessions(page.Sessions)
		return page, err
	})
	reply := &clusterSessionsReply{Errors: []string{}}
	if err != nil {
		reply.Errors = strings.Split(err.Error(), "\n")
	}
	total, hasMore := 0, false
	for _, page := range pages {
		total, hasMore = total+page.Total, hasMore || page.Next != ""
		for _, session := range page.Sessions {
			pager.offer(session)
		}
	}
	sessions, page := pager.page(func(session Session) string { return session.ID })
	if page.Total = total; hasMore && len(sessions) > 0 {
		page.Next = sessions[len(sessions)-1].ID
	}
	reply.sessionsReply = sessionsReply{time.Now().UTC(), list(sessions), page}
	return reply, nil
}

func (s *server) kickClusterSession(r *http.Request) (*kickReply, error) {
	cluster, err := s.newClusterClient(r)
	if err != nil {
		return nil, err
	}
	kicked, err := cluster.Kick(r.Context(), []string{r.PathValue("id")})
	return &kickReply{kicked}, err
}

// traceCluster is trace for every process.
func (s *server) traceCluster(w http.ResponseWriter, r *http.Request) {
	logins, length, err := s.parseTraceQuery(r)
	if err != nil {
		writeError(w, err)
		return
	}
	cluster, err := s.newClusterClient(r)
	if err != nil {
		writeError(w, err)
		return
	}
	control, out := startStream(w)
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	_ = cluster.streamTrace(ctx, logins[0], length, func(e traceEvent) { // Each failure is an event too.
		_ = control.SetWriteDeadline(time.Now().Add(writeTimeout))
		if out.Encode(e) != nil || control.Flush() != nil {
			cancel()
		}
	})
	_ = control.SetWriteDeadline(time.Now().Add(writeTimeout))
}

// startStream prepares w for a long response of JSON lines.
func startStream(w http.ResponseWriter) (*http.ResponseController, *json.Encoder) {
	w.Header().Set("Content-Type", "application/jsonl")
	w.Header().Set("X-Accel-Buffering", "no") // nginx would buffer the lines.
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Time{}) // It would end the request's context.
	return control, json.NewEncoder(w)
}
