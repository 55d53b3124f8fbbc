// Package imapenv implements [move.Environment] for real mail servers and the host's disk.
// It copies what an account has beside its messages, such as ACLs, subscriptions and scripts.
package imapenv

import (
	"crypto/sha256"
	"fmt"
	"path/filepath"

	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/ops/journal"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/routing/consul"
)

// New returns the real environment. Without Consul there are no moves, and store is nil.
func New(cfg *config.Config, store *consul.Store) move.Environment {
	return environment{cfg, store, new(control.Cache)}
}

type environment struct {
	config *config.Config
	store  *consul.Store
	cache  *control.Cache
}

func (e environment) OpenJournal(path string, scope *move.Scope) (*journal.File, error) {
	if path == "" {
		dir, err := e.config.CommandStateDir()
		if err != nil {
			return nil, fmt.Errorf("cannot keep a journal; name a file with --journal: %w", err)
		}
		// The address distinguishes clusters that use the same names.
		sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q", scope.Root, scope.Destination.Name, scope.Destination.Address))
		path = filepath.Join(dir, "moves", fmt.Sprintf("%x.jsonl", sum[:12]))
	}
	return journal.Open(path, scope.Root, scope.Destination.Name)
}

// Open reads a configuration file, and opens its cluster. The caller must close
// it. operation, such as "a move", is what an error says needs Consul.
func Open(path, operation string) (*move.Cluster, error) {
	cfg, err := config.LoadCluster(path)
	if err != nil {
		return nil, err
	} else if cfg.Consul == nil {
		return nil, fmt.Errorf("%s needs Consul, but the cluster is written in %s", operation, path)
	}
	store, err := consul.Open(*cfg.Consul)
	if err != nil {
		return nil, err
	}
	return NewCluster(cfg, store), nil
}

// NewCluster returns the real cluster, which must be closed. Without Consul, store is nil.
func NewCluster(cfg *config.Config, store *consul.Store) *move.Cluster {
	c := &move.Cluster{Config: cfg, Store: store, Environment: New(cfg, store)}
	if store != nil {
		c.Standbys = NewReplicator(cfg, store, nil)
	}
	return c
}
