package sessionenv

import (
	"slices"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
)

// ErrNotReplicated is the answer to a command that has stored a message which may not be acknowledged.
var ErrNotReplicated = wire.No("UNAVAILABLE", "The message could not be stored safely; try again later")

// maxChanges limits the changes that are collected before the replicator is notified.
const maxChanges = 64

type change struct {
	name          namespace.Name
	hasAttributes bool
}

// RecordChange records that the current command may change a mailbox. Without hasAttributes, it changes only messages and their flags.
func (e *Env) RecordChange(name namespace.Name, hasAttributes bool) {
	if c := (change{name, hasAttributes}); e.Table.PairOf(name) != nil && !slices.Contains(e.changes, c) {
		if len(e.changes) == maxChanges {
			e.PublishChanges()
		}
		e.changes = append(e.changes, c)
	}
}

// PublishChanges follows the replies to the commands that have called RecordChange.
func (e *Env) PublishChanges() {
	for _, c := range e.changes {
		e.Cluster.Standbys().Notify(e.Table, c.name, c.hasAttributes)
	}
	e.changes = nil
}

// AwaitStandby is [replica.Guard.Await] for the current command. It may be called from several goroutines.
func (e *Env) AwaitStandby(name namespace.Name, isTree bool) error {
	if err := e.Cluster.Standbys().Await(e.Context, e.Table, name, isTree); err != nil {
		e.Log.Warn("cannot acknowledge a message", zap.Error(err))
		return ErrNotReplicated
	}
	return nil
}

// Admit is [replica.Guard.Admit] for the current command.
func (e *Env) Admit(name namespace.Name, isStore bool) error {
	if err := e.Cluster.Standbys().Admit(e.Context, e.Table, name, isStore, e.Limits().HoldTimeout); err != nil {
		e.Log.Warn("cannot open a mailbox that has a standby", zap.Error(err))
		return cluster.ErrUnavailable
	}
	return nil
}
