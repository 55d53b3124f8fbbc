package mailsync

import (
	"cmp"
	"context"

	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

// Rehearse copies some messages of source to the empty mailbox of that name on the destination, one at a
// time, and verifies the copies as a final pass would. It keeps no checkpoint, and no UID.
func (s *Syncer) Rehearse(ctx context.Context, source Ref, messages mailstate.Index) error {
	m := &mailbox{syncer: s, name: source.Name, onDestination: true, saved: true}
	m.Role, m.Inexact, m.DestinationName = Sweep, s.Policy.Inexact, s.Destination.Backend()
	m.Source = mailstate.Snapshot{Status: mailstate.Status{Validity: source.Validity}, Index: messages}
	if err := m.readDestination(ctx); err != nil || len(messages) == 0 {
		return err
	}
	var appends []Operation
	for i := range messages {
		appends = append(appends, Append{Messages: messages[i : i+1]})
	}
	if err := newExecutor(m).applyAll(ctx, appends); err != nil {
		return err
	}
	if err := m.readDestination(ctx); err != nil {
		return err
	}
	m.Role, m.Source.Validity = Final, 0 // The UIDs are not compared.
	p := &planner{State: &m.State}
	err := cmp.Or(p.checkBytes(), p.verify())
	for _, warning := range p.Warnings {
		s.Observer.Warnf("%s: %s", m.name, warning)
	}
	return err
}
