package consulkv

import (
	"context"

	"github.com/hashicorp/consul/api"
)

// An Agent is the part of Consul's HTTP API that the project uses.
type Agent interface {
	// Transact runs a transaction with consistent reads. A rollback is reported in the response's Errors.
	Transact(ctx context.Context, ops api.TxnOps) (*api.TxnResponse, error)
	// ListKeys and ListInstances block for up to [BlockTime] while the result's index equals index.
	ListKeys(ctx context.Context, prefix, separator string, index uint64) ([]string, *api.QueryMeta, error)
	ListInstances(ctx context.Context, service string, passingOnly bool, index uint64) ([]*api.ServiceEntry, *api.QueryMeta, error)
	CreateSession(ctx context.Context, session *api.SessionEntry) (id string, err error)
	// RenewSession reports false if the session has ended.
	RenewSession(ctx context.Context, id string) (bool, error)
	DestroySession(ctx context.Context, id string) error
	// ReadOwnToken fails with an [api.StatusError] if ACLs are disabled.
	ReadOwnToken(ctx context.Context) error
}

// An HTTPAgent is a real [Agent].
type HTTPAgent struct{ API *api.Client }

func blockingQuery(ctx context.Context, index uint64) *api.QueryOptions {
	return (&api.QueryOptions{WaitIndex: index, WaitTime: BlockTime}).WithContext(ctx)
}

// Transact implements [Agent]. A consistent read is never older than one before it, even from a deposed leader.
func (a HTTPAgent) Transact(ctx context.Context, ops api.TxnOps) (*api.TxnResponse, error) {
	_, response, _, err := a.API.Txn().Txn(ops, (&api.QueryOptions{RequireConsistent: true}).WithContext(ctx))
	return response, err
}

// ListKeys implements [Agent].
func (a HTTPAgent) ListKeys(ctx context.Context, prefix, separator string, index uint64) ([]string, *api.QueryMeta, error) {
	return a.API.KV().Keys(prefix, separator, blockingQuery(ctx, index))
}

// ListInstances implements [Agent].
func (a HTTPAgent) ListInstances(ctx context.Context, service string, passingOnly bool, index uint64) ([]*api.ServiceEntry, *api.QueryMeta, error) {
	return a.API.Health().Service(service, "", passingOnly, blockingQuery(ctx, index))
}

// CreateSession implements [Agent].
func (a HTTPAgent) CreateSession(ctx context.Context, session *api.SessionEntry) (string, error) {
	id, _, err := a.API.Session().CreateNoChecks(session, new(api.WriteOptions).WithContext(ctx))
	return id, err
}

// RenewSession implements [Agent].
func (a HTTPAgent) RenewSession(ctx context.Context, id string) (bool, error) {
	entry, _, err := a.API.Session().Renew(id, new(api.WriteOptions).WithContext(ctx))
	return entry != nil, err
}

// DestroySession implements [Agent].
func (a HTTPAgent) DestroySession(ctx context.Context, id string) error {
	_, err := a.API.Session().Destroy(id, new(api.WriteOptions).WithContext(ctx))
	return err
}

// ReadOwnToken implements [Agent].
func (a HTTPAgent) ReadOwnToken(ctx context.Context) error {
	_, _, err := a.API.ACL().TokenReadSelf(new(api.QueryOptions).WithContext(ctx))
	return err
}
