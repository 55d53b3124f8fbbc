package tree

import (
	"cmp"
	"errors"
	"slices"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/routing"
)

// A backendList is the parts that one backend is asked to list, and its answer.
type backendList struct {
	backend *routing.Backend
	parts   []part
	// scopes are those of parts, widened to what the backend can list. content is widened likewise.
	scopes  []namespace.Scope
	content listing.Content
	names   *backend.Names
	rows    []listing.Row
	returns *listing.Returns
	orphans []namespace.Name
	err     error
}

// run asks about each part until one of its candidates has answered.
func (l *lister) run(parts []part) error {
	for len(parts) > 0 {
		lists := l.assign(parts)
		parts = nil
		// Two connections may be taken already: the home's and the selected mailbox's.
		for group := range slices.Chunk(lists, max(l.account.Limits().BackendsPerSession-2, 1)) {
			if err := l.listBackends(group); err != nil {
				return err
			}
		}
		count := 0
		for _, list := range lists {
			if count += len(list.rows); list.err != nil {
				l.down[list.backend] = true
				parts = append(parts, list.parts...)
			}
		}
		l.Rows = slices.Grow(l.Rows, count)
		for _, list := range lists {
			if list.err == nil {
				l.accept(list)
			}
		}
	}
	return nil
}

// assign gives each part to its first candidate that has not failed.
func (l *lister) assign(parts []part) (lists []*backendList) {
	var unanswered []part
	byBackend := map[*routing.Backend]*backendList{}
	partCounts := map[*routing.Backend]int{}
	for _, p := range parts {
		partCounts[p.candidates[0]]++
	}
	for _, p := range parts {
		at := slices.IndexFunc(p.candidates, func(b *routing.Backend) bool { return !l.down[b] })
		if at < 0 {
			unanswered = append(unanswered, p)
			continue
		}
		list := byBackend[p.candidates[at]]
		if list == nil {
			list = &backendList{backend: p.candidates[at], parts: make([]part, 0, partCounts[p.candidates[at]])}
			byBackend[list.backend], lists = list, append(lists, list)
		}
		list.parts = append(list.parts, p)
	}
	l.listFromCache(unanswered)
	return lists
}

// listBackends fills in each list's answer. It returns an error that ends the whole listing.
func (l *lister) listBackends(lists []*backendList) (fatal error) {
	backends := make([]*routing.Backend, len(lists))
	for i, list := range lists {
		backends[i] = list.backend
	}
	errs, lost := l.account.Connections.InParallel(backends, func(i int, c *connpool.Connection) error { return l.listBackend(lists[i], c) })
	for i, err := range errs {
		switch lists[i].err = err; {
		case wire.IsBye(err):
			fatal = err
		case errors.Is(err, backend.ErrTooManyRows):
			l.account.Hit("list_rows")
			fatal = cmp.Or(fatal, wire.No("LIMIT", "There are too many mailboxes to list; use a narrower pattern"))
		case connpool.IsLimit(err): // The backend is well, so no replica stands in.
			fatal = cmp.Or(fatal, err)
		case err != nil && !cluster.IsUnavailable(err):
			l.account.Warn("a backend refused LIST", zap.String("backend", backends[i].Name), zap.Error(err))
		}
	}
	return cmp.Or(lost, fatal)
}

// listBackend runs beside others, so it changes only its own list and connection.
func (l *lister) listBackend(list *backendList, c *connpool.Connection) error {
	list.names, list.content = c.Names(), c.AdjustContent(l.Content)
	if l.needsRemoteListing(c) && list.content.Has(listing.SelectedMailboxes) {
		list.content = list.content&^listing.SelectedMailboxes | listing.Mailboxes
	}
	request := listing.Request{Content: list.content, MaxRows: l.account.Limits().ListRows}
	list.returns = l.newReturns(list, c)
	list.scopes, request.Scopes = make([]namespace.Scope, len(list.parts)), make([]namespace.Scope, len(list.parts))
	// The return options go only to the scopes whose mailboxes the client is shown. Those are put last.
	plainCount, returningCount := 0, 0
	for i, p := range list.parts {
		if !list.content.Has(listing.Mailboxes) || !l.canBoundLevels(c, p.scope.Levels) {
			p.isExact, p.scope.Levels = p.isExact && p.scope.Levels == 0, 0
		}
		list.scopes[i] = p.scope
		scope := p.On(c.Names(), l.table)
		scope.OmitsUnlisted = true // The client gets what the server itself would list.
		if p.isExact && list.returns != nil {
			returningCount++
			request.Scopes[len(list.parts)-returningCount] = scope
		} else {
			request.Scopes[plainCount] = scope
			plainCount++
		}
	}
	plain, returning := request, request
	plain.Scopes, returning.Scopes, returning.Returns = request.Scopes[:plainCount], request.Scopes[plainCount:], list.returns
	rows, err := c.ListWith(c.Names().View(), plain)
	if err == nil && returningCount > 0 {
		var more []listing.Row
		more, err = c.ListWith(c.Names().View(), returning)
		rows = append(more, rows...)
	}
	if err == nil && l.HiddenSubscriptions && list.content.Has(listing.Subscriptions) && !list.content.Has(listing.SubscribedMailboxes) {
		var hidden []listing.Row
		hidden, err = c.HiddenSubscriptions(c.Names().View(), request.Scopes, request.MaxRows)
		rows = append(rows, hidden...)
	}
	for _, row := range rows {
		if l.IsOrphan != nil && row.Selectable() && !row.Subscription && l.IsOrphan(row.Name) {
			list.orphans = append(list.orphans, row.Name)
		}
	}
	if err == nil && l.needsRemoteListing(c) {
		rows, err = l.appendRemoteRows(rows, c, request)
	}
	if err == nil {
		list.rows = c.Names().TranslateRows(l.table, rows)
	}
	return err
}

// canBoundLevels reports whether c's backend shows the parents and child flags that a scope with these Levels needs.
func (l *lister) canBoundLevels(c *connpool.Connection, levels int) bool {
	return !l.needsRemoteListing(c) && (levels == 1 && c.Capabilities.Has("CHILDREN") || product.ListsWholeLevels(c.Product(), c.Capabilities.Has))
}

// newReturns returns the collector for list's return options, or nil if none are sent.
func (l *lister) newReturns(list *backendList, c *connpool.Connection) *listing.Returns {
	// Under NOTIFY, their responses look like events. On shared storage, they would open mailboxes that another backend serves.
	if l.GetReturnOptions == nil || c.Events != nil || slices.ContainsFunc(list.parts, func(p part) bool { return p.match.Route != nil && p.match.Route.Replicated }) {
		return nil
	}
	options := l.GetReturnOptions(c)
	if options == nil || list.content != l.Content {
		return nil
	}
	return &listing.Returns{Options: options, MaxBytes: l.account.Limits().HeldResponse}
}
