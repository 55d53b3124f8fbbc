package imapenv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/routing/shares"
)

// getACLScope exempts the mailbox's owner, whom copyOwnerRights checks, and the user who writes the copy and its ACL.
func (a *imapAccounts) getACLScope(name namespace.Name) product.Scope {
	login, exempt := &a.Scope.Table.Settings().Login, a.destination.Owners(name)
	if a.source.IsOwnerOf(name) {
		exempt = append(exempt, a.source.Owners(name)...)
	}
	return product.Scope{Exempt: exempt, DefaultDomain: login.DefaultDomain, Anonymous: login.Anonymous, Public: name.Owner() == ""}
}

func readACL(s *mailstore.Account, name namespace.Name) (transfer.ACL, error) {
	encoded, err := s.Encode(name)
	if err != nil {
		return nil, err
	}
	return transfer.ReadACL(s.Conn, encoded)
}

// readSourceACL returns the rights that a mailbox's copy may grant. Its Entries are nil if there is nothing to compare.
func (a *imapAccounts) readSourceACL(name namespace.Name) (product.ACL, error) {
	entries, err := readACL(a.source, name)
	a.acls[name] = entries
	switch hasACLs := a.source.Capabilities.Has("ACL"); {
	case err != nil || entries != nil:
	case hasACLs && a.role != mailsync.Final && a.hasAdminRight(name): // It has been deleted or renamed since it was listed.
	case name.Owner() != "": // A copy that only the owner can access gives nobody a right.
		if entries = (transfer.ACL{}); hasACLs {
			a.RecordAlteration(move.LossACL, name, "%s may not read its ACL, so only its owner has rights on %s", a.source.Login.User, a.Backend)
		}
	case hasACLs:
		err = fmt.Errorf("%s may not read its ACL, so others might gain access; name a --source-user who may", a.source.Login.User)
	}
	return product.ACL{Product: a.source.Product(), Entries: entries}, err
}

// hasAdminRight reports false only if the source says that the login lacks the right a to a mailbox.
func (a *imapAccounts) hasAdminRight(name namespace.Name) bool {
	rights, _ := a.source.OwnRights(name) // A lost connection fails the next command.
	return strings.Contains(rights, "a")
}

// translateACL returns the entries for the destination, under which nobody gains a right.
func (a *imapAccounts) translateACL(name namespace.Name, source product.ACL) (transfer.ACL, error) {
	translated, leftOut, err := product.TranslateACL(source, a.destination.Product(), a.getACLScope(name))
	if err != nil {
		return nil, a.explainGain(err)
	}
	for _, identifier := range leftOut {
		if product.IsGlobal(source.Product, identifier) {
			a.Report.Warnf("the rights of %q are left out: they come from the global ACL of %s, which is part of its configuration", identifier, a.source.Name)
		} else {
			a.Report.Warnf("the rights of %q are left out: on %s that would mean somebody else", identifier, a.destination.Name)
		}
	}
	return translated, nil
}

func (a *imapAccounts) explainGain(err error) error {
	return fmt.Errorf("on %s, %w; no flag accepts that, so change the ACL on either backend", a.Backend, err)
}

// compareRights fails if anybody gains an effective right under the destination's entries, and records a loss of one.
func (a *imapAccounts) compareRights(name namespace.Name, source product.ACL, entries transfer.ACL) error {
	if !a.destination.Capabilities.Has("ACL") { // Without ACLs, only personal mailboxes are private.
		if entries = (transfer.ACL{}); name.Owner() == "" {
			entries["anyone"] = backend.AllRights
		}
	}
	scope, destination := a.getACLScope(name), product.ACL{Product: a.destination.Product(), Entries: entries}
	if err := product.CheckNoGain(source, destination, scope); err != nil {
		return a.explainGain(err)
	}
	// Global entries are the source's configuration, and no part of the mailbox.
	local := product.ACL{Product: source.Product, Entries: maps.Clone(source.Entries)}
	maps.DeleteFunc(local.Entries, func(identifier, _ string) bool { return product.IsGlobal(source.Product, identifier) })
	if err := product.CheckNoGain(destination, local, scope); err != nil && product.CheckNoGain(destination, source, scope) != nil {
		a.RecordAlteration(move.LossACL, name, "backend %s did not take all of the ACL: %s", a.Backend, describeLostRights(err))
	}
	return nil
}

// describeLostRights describes the result of [product.CheckNoGain] with its ACLs swapped.
func describeLostRights(err error) string {
	lost, ok := errors.AsType[*product.GainError](err)
	if !ok {
		return err.Error()
	}
	who := cmp.Or(lost.User, strings.Join(lost.Groups, " and "), "every user")
	return fmt.Sprintf("the rights %q of %s are lost", lost.Rights, who)
}

