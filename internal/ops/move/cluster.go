package move

import (
	"context"
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
)

// A Cluster is everything outside the process that moves use.
type Cluster struct {
	Config *config.Config
	Store  *consul.Store
	Environment
	// Standbys is used only for backends that have one.
	Standbys Standbys
}

// An Environment is the host's disk and the mail servers.
type Environment interface {
	// OpenJournal opens the file at path or, if that is empty, the default one of the move.
	OpenJournal(path string, scope *Scope) (*journal.File, error)
	// Connect logs in to the job's source, and gives job.Syncer its stores.
	Connect(ctx context.Context, job *Job) (Accounts, error)
	// Audit runs an audit, which includes the search for destinations that were rolled back.
	Audit(ctx context.Context, a *audit.Audit) (*audit.Report, error)
}

// ErrNoUser is the cause of the error for a user who is not on the source.
var ErrNoUser = errors.New("no such user")

// LoadTable is [consul.Store.Load], but refuses a table that is damaged.
func LoadTable(ctx context.Context, store *consul.Store, only ...routing.Key) (*routing.Table, error) {
	table, problems, err := store.Load(ctx, only...)
	for _, p := range problems {
		if errors.Is(p.Err, consul.ErrDamaged) {
			return nil, fmt.Errorf("the key %s: %w; imapproxy check says how to repair it", p.Key, p.Err)
		}
	}
	return table, err
}
