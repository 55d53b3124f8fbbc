package consul

import (
	"context"
	"encoding/json"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing/internal/keypath"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// ReadMoveState is a [moved.StateReader]. It reads the records last, so that a move which ends meanwhile is not missed.
func (s *Store) ReadMoveState(ctx context.Context, name namespace.Name, backend string) (state moved.State, err error) {
	reservations, err := s.kv.Tree(ctx, movesDir)
	if err != nil {
		return state, err
	}
	for _, pair := range reservations {
		var record tableview.HoldRecord
		if pair.Session != "" && json.Unmarshal(pair.Value, &record) == nil {
			key, err := keypath.Parse(record.Root)
			state.IsRunning = state.IsRunning || err == nil && key.Name().Contains(name)
		}
	}
	checkpoints, _, err := s.kv.ListKeys(ctx, moved.CheckpointPrefix(backend, name.Root()), "/", 0)
	if err != nil {
		return state, err
	}
	state.HasCheckpoints = len(checkpoints) > 0
	state.Finished, err = moved.In(ctx, s.kv, name)
	return state, err
}
