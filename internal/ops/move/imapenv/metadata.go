package imapenv

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/move"
)

// copyMetadata copies the metadata of a mailbox, and the annotations of its messages.
func (a *imapAccounts) copyMetadata(name namespace.Name) error {
	metadata, annotations, err := a.source.ReadMetadata(name, false)
	if err != nil {
		return err
	}
	var pairs map[uint32]uint32
	if len(annotations) > 0 {
		if pairs, err = a.getPairs(name); err != nil {
			return err
		}
	}
	if a.Syncer.Policy.Mirrors {
		if metadata, err = a.destination.SubtractMetadata(name, metadata); err != nil {
			return err
		}
	}
	whole, err := a.destination.WriteMetadata(name, metadata, annotations, pairs)
	if err == nil && !whole && !a.recordUnstorable(name, metadata, annotations) {
		a.RecordLoss(move.LossMetadata, "%s: backend %s did not take all of its metadata", name, a.destination.Name)
	}
	return err
}

// getPairs returns the UID of each copy in a mailbox, by source UID. The engine keeps none for a mirror.
func (a *imapAccounts) getPairs(name namespace.Name) (map[uint32]uint32, error) {
	if a.Syncer.Policy.Mirrors {
		return a.destination.PairWithItself(name)
	}
	return maps.Clone(a.Syncer.GetPairs(name)), nil
}

// recordUnstorable records what the destination lacks the features for, and reports whether there is any.
func (a *imapAccounts) recordUnstorable(name namespace.Name, metadata transfer.Metadata, annotations transfer.Annotations) bool {
	lost := metadata.ListUnstorable(a.destination.Conn)
	if lost = lost[:min(len(lost), maxNamedEntries)]; !annotations.IsStorableOn(a.destination.Conn) {
		lost = append(lost, "the annotations of its messages")
	}
	if len(lost) > 0 {
		a.RecordLoss(move.LossMetadata, "%s: backend %s did not take all of its metadata: %q", name, a.destination.Name, lost)
	}
	return len(lost) > 0
}

// maxNamedEntries limits the metadata entries that one loss names.
const maxNamedEntries = 5

// copyServerMetadata copies the user's entries that belong to no mailbox, and so are kept at home (RFC 5464).
func (a *imapAccounts) copyServerMetadata(context.Context) error {
	if !a.Scope.HasHome() || !a.source.IsOwnerOf(a.Scope.Root) {
		return nil
	}
	whole, err := transfer.CopyMetadata(a.source.Conn, "", a.destination.Conn, "", transfer.ServerEntries)
	if err == nil && !whole {
		a.RecordLoss(move.LossMetadata, "backend %s did not take all of the user's server metadata", a.destination.Name)
	}
	return err
}

// copySpecialUses gives the source's special uses to the mailboxes that were not created with them.
func (a *imapAccounts) copySpecialUses(context.Context) error {
	for _, name := range a.sourceMailboxes() {
		expected := slices.Sorted(slices.Values(a.source.Listing.Mailboxes[name].SpecialUse()))
		if slices.Equal(expected, slices.Sorted(slices.Values(a.destination.Listing.Mailboxes[name].SpecialUse()))) {
			continue
		}
		encoded, err := a.destination.Encode(name)
		if err != nil {
			return err
		}
		value := []byte("NIL")
		if expected != nil {
			value = wire.AppendString(nil, strings.Join(expected, " "))
		}
		var status wire.Status
		if a.destination.Capabilities.Has("METADATA") { // RFC 6154 section 4
			status, err = a.destination.Do(slices.Concat(wire.Command("SETMETADATA", encoded), []byte(" (/private/specialuse "), value, []byte(")")))
		}
		if err != nil {
			return err
		}
		if !status.OK() {
			a.recordLostUses(name)
		}
	}
	return nil
}

// predictSpecialUses is copySpecialUses for a dry run, on a destination that takes them only from its configuration.
func (a *imapAccounts) predictSpecialUses(ctx context.Context) error {
	to := a.destination
	if to.Capabilities.Has("CREATE-SPECIAL-USE") || to.Product() == product.Cyrus {
		return nil
	}
	for _, name := range a.sourceMailboxes() {
		row := a.source.Listing.Mailboxes[name]
		if _, exists := to.Listing.Mailboxes[name]; exists || row.SpecialUse() == nil {
			continue
		}
		uses, isKnown, err := to.NewProber().PredictSpecialUses(ctx, name)
		if err != nil {
			return err
		} else if !isKnown {
			uses = row.SpecialUse()
			a.Report.Warnf("%s: the move will stop unless the configuration of %s gives this mailbox its special use", name, a.Backend)
		}
		to.Listing.Mailboxes[name] = listing.Row{Name: name, Attributes: uses}
	}
	for _, name := range a.sourceMailboxes() {
		a.recordLostUses(name)
	}
	return nil
}

// recordLostUses records the special uses of a mailbox that its copy lacks. A use that several
// mailboxes have on the source is not lost while one of them keeps it: Cyrus allows only one.
func (a *imapAccounts) recordLostUses(name namespace.Name) {
	from, to := a.source.Listing.Mailboxes, a.destination.Listing.Mailboxes
	for _, use := range from[name].SpecialUse() {
		if !slices.ContainsFunc(a.sourceMailboxes(), func(other namespace.Name) bool { return from[other].Has(use) && to[other].Has(use) }) {
			a.RecordLoss(move.LossSpecialUse, "%s: its special use %s is not carried over, as %s takes it only from its own configuration, or has given it to another mailbox", name, use, a.destination.Name)
		}
	}
}
