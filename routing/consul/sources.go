package consul

import (
	"context"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// MarkSource makes proxies look for tombstones on b, which may be nil.
func (s *Store) MarkSource(ctx context.Context, b *routing.Backend) (err error) {
	if b != nil && !b.WasSource {
		_, err = s.KV().Transact(ctx, api.KVTxnOp{Verb: api.KVSet, Key: tableview.SourcesDir + b.Name, Value: []byte("{}")})
	}
	return err
}