// predictACL is compareRights for the ACL that copyACL would write.
func (a *imapAccounts) predictACL(name namespace.Name) error {
	source, err := a.readSourceACL(name)
	if err != nil || source.Entries == nil {
		return err
	}
	expected, err := a.translateACL(name, source)
	if err != nil {
		return err
	}
	return a.compareRights(name, source, expected)
}

// restrictACL writes a mailbox's ACL if the copy's present one grants more than the source's.
func (a *imapAccounts) restrictACL(name namespace.Name) error {
	present, err := readACL(a.destination, name)
	copied, scope := product.ACL{Product: a.destination.Product(), Entries: present}, a.getACLScope(name)
	if err != nil || product.CheckNoGain(product.ACL{Product: copied.Product}, copied, scope) == nil {
		return err
	}
	source, err := a.readSourceACL(name)
	if err == nil && source.Entries != nil && product.CheckNoGain(source, copied, scope) != nil {
		_, err = a.writeACL(name, source)
	}
	return err
}

// copyACL writes a mailbox's ACL, unless the --with command has, and verifies the rights that result.
func (a *imapAccounts) copyACL(name namespace.Name) error {
	source, err := a.readSourceACL(name)
	if err != nil || source.Entries == nil {
		return err
	}
	var kept []string
	if a.With == "" {
		if kept, err = a.writeACL(name, source); err != nil {
			return err
		}
	}
	actual, err := readACL(a.destination, name)
	if err != nil {
		return err
	} else if actual == nil && a.destination.Capabilities.Has("ACL") {
		return fmt.Errorf("%s may not read its ACL on %s, so others might gain access; name a --destination-user who may", a.destination.Login.User, a.Backend)
	}
	for _, identifier := range kept { // These had their rights to this mailbox before the move.
		delete(actual, identifier)
		a.Report.Warnf("%s: the rights that %q has on %s are kept", name, identifier, a.Backend)
	}
	return a.compareRights(name, source, actual)
}

// writeACL returns the identifiers of the destination's own grants, which it has kept.
func (a *imapAccounts) writeACL(name namespace.Name, source product.ACL) (kept []string, err error) {
	acl, err := a.translateACL(name, source)
	if err != nil {
		return nil, err
	}
	encoded, err := a.destination.Encode(name)
	if err != nil {
		return nil, err
	}
	for _, identifier := range a.Syncer.Attributes(name).Grantees {
		if _, replaced := acl[identifier]; !replaced {
			kept = append(kept, identifier)
		}
	}
	// compareRights finds the effect of a refused entry.
	_, err = transfer.WriteACL(a.destination.Conn, encoded, acl, append(a.destination.Owners(name), kept...)...)
	return kept, err
}

// copyOwnerRights limits the owner's rights as the source does.
func (a *imapAccounts) copyOwnerRights(context.Context) error {
	for _, name := range a.sourceMailboxes() {
		if err := a.limitOwnerRights(name); err != nil {
			return err
		}
	}
	return nil
}

func (a *imapAccounts) limitOwnerRights(name namespace.Name) error {
	if !a.source.IsOwnerOf(name) || !a.destination.IsOwnerOf(name) {
		return nil
	}
	expected, err := a.source.OwnRights(name)
	if err != nil || expected == mailstore.FullRights {
		return err
	}
	err = a.destination.SetOwnRights(name, expected)
	actual, readErr := a.destination.OwnRights(name)
	if err := cmp.Or(err, readErr); err != nil {
		return err
	}
	difference := fmt.Sprintf("its owner has the rights %s on %s, but %s on %s", expected, a.source.Name, actual, a.destination.Name)
	switch {
	case !includesRights(expected, actual) && !strings.Contains(expected, "a"): // With a, the owner can already grant themselves any right.
		return fmt.Errorf("%s: %s; no flag accepts a gain of rights", name, difference)
	case !includesRights(actual, expected):
		a.RecordAlteration(move.LossACL, name, "%s", difference)
	case actual != expected:
		a.Report.Warnf("%s: %s", name, difference)
	}
	return nil
}

func includesRights(rights, subset string) bool { return strings.Trim(subset, rights) == "" }

// listGrantees returns those to whom the moved mailboxes are shared, for the directory of shares.
func (a *imapAccounts) listGrantees() []string {
	var all []string
	for name := range a.source.Listing.Mailboxes {
		if all = append(all, backend.GranteesIn(a.source.Product(), a.acls[name], name.Owner())...); a.acls[name] == nil && (name.Owner() == "" || a.With != "") {
			all = append(all, shares.Everyone)
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}
