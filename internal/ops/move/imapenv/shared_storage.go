package imapenv

import (
	"fmt"
	"slices"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
)

// checkDistinctStorage fails if the two backends serve the same storage, as one server
// does under two addresses. Whatever the move did to its copy it would then do to
// the original, and the operator would be left to delete the only one.
func (a *imapAccounts) checkDistinctStorage() error {
	to := a.destination.Listing
	names, probe := a.sourceMailboxes(), namespace.Scratch(a.Scope.Root, time.Now(), a.Syncer.RunID)
	if a.With != "" {
		// To open anything on the destination may give INBOX an identity, which the
		// --with command would then have to change. So the source is the one to make the probe.
		if len(names) == 0 || !slices.Equal(names, namespace.ParentsFirst(to.Mailboxes)) {
			return nil
		}
		return a.probe(probe, a.source, a.destination)
	}
	for _, name := range names {
		if _, both := to.Mailboxes[name]; !both {
			continue
		}
		if validity := a.source.Validity(name); validity != 0 && validity == a.destination.Validity(name) {
			if a.differInIdentity(name) {
				return nil
			}
			return a.probe(probe, a.destination, a.source)
		}
	}
	return nil
}

// differInIdentity reports whether the servers' own identifiers prove that they have two different mailboxes of this name.
func (a *imapAccounts) differInIdentity(name namespace.Name) bool {
	if (a.source.Product() == product.Cyrus) != (a.destination.Product() == product.Cyrus) {
		return true
	}
	var identities [2]string
	for i, s := range []*mailstore.Account{a.source, a.destination} {
		encoded, _ := s.Encode(name) // It has just been listed.
		if identities[i], _ = s.GetMailboxIdentity(encoded); identities[i] == "" {
			selection, _ := s.Select(encoded, true) // A lost connection fails the next command.
			identities[i] = selection.ID
			_ = s.Unselect()
		}
	}
	return identities[0] != "" && identities[1] != "" && identities[0] != identities[1]
}

// probe makes a mailbox on one server for a moment, and looks for it on the
// other. An equal UIDVALIDITY proves nothing, since servers take it from the clock.
func (a *imapAccounts) probe(name namespace.Name, maker, other *mailstore.Account) error {
	encoded, err := maker.Encode(name)
	if err != nil {
		return err
	}
	if status, err := maker.Do(wire.Command("CREATE", encoded)); err != nil || !status.OK() {
		return err
	}
	shared := other.Validity(name) != 0
	if err := maker.Must(wire.Command("DELETE", encoded)); err != nil {
		a.Report.Warnf("%s stays on %s as an empty mailbox: %v", name, maker.Name, err)
	}
	if shared {
		return fmt.Errorf("%s and %s serve the same storage, so there is nothing to copy; use imapproxy route set", a.source.Name, a.destination.Name)
	}
	return other.Failure()
}
