package imapenv

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// writeTombstone records the owner's canonical name in the source's account, so that proxies recognise the
// stale copy under any other name. It precedes the hold, and has no effect while every route leads there.
func (a *imapAccounts) writeTombstone(context.Context) error {
	owner, source := a.Scope.Root.Owner(), a.source.Backend()
	if owner == "" {
		return nil
	}
	users, err := a.source.ReadTombstones(a.source.View, owner)
	for _, user := range users {
		if a.Scope.Table.Canonical(namespace.Inbox(user)) != a.Scope.Root.Root() && a.Scope.Table.LeadsElsewhere(user, source) {
			return fmt.Errorf("on %s, %s is another name of %s, whose mail has been moved; move user/%s instead", source, owner, user, user)
		}
	}
	if err == nil && !slices.Contains(users, owner) {
		err = a.source.SetTombstone(a.source.View, owner, true)
	}
	if errors.As(err, new(wire.Status)) && a.source.Failure() == nil {
		return a.TolerateScripts("backend %s refuses the tombstone mailbox (%v), so another login name could open the stale copy", source, err)
	}
	return err
}

// deleteTombstone follows the switch of a move back, once all of the owner's routes lead to the destination.
func (a *imapAccounts) deleteTombstone(context.Context) error {
	owner := a.Scope.Root.Owner()
	if owner == "" || !a.Scope.Table.Backend(a.Backend).WasSource || a.Scope.Table.LeadsElsewhere(owner, a.Backend) {
		return nil
	}
	_ = a.destination.SetTombstone(a.destination.View, owner, false) // One that stays has no effect.
	return a.destination.Failure()
}
