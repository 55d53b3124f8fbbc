package consul

import (
	"context"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/internal/registration"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// A Proxy is the registration of one process.
type Proxy = registration.Proxy

// Proxies returns the registrations, by ID.
func (s *Store) Proxies(ctx context.Context) ([]Proxy, error) {
	n, _, err := tableview.ReadSnapshot(ctx, s.kv)
	return registration.DecodeAll(api.KVPairs(n)), err
}

// Forget removes a proxy's registrations, so that moves no longer wait for it.
// The caller vouches that it is dead. One that is alive and can reach Consul
// registers again.
func (s *Store) Forget(ctx context.Context, id string) error {
	return registration.Forget(ctx, s.kv, id)
}
