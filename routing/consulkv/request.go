package consulkv

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	// RequestTimeout bounds every request, beyond the time for which it asks to block.
	RequestTimeout = 15 * time.Second
	// electionTimeout is how long a request is repeated while the servers elect a leader.
	electionTimeout = 30 * time.Second
	electionPause   = 250 * time.Millisecond
)

// Request runs one request, and runs it again while the agent answers that it
// has lost the servers' leader. An agent that does not answer is not waited for.
func (c *Client) Request(ctx context.Context, send func(context.Context) error) error {
	return c.BlockingRequest(ctx, 0, send)
}

// BlockingRequest is request for a query that asks Consul to wait for a change.
func (c *Client) BlockingRequest(ctx context.Context, wait time.Duration, send func(context.Context) error) error {
	for deadline := time.Now().Add(wait + electionTimeout); ; Sleep(ctx, electionPause) {
		timed, cancel := context.WithTimeout(ctx, wait+RequestTimeout)
		err := send(timed)
		cancel()
		if err == nil || !leaderLost(err) || ctx.Err() != nil || time.Now().After(deadline) {
			return c.Explain(err)
		}
		c.elections.Add(1)
	}
}

// leaderSigns are parts of the errors with which an agent answers during an election.
var leaderSigns = []string{
	"No cluster leader", "leadership lost", "not the leader", "leadership transfer", "Not ready to serve consistent reads",
	"raft is already shutdown", "rpc error getting client", "Raft leader not found", "No known Consul servers", "timed out enqueuing operation",
	// The agent's connection to a server has broken.
	"call: EOF", "call: unexpected EOF", "call: stream closed", "call: session shutdown", "call: connection reset",
	"call: connection write timeout", "call: i/o deadline reached", "call: read tcp", "call: write tcp",
}

// The causes of Consul's errors are told by their text, since a transaction
// reports nothing else.
func mentions(err error, texts ...string) bool {
	return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(err.Error(), text) })
}

func leaderLost(err error) bool { return !errors.Is(err, ErrConflict) && mentions(err, leaderSigns...) }

// IsDenied reports whether the ACL token is the cause of an error.
func IsDenied(err error) bool { return mentions(err, "Permission denied", "ACL not found") }

// Explain adds to an error where it came from, and its likely remedy.
func (c *Client) Explain(err error) error {
	var hint string
	switch {
	case err == nil:
		return nil
	case IsDenied(err):
		hint = "the ACL token is unknown or lacks a right: "
	case mentions(err, "too large"):
		hint = "the change exceeds the agent's limits.txn_max_req_len or limits.kv_max_value_size, which must be at least 512 KB: "
	case mentions(err, "cross datacenter lock"):
		hint = "only a server takes locks in another datacenter; set consul.address to a server, or to an agent of that datacenter: "
	}
	return fmt.Errorf("consul at %s: %s%w", c.Address, hint, err)
}

// Sleep waits for a time, or until ctx ends.
func Sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
