package imapenv

import (
	"context"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend/pop3"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/ops/move"
)

const uidlConsequence = "so POP3 clients that leave mail on the server will fetch it all again"

// predictUIDLs records, before anything is copied, what POP3 clients will lose.
func (a *imapAccounts) predictUIDLs(context.Context) error {
	switch from, to := a.source.Site.Backend, a.destination.Site.Backend; {
	case !a.Scope.HasHome() || from.POP3 == nil:
	case to.POP3 == nil:
		a.RecordLoss(move.LossPOP3, "%s has no pop3 address, so %s can no longer use POP3 through the proxy", to.Name, a.Scope.Root.Owner())
	case a.With == "" && !a.Syncer.Policy.KeepUIDs:
		if inbox, err := a.source.StatusOf(a.Scope.Root); err != nil || inbox.Messages > 0 {
			a.RecordLoss(move.LossUIDLs, "the POP3 UIDLs will change with the UIDs, %s%s", uidlConsequence, a.suggestUIDLFormat())
		}
	}
	return a.source.Failure()
}

// suggestUIDLFormat names the setting with which Dovecot derives the same UIDLs as Cyrus.
func (a *imapAccounts) suggestUIDLFormat() string {
	if a.source.Product() != product.Cyrus || a.destination.Product() != product.Dovecot {
		return ""
	}
	return "; keep the UIDs, and on " + a.Backend + " set pop3_uidl_format = %v.%u (in Dovecot 2.4, %{uidvalidity}.%{uid})"
}

// compareUIDLs finds out whether the UIDLs have been kept. Most servers derive them from the UIDs.
func (a *imapAccounts) compareUIDLs(ctx context.Context) {
	if !a.Scope.HasHome() || a.source.Site.Backend.POP3 == nil || a.destination.Site.Backend.POP3 == nil || a.HasAcceptedLoss(move.LossUIDLs) {
		return
	}
	before, err := pop3.UIDLs(ctx, a.source.Site.Backend, a.source.Site.Options, a.source.Login)
	var after []string
	if err == nil && len(before) > 0 {
		after, err = pop3.UIDLs(ctx, a.destination.Site.Backend, a.destination.Site.Options, a.destination.Login)
	}
	if err != nil {
		a.RecordLoss(move.LossUIDLs, "the POP3 UIDLs could not be compared, and may change: %v", err)
		return
	}
	// A message that has arrived or been deleted since the copy is unmatched on one side only. A changed UIDL is unmatched on both.
	slices.Sort(before)
	unmatched := slices.DeleteFunc(slices.Clone(after), func(uidl string) bool {
		_, kept := slices.BinarySearch(before, uidl)
		return kept
	})
	keptCount := len(after) - len(unmatched)
	if changedCount := min(len(unmatched), len(before)-keptCount); changedCount > 0 {
		a.RecordLoss(move.LossUIDLs, "the POP3 UIDLs of %d messages will change, %s%s", changedCount, uidlConsequence, a.suggestUIDLFormat())
	}
}
