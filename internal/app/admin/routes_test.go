package admin

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
)

func BenchmarkMillionRoutes(b *testing.B) {
	// A foreign backend, so that the proxy connects to nothing.
	cluster := &routing.Cluster{Backends: map[string]routing.Backend{"mail1": {Public: "mail1.example.org"}}}
	spec := &routing.Spec{Backends: []string{"mail1"}, Mode: routing.ModeRefer}
	for i := range 1_000_000 {
		cluster.Routes = append(cluster.Routes, routing.Entry{Key: routing.KeyOf(namespace.Inbox(fmt.Sprint("u", i))), Spec: spec})
	}
	p := proxy.New(proxy.Options{Logger: zap.NewNop(), Metrics: metrics.New(prometheus.NewRegistry())})
	p.SetTable(routing.New(cluster))
	handler := New(Options{Proxy: p, Token: func() string { return "token" }}).Handler

	for _, path := range []string{"routes?limit=1000", "routes?prefix=user/u5000", "locate?user=u500000"} {
		b.Run(path, func(b *testing.B) {
			b.ReportAllocs()
			request := httptest.NewRequest(http.MethodGet, "/api/v1/"+path, http.NoBody)
			request.Header.Set("Authorization", "Bearer token")
			for b.Loop() {
				reply := httptest.NewRecorder()
				if handler.ServeHTTP(reply, request); reply.Code != http.StatusOK {
					b.Fatal(reply.Body)
				}
			}
		})
	}
}
