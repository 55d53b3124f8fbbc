package migrate

import (
	"context"

	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/move/imapenv"
	"github.com/imapproxy/imapproxy/routing"
)

// ClearFailure follows the successful move of options, and makes a migration in which that subtree has failed count it as moved.
func ClearFailure(ctx context.Context, options *move.Options) error {
	key, err := routing.ParseKey(options.Name)
	if err != nil {
		return err
	}
	cluster, err := imapenv.Open(options.Config, "a move")
	if err != nil {
		return err
	}
	defer cluster.Close()
	table, err := move.LoadTable(ctx, cluster.Store, key)
	if err != nil {
		return err
	}
	return progress.RecordManualMove(ctx, cluster.Store.KV(), table.Canonical(key.Name()), options.Backend)
}
