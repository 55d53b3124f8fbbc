package backend

import (
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// maxCachedMountTrees limits Names.mounts, which is cleared when it is full.
const maxCachedMountTrees = 1000

// Names translates mailbox names for one user on one backend. It knows the
// backend's namespaces, and the routes that mount its subtrees under other names.
type Names struct {
	backend string
	dialect *Dialect
	view    *namespace.View
	// inbox and shared are the roots of the user's two trees.
	inbox, shared namespace.Name

	table  *routing.Table
	mounts map[namespace.Name][]mount // by the tree that they are mounted in
}

// NewNames returns the translator for viewer on backend b, whose naming conventions are d.
func NewNames(b *routing.Backend, d *Dialect, viewer namespace.Viewer) *Names {
	inbox := namespace.Inbox(viewer.User)
	return &Names{backend: b.Name, dialect: d, view: d.View(viewer), inbox: inbox, shared: namespace.Shared(inbox.Domain())}
}

// View returns how the backend encodes names.
func (n *Names) View() *namespace.View { return n.view }

// Dialect returns the naming conventions that the backend reported.
func (n *Names) Dialect() *Dialect { return n.dialect }

// A mount shows the backend's subtree source under the name root.
type mount struct{ root, source namespace.Name }

// parseMount reads a route's mount. A personal name in it is the route's owner's.
func (n *Names) parseMount(m routing.Match) (mount, bool) {
	view := n.view
	if viewer := view.Viewer(); m.Root.Owner() != "" && m.Root.Owner() != viewer.User && !viewer.Admin {
		viewer.User = m.Root.Owner()
		view = n.dialect.View(viewer)
	}
	source, err := view.ParseTree(m.Route.Mount)
	return mount{m.Root, source}, err == nil
}

// findMounts returns this backend's mounts in one tree.
func (n *Names) findMounts(table *routing.Table, root namespace.Name) []mount {
	if n.table != table || len(n.mounts) >= maxCachedMountTrees {
		n.table, n.mounts = table, map[namespace.Name][]mount{}
	}
	mounts, known := n.mounts[root]
	if known || root.IsZero() {
		return mounts
	}
	for _, m := range append(table.Beneath(root), table.Lookup(root)) {
		if m.Route != nil && m.Route.Mount != "" && slices.ContainsFunc(m.Route.Backends, func(b *routing.Backend) bool { return b.Name == n.backend }) {
			mounted, _ := n.parseMount(m) // With no source it shows nothing, but still covers its root.
			mounts = append(mounts, mounted)
		}
	}
	n.mounts[root] = mounts
	return mounts
}

// FromBackend returns the cluster's name for a mailbox of this backend.
func (n *Names) FromBackend(table *routing.Table, name namespace.Name) namespace.Name {
	var best mount
	for _, root := range [...]namespace.Name{name.Root(), n.inbox, n.shared} {
		for _, m := range n.findMounts(table, root) {
			if m.source.Contains(name) && len(m.source.Key()) > len(best.source.Key()) {
				best = m
			}
		}
	}
	if best.root.IsZero() {
		return name
	}
	return name.Rebase(best.source, best.root)
}

// HasMounts reports whether a mount may rename or cover a mailbox in the tree with this root.
func (n *Names) HasMounts(table *routing.Table, root namespace.Name) bool {
	return len(n.findMounts(table, root))+len(n.findMounts(table, n.inbox))+len(n.findMounts(table, n.shared)) > 0
}

// TranslateRows renames a listing's rows as FromBackend does, and drops those that a mount covers up.
func (n *Names) TranslateRows(table *routing.Table, rows []listing.Row) []listing.Row {
	var (
		kept    = rows[:0]
		root    namespace.Name
		mounted bool
	)
	for _, row := range rows {
		backendName := row.Name
		if !root.Contains(backendName) {
			root = backendName.Root()
			mounted = n.HasMounts(table, root)
		}
		if !mounted {
			kept = append(kept, row)
			continue
		}
		row.Name = n.FromBackend(table, backendName)
		if m := table.Lookup(row.Name); m.Route != nil && (m.Route.Mount != "" || row.Name != backendName) {
			if expected, ok := n.ToBackend(table, m, row.Name); !ok || expected != backendName {
				continue
			}
		}
		kept = append(kept, row)
	}
	return kept
}

// ToBackend returns what a mailbox is on this backend. It reports false if that
// is shown under another name, as a mailbox can have only one.
func (n *Names) ToBackend(table *routing.Table, m routing.Match, name namespace.Name) (namespace.Name, bool) {
	backendName := name
	if m.Route.Mount != "" {
		mounted, ok := n.parseMount(m)
		if !ok {
			return backendName, false
		}
		backendName = name.Rebase(mounted.root, mounted.source)
	}
	shown := n.FromBackend(table, backendName)
	return backendName, shown == name || m.Route.Mount != "" && shown == backendName
}

// ToBackendText is ToBackend, formatted as text in the backend's namespaces.
func (n *Names) ToBackendText(table *routing.Table, m routing.Match, name namespace.Name) (string, bool) {
	backendName, ok := n.ToBackend(table, m, name)
	if !ok {
		return "", false
	}
	return n.view.Text(backendName)
}
