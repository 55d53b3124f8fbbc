// Package console is what every command that shows or edits a cluster has: its
// configuration, its table, and the operator's terminal.
//
// Results go to one writer, fit for a pipe; warnings and progress go to
// another. Commands that only read also work on a cluster that is in the
// configuration file.
package console

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
)

// maxListed limits the bad entries that a command warns of.
const maxListed = 20

// A Console is one command's access to the cluster that a configuration file leads to.
type Console struct {
	// Yes makes a change that hides or deletes mail without asking.
	Yes bool
	// AllowNoRoutes accepts a cluster in the file that has no routes yet.
	AllowNoRoutes bool

	Path     string
	Config   *config.Config
	Store    *consul.Store // nil if the cluster is in the file
	Out, Log io.Writer
}

// Open reads the configuration file at path. It does not connect.
func Open(path string, out, log io.Writer) (*Console, error) {
	cfg, err := config.LoadCluster(path)
	if err != nil {
		return nil, err
	}
	c := &Console{Path: path, Config: cfg, Out: out, Log: log}
	if cfg.Consul != nil {
		c.Store, err = consul.Open(*cfg.Consul)
	}
	return c, err
}

// Load reads the table, or as much of it as bears on the given keys.
func (c *Console) Load(ctx context.Context, only ...routing.Key) (*routing.Table, []consul.Problem, error) {
	if c.Store == nil {
		if err := c.Config.Written.NoRoutes; err != nil && !c.AllowNoRoutes {
			return nil, nil, fmt.Errorf("%s: cluster: %w", c.Path, err)
		}
		return routing.New(c.Config.Cluster), nil, nil
	}
	return c.Store.Load(ctx, only...)
}

// LoadTable is Load for a command that only warns of bad entries.
func (c *Console) LoadTable(ctx context.Context, only ...routing.Key) (*routing.Table, error) {
	table, problems, err := c.Load(ctx, only...)
	return table, c.WarnOf(table, problems, err)
}

// LoadWholeTable is LoadTable for a command that would be wrong if any route were missing.
func (c *Console) LoadWholeTable(ctx context.Context, only ...routing.Key) (*routing.Table, error) {
	table, problems, err := c.Load(ctx, only...)
	if at := slices.IndexFunc(problems, IsDamage); at >= 0 {
		return nil, fmt.Errorf("the key %s: %w; imapproxy check says how to repair it", problems[at].Key, problems[at].Err)
	}
	return table, c.WarnOf(table, problems, err)
}

// IsDamage reports whether routes may be missing because of p.
func IsDamage(p consul.Problem) bool { return errors.Is(p.Err, consul.ErrDamaged) }

// WarnOf warns of what a load has found, and returns its error.
func (c *Console) WarnOf(table *routing.Table, problems []consul.Problem, err error) error {
	for _, p := range problems[:min(len(problems), maxListed)] {
		c.Warn("%s: %v", p.Key, p.Err)
	}
	if len(problems) > maxListed {
		c.Warn("%d entries in all are bad", len(problems))
	}
	if err == nil && table.Len() == 0 && len(table.Backends()) == 0 {
		c.Warn("the cluster in Consul is empty, or the ACL token may not read it")
	}
	return err
}

// LoadBackends is LoadTable for a command that needs no imported routes.
func (c *Console) LoadBackends(ctx context.Context) (*routing.Table, error) {
	return c.LoadTable(ctx, routing.Key{})
}

// RequireConsul fails for a cluster that is in the file.
func (c *Console) RequireConsul() error {
	if c.Store == nil {
		return fmt.Errorf("this command needs Consul, but the cluster is written in %s: edit that file, and send the proxy SIGHUP", c.Path)
	}
	return nil
}
