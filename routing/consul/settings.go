package consul

import (
	"context"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/internal/generation"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

// ReadSettings returns the settings as they are written, and the index for [Store.WriteSettings]. Both are zero if there are none.
func (s *Store) ReadSettings(ctx context.Context) (text []byte, index uint64, err error) {
	snapshot, _, err := tableview.ReadSnapshot(ctx, s.kv)
	if err != nil {
		return nil, 0, err
	}
	if pair := snapshot.Get(tableview.SettingsKey); pair != nil {
		return pair.Value, pair.ModifyIndex, nil
	}
	return nil, 0, nil
}

// WriteSettings replaces the settings, unless they have changed since index.
func (s *Store) WriteSettings(ctx context.Context, text []byte, index uint64) error {
	return generation.Commit(ctx, s.kv, api.KVTxnOp{Verb: api.KVCAS, Key: tableview.SettingsKey, Value: text, Index: index})
}
