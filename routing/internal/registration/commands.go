package registration

import (
	"context"
	"fmt"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/generation"
)

// Forget deletes every registration of the proxy id.
func Forget(ctx context.Context, kv *consulkv.Client, id string) error {
	pairs, err := kv.Tree(ctx, Dir)
	if err != nil {
		return err
	}
	var ops []api.KVTxnOp
	for _, pair := range pairs {
		if Decode(pair).ID == id {
			ops = append(ops, api.KVTxnOp{Verb: api.KVDelete, Key: pair.Key})
		}
	}
	if len(ops) == 0 {
		return fmt.Errorf("no proxy is registered as %q", id)
	}
	return kv.TransactEach(ctx, ops)
}

// ReadRejecting is [ListRejecting] for the registrations that are in Consul now.
func ReadRejecting(ctx context.Context, kv *consulkv.Client) ([]Proxy, error) {
	pairs, err := kv.Transact(ctx, api.KVTxnOp{Verb: api.KVGetTree, Key: generation.Key}, api.KVTxnOp{Verb: api.KVGetTree, Key: Dir})
	return ListRejecting(pairs), err
}

// Accept is [generation.Accept] for the rollbacks that the registrations report.
func Accept(ctx context.Context, kv *consulkv.Client) error {
	proxies, err := ReadRejecting(ctx, kv)
	if err != nil {
		return err
	}
	var rollbacks []*generation.Rollback
	for _, p := range proxies {
		rollbacks = append(rollbacks, p.Rollback)
	}
	return generation.Accept(ctx, kv, rollbacks)
}
