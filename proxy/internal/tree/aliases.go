package tree

import (
	"errors"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// removeAliases removes the rows that are another domain's mailboxes under a hidden namespace of the backend,
// such as people/ann@example.com/Team. Dovecot lists those once the session has named their owner.
func (l *lister) removeAliases() {
	isAlias := map[namespace.Name]bool{}
	for _, row := range l.Rows {
		top := findAddressLevel(row.Name)
		if top.IsZero() || top == row.Name || !row.Selectable() && !row.Subscription {
			continue
		}
		if _, isKnown := isAlias[top]; isKnown {
			continue
		}
		mailbox := locator.Mailbox{Name: row.Name}
		l.account.Mailboxes.RecordVisible(row.Name)
		isAlias[top] = l.account.Mailboxes.Lookup(&mailbox) == nil && !mailbox.IsReferred() && errors.Is(l.account.Mailboxes.Open(&mailbox), access.ErrNoMailbox)
	}
	if len(isAlias) > 0 {
		l.Rows = slices.DeleteFunc(l.Rows, func(row listing.Row) bool { return isAlias[findAddressLevel(row.Name)] })
	}
}

// findAddressLevel returns name up to its first level below the root that contains "@", or the zero name.
func findAddressLevel(name namespace.Name) namespace.Name {
	root := name.Root()
	if !strings.Contains(name.Key()[len(root.Key()):], "@") {
		return namespace.Name{}
	}
	levels := name.Below(root)
	return root.Child(levels[:1+slices.IndexFunc(levels, func(level string) bool { return strings.Contains(level, "@") })]...)
}
