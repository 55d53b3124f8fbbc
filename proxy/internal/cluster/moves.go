package cluster

import (
	"context"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// SetMoveStateReader sets the source of [Cluster.ReadMoveState].
func (c *Cluster) SetMoveStateReader(read moved.StateReader) { c.readMoveState.Store(&read) }

// ReadMoveState is a [moved.StateReader]. Without a source there are no moves.
func (c *Cluster) ReadMoveState(ctx context.Context, name namespace.Name, backend string) (moved.State, error) {
	if read := c.readMoveState.Load(); read != nil {
		return (*read)(ctx, name, backend)
	}
	return moved.State{}, nil
}
