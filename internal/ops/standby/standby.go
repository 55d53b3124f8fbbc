// Package standby does the work of the commands replicate, failover and failback.
package standby

import (
	"context"
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/move/imapenv"
	"github.com/imapproxy/imapproxy/internal/ops/replicate"
	"github.com/imapproxy/imapproxy/routing"
)

// withService lends work a replicator that has no lease yet, and the pairs of primaries or, given none, all.
func withService(ctx context.Context, c *console.Console, primaries []string, logger *zap.Logger, work func(*replicate.Service, []*routing.Pair) error) error {
	if c.Store == nil {
		return fmt.Errorf("standbys need Consul, but the cluster is written in %s", c.Path)
	}
	service := imapenv.NewReplicator(c.Config, c.Store, logger)
	defer service.Close()
	table, err := service.ReadTable(ctx)
	if err != nil {
		return err
	}
	pairs, err := replicate.SelectPairs(table, primaries)
	if err != nil {
		return err
	}
	return work(service, pairs)
}

var errNoPair = errors.New("no backend has a standby; imapproxy backend set NAME --standby OTHER gives one")

// Replicate runs until ctx ends.
func Replicate(ctx context.Context, c *console.Console, primaries []string, logger *zap.Logger) error {
	return withService(ctx, c, primaries, logger, func(service *replicate.Service, pairs []*routing.Pair) error {
		if len(pairs) == 0 {
			logger.Warn("waiting", zap.Error(errNoPair))
		}
		return service.Run(ctx, primaries)
	})
}

// Execute carries out an order on each selected pair.
func Execute(ctx context.Context, c *console.Console, primaries []string, order replicate.Order) error {
	return withService(ctx, c, primaries, nil, func(service *replicate.Service, pairs []*routing.Pair) error {
		if len(pairs) == 0 {
			return errNoPair
		}
		var failures []error
		for _, pair := range pairs {
			result, err := service.Execute(ctx, pair.Primary.Name, order)
			for _, line := range result.Lines {
				c.Say("%s", line)
			}
			failures = append(failures, err)
		}
		return errors.Join(failures...)
	})
}

// Repair merges into each primary what only its standby has of the tree that name is the root of.
func Repair(ctx context.Context, c *console.Console, name string) error {
	key, err := console.ParseUser(name)
	if err != nil && (key.Name().IsZero() || !key.Name().IsRoot()) {
		return err
	}
	table, err := c.LoadWholeTable(ctx, key)
	if err != nil {
		return err
	}
	root := table.Canonical(key.Name())
	var primaries []string
	for _, pair := range table.ListPairsIn(root) {
		primaries = append(primaries, pair.Primary.Name)
	}
	if primaries == nil {
		return fmt.Errorf("%s is on no backend that has a standby", root)
	}
	return Execute(ctx, c, primaries, replicate.Order{Action: replicate.ActionRepair, Name: root})
}
