package account

import (
	"context"

	"github.com/imapproxy/imapproxy/proxy/internal/auth"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
)

// NewDelegate returns an account that acts for u, who has presented no credentials, under
// the table and configuration of parent. It can enter only backends with a master login.
// No move waits for it. The caller closes its Connections.
func NewDelegate(ctx context.Context, parent *sessionenv.Env, u *auth.User) *Account {
	a := New(ctx, parent.Cluster, parent.Log, new(sessionenv.Request))
	a.env.Table, a.env.Config, a.env.User = parent.Table, parent.Config, u
	return a
}
