// Package admin is a proxy's HTTP side: metrics, health, the JSON API, the
// status page, and a client for the API.
//
// Everything under /api/ needs the token. Everything else is public and names
// no user or mailbox. No reply grows with the number of routes or sessions.
package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"embed"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing/consul"
)

const (
	readTimeout    = 10 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = 2 * time.Minute
	maxHeaderBytes = 32 << 10
	maxScrapes     = 8
)

// contentPolicy lets the page load only its own files. Requiring trusted types
// and allowing none makes the browser refuse to parse any string as HTML.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

//go:embed page
var page embed.FS

// Options says what to serve.
type Options struct {
	Proxy    *proxy.Server
	Gatherer prometheus.Gatherer
	// Token returns the API's current token. While that is empty, the API is closed.
	Token func() string
	// Consul returns the cluster's store, or nil for a cluster in the file. It may be nil.
	Consul func() *consul.Store
	// ListPredecessors returns the PIDs of the older processes that still drain after an upgrade. It may be nil.
	ListPredecessors func() []int
	// Stopping, once closed, makes /readyz fail. It may be nil.
	Stopping <-chan struct{}
	Version  string
	Logger   *zap.Logger
}

type server struct {
	Options
	started      time.Time
	tables       tableCounter
	userCount    userCount
	certificates certificateCache
	// scanning lets one request at a time read the whole table, so that the
	// API can take only one processor from the mail.
	scanning sync.Mutex
}

// New returns a server that is ready to be given listeners.
func New(options Options) *http.Server {
	s := &server{Options: options, started: time.Now()}
	if s.Logger == nil {
		s.Logger = zap.NewNop()
	}
	errorLog := zap.NewStdLog(s.Logger)

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.Gatherer, promhttp.HandlerOpts{ErrorLog: errorLog, MaxRequestsInFlight: maxScrapes}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", s.ready)
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, page, "page/index.html") })
	mux.Handle("GET /page/{file}", http.FileServerFS(page))
	mux.HandleFunc("GET /peer", serveTunnel)
	mux.Handle("/api/", s.authorized(s.api()))

	return &http.Server{
		Handler:        withPolicy(mux),
		ReadTimeout:    readTimeout,
		WriteTimeout:   writeTimeout,
		IdleTimeout:    idleTimeout,
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       errorLog,
	}
}

func (s *server) api() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /api/v1/status", endpoint(s.status))
	mux.Handle("GET /api/v1/sessions", endpoint(s.sessions, "user", "backend", "search", "limit", "after"))
	mux.Handle("DELETE /api/v1/sessions", endpoint(s.kickMatching, "user", "backend"))
	mux.Handle("DELETE /api/v1/sessions/{id}", endpoint(s.kickOne))
	mux.Handle("GET /api/v1/backends", endpoint(s.backends, "limit", "after"))
	mux.Handle("GET /api/v1/cluster", endpoint(s.cluster))
	mux.Handle("GET /api/v1/cluster/sessions", endpoint(s.listClusterSessions, "user", "backend", "search", "limit", "after"))
	mux.Handle("DELETE /api/v1/cluster/sessions/{id}", endpoint(s.kickClusterSession))
	mux.HandleFunc("GET /api/v1/cluster/trace", s.traceCluster)
	mux.HandleFunc("GET /api/v1/trace", s.trace)
	mux.Handle("GET /api/v1/routes", endpoint(s.routes, "prefix", "limit", "after"))
	mux.Handle("GET /api/v1/locate", endpoint(s.locate, "user", "mailbox"))
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		writeError(w, refuse(http.StatusNotFound, "the API has no %s %s", r.Method, r.URL.Path))
	})
	return mux
}

func withPolicy(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "no-referrer")
		w.Header().Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}

func (s *server) authorized(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token := s.Token()
		scheme, offered, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		switch {
		case token == "":
			writeError(w, refuse(http.StatusForbidden, "the API is closed until admin.token_file is set"))
		case !strings.EqualFold(scheme, "Bearer") || !sameSecret(offered, token):
			w.Header().Set("WWW-Authenticate", `Bearer realm="imapproxy"`)
			writeError(w, refuse(http.StatusUnauthorized, "the token is missing or wrong"))
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// sameSecret compares digests, so that the time taken does not tell even the length.
func sameSecret(a, b string) bool {
	x, y := sha256.Sum256([]byte(a)), sha256.Sum256([]byte(b))
	return subtle.ConstantTimeCompare(x[:], y[:]) == 1
}

// ready does not look at Consul or the backends. Every proxy shares those, so
// a load balancer would take all of them out at once.
func (s *server) ready(w http.ResponseWriter, _ *http.Request) {
	select {
	case <-s.Stopping:
		http.Error(w, "stopping", http.StatusServiceUnavailable)
		return
	default:
	}
	table, err := s.table()
	if err == nil && len(table.Backends()) == 0 {
		// As when this proxy, unlike the others, may not register and has stopped serving.
		err = errors.New("the routing table has no backend; the log says why")
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	_, _ = fmt.Fprintln(w, "ready")
}
