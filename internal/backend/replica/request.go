// Package replica is the link from proxies and commands to the replicator of a pair,
// and the [Guard] with which a proxy acknowledges mail.
//
// A message is acknowledged only if the standby has it, or if Consul says that its bucket is out
// of sync. No tree of a bucket that is being promoted is opened before the replicator has promoted it.
package replica

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// A Kind says what a request is for.
type Kind string

// The kinds of request.
const (
	// KindSync is answered once the standby has the new messages of Name or, with IsTree, of all the mailboxes in its tree.
	KindSync Kind = "sync"
	// KindNotify queues Changes.
	KindNotify Kind = "notify"
	// KindPromote is answered once the tree of Name may be served from the standby.
	KindPromote Kind = "promote"
	KindStatus  Kind = "status"
	// KindOrder runs the order that a command has stored in Consul under Order. So only those who may write there give orders.
	KindOrder Kind = "order"
)

// A Request goes to the replicator of the pair of Primary.
type Request struct {
	Kind    Kind           `json:"kind"`
	Primary string         `json:"primary"`
	Name    namespace.Name `json:"name,omitzero"`
	IsTree  bool           `json:"tree,omitzero"`
	Changes []Change       `json:"changes,omitzero"`
	Order   string         `json:"order,omitzero"`
}

// A Change names a tree that a client has changed.
type Change struct {
	Root namespace.Name `json:"root"`
	// HasAttributes is set if more than messages and their flags may have changed.
	HasAttributes bool `json:"attributes,omitzero"`
}

// A Reply is the outcome of a request.
type Reply struct {
	// Error is empty after a success.
	Error string `json:"error,omitzero"`
	// IsNotOwner is set if the process does not have the pair's lease, or has just lost it.
	IsNotOwner bool    `json:"not_owner,omitzero"`
	Status     *Status `json:"status,omitzero"`
	// Result is that of an order.
	Result json.RawMessage `json:"result,omitzero"`
}

// A Status is what only a running replicator knows of its pair.
type Status struct {
	// LagSeconds is the age of the oldest known change that the standby lacks.
	LagSeconds float64 `json:"lag_seconds"`
	// PendingTrees counts the users and shared trees that have such changes.
	PendingTrees int `json:"pending"`
	// PrimaryError and StandbyError say why a backend cannot be reached.
	PrimaryError string `json:"primary_error,omitzero"`
	StandbyError string `json:"standby_error,omitzero"`
}

// A Handler answers requests.
type Handler func(context.Context, Request) Reply

// A Sender delivers a request. An error means that no reply has come.
type Sender func(context.Context, *routing.Replicator, Request) (Reply, error)

// ErrNoReplicator reports a pair whose lease no live process has.
var ErrNoReplicator = errors.New("no replicator is running")

// Call sends a request to the replicator of pair. If that may yet be taken over by another, the error wraps [ErrNoReplicator].
func (send Sender) Call(ctx context.Context, pair *routing.Pair, request Request) (Reply, error) {
	if pair.Replicator == nil {
		return Reply{}, ErrNoReplicator
	}
	request.Primary = pair.Primary.Name
	switch reply, err := send(ctx, pair.Replicator, request); {
	case err != nil && ctx.Err() != nil:
		return reply, context.Cause(ctx)
	case err != nil:
		return reply, fmt.Errorf("%w that answers at %s: %w", ErrNoReplicator, pair.Replicator.Address, err)
	case reply.IsNotOwner:
		return reply, ErrNoReplicator
	case reply.Error != "":
		return reply, errors.New(reply.Error)
	default:
		return reply, nil
	}
}
