// Package accounttest creates accounts on the backends of package memcluster.
package accounttest

import (
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/config/limits"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/admission"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionlog"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/test/memcluster"
)

// NewCluster returns the state that a proxy with table shares among its sessions.
func NewCluster(t testing.TB, table *routing.Table) *cluster.Cluster {
	c := cluster.New(cluster.NewConfig(limits.Default(), nil, ""), newMetrics(), func(string, error) {})
	t.Cleanup(c.Close)
	c.SetTable(table)
	return c
}

func newMetrics() *metrics.Set { return metrics.New(prometheus.NewRegistry()) }

// TryLogin returns a new account, and how its login has ended.
func TryLogin(t testing.TB, c *cluster.Cluster, user, password string) (*account.Account, account.Outcome, error) {
	t.Helper()
	a := account.New(t.Context(), c, &sessionlog.Logger{Base: zap.NewNop()}, new(sessionenv.Request))
	t.Cleanup(a.Connections.Close)
	permit, _ := admission.NewLimiter(limits.HitsIn(newMetrics())).Enter(a.Limits(), 0)
	if err := a.Begin(); err != nil {
		t.Fatal(err)
	}
	outcome, _, err := a.Login(backend.Login{User: user, Secret: password}, sessionenv.Client{Permit: &permit})
	return a, outcome, err
}

// LoginAlice returns Alice's account, logged in and with a command begun.
func LoginAlice(t testing.TB, c *cluster.Cluster) *account.Account {
	t.Helper()
	a, _, err := TryLogin(t, c, "alice", memcluster.Password)
	if err != nil {
		t.Fatal(err)
	}
	return a
}
