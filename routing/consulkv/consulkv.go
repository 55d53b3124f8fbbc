// Package consulkv is how the project speaks to Consul's key-value store: in
// transactions, under one prefix, with a limit on every wait.
//
// A request outlasts an election of Consul's leader. An error names the agent,
// and the likely remedy. The package knows nothing of what the keys mean.
package consulkv

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/consul/api"
)

const (
	// BlockTime is how long a query asks Consul to wait for a change.
	BlockTime = 10 * time.Second
	// LeaveTimeout keeps an unreachable Consul from holding up a stop.
	LeaveTimeout = 2 * time.Second
)

// A Client reaches the keys under one prefix. It is safe for concurrent use.
type Client struct {
	Agent Agent
	// Address is the agent's, and Prefix ends in a slash.
	Address, Prefix string

	// conditions start every transaction.
	conditions []api.KVTxnOp
	elections  *atomic.Uint64
}

// NewClient returns the client for the keys under prefix, which ends in a slash.
func NewClient(agent Agent, address, prefix string) *Client {
	return &Client{Agent: agent, Address: address, Prefix: prefix, elections: new(atomic.Uint64)}
}

// WithCondition returns a client whose every transaction fails with [ErrConflict] unless condition holds.
func (c *Client) WithCondition(condition api.KVTxnOp) *Client {
	conditional := *c
	conditional.conditions = append(slices.Clone(c.conditions), condition)
	return &conditional
}

// MaxOps returns how many operations fit in one of the client's transactions.
func (c *Client) MaxOps() int { return MaxOps - len(c.conditions) }

// ElectionRetries counts the requests that were repeated because the servers had no leader.
func (c *Client) ElectionRetries() uint64 { return c.elections.Load() }

// Tree returns the pairs whose keys start with a text.
func (c *Client) Tree(ctx context.Context, start string) (api.KVPairs, error) {
	pairs, err := c.Transact(ctx, api.KVTxnOp{Verb: api.KVGetTree, Key: start})
	return WithoutFolders(pairs), err
}

// WithoutFolders leaves out the keys that Consul's web UI makes for folders.
func WithoutFolders(pairs api.KVPairs) api.KVPairs {
	return slices.DeleteFunc(pairs, func(p *api.KVPair) bool { return strings.HasSuffix(p.Key, "/") && len(p.Value) == 0 })
}

// ListKeys lists a folder, once it may have changed since index. An index of 0
// returns at once, and so does 1 if Consul holds any key.
func (c *Client) ListKeys(ctx context.Context, dir, separator string, index uint64) (keys []string, meta *api.QueryMeta, err error) {
	err = c.BlockingRequest(ctx, BlockTime, func(ctx context.Context) (err error) {
		keys, meta, err = c.Agent.ListKeys(ctx, c.Prefix+dir, separator, index)
		return err
	})
	return keys, meta, err
}
