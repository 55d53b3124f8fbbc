package migrate

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/migrate/progress"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/placement"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/routefile"
)

// An item is one move: a user, or a subtree with a route of its own.
type item struct {
	name        namespace.Name
	destination string
	// sweepOnly is for one that has been switched already, if at all.
	sweepOnly bool
	// upcoming are the login names of the users who follow it.
	upcoming []string
}

// plan finds what has yet to move, and gives each a destination.
func (m *migration) plan(ctx context.Context) (plan progress.Plan, waiting int, err error) {
	table, err := move.LoadTable(ctx, m.cluster.Store)
	if err != nil {
		return plan, 0, err
	}
	if err := m.checkBackends(table); err != nil {
		return plan, 0, err
	}
	m.table = table
	plan = progress.Plan{From: m.From, To: slices.Compact(slices.Sorted(slices.Values(m.To))), Everyone: m.UsersFile == "" && m.Destinations == nil}
	if path := m.Move.PasswordsFile; path != "" {
		if m.Move.Passwords, err = master.ReadPasswords(path, table.Settings().Login.DefaultDomain); err != nil {
			return plan, 0, err
		}
	}
	if source := table.Backend(m.From); plan.Everyone && source.Master == "" && source.Control == nil {
		m.users, plan.Everyone = m.Move.Passwords.Users(), false // Nothing else can list them.
	} else if m.Destinations != nil {
		m.users = slices.Sorted(maps.Keys(m.Destinations))
	} else if !plan.Everyone {
		data, err := os.ReadFile(m.UsersFile)
		if err == nil {
			m.users, err = routefile.ReadUsers(data, table)
		}
		if err != nil {
			return plan, 0, fmt.Errorf("--users %s: %w", m.UsersFile, err)
		}
	}
	if !plan.Everyone {
		plan.Users = fmt.Sprintf("%x", sha256.Sum256([]byte(strings.Join(m.users, "\n"))))
	}
	if m.Domain != "" {
		key, err := routing.ParseKey("domain/" + m.Domain)
		if err != nil {
			return plan, 0, fmt.Errorf("--domain: %w", err)
		}
		m.Domain = strings.TrimPrefix(key.String(), "domain/")
		plan.Everyone, plan.Users = false, fmt.Sprintf("%x", sha256.Sum256([]byte(m.Domain+"\n"+plan.Users)))
	}
	loads := placement.Count(ctx, m.cluster.Config, table)
	names, err := m.findNames(ctx, table, loads.Of(m.From).Fallback)
	if err != nil {
		return plan, 0, err
	}
	if elsewhere := slices.DeleteFunc(slices.Clone(m.users), func(user string) bool { return m.holds(table.Lookup(namespace.Inbox(user)).Route) }); len(elsewhere) > 0 {
		m.bar.Printf("Users in the file whose INBOX is not on %s: %d, such as %s.", m.From, len(elsewhere), elsewhere[0])
	}
	if len(names) == 0 && m.Domain != "" && !table.KnowsDomain(m.Domain) {
		return plan, 0, fmt.Errorf("--domain: neither a route nor a user on %s has the domain %q", m.From, m.Domain)
	} else if len(names) == 0 {
		m.bar.Printf("The table puts nobody on %s who has yet to move.", m.From)
	}
	loads = slices.DeleteFunc(loads, func(l *placement.Load) bool { return !slices.Contains(m.To, l.Backend.Name) })
	for _, l := range loads {
		if l.Uncounted != nil && len(loads) > 1 {
			m.bar.Printf("warning: %s may be fuller than it seems: %v", l.Backend.Name, l.Uncounted)
		}
	}
	m.items = assign(table, names, loads)
	source, logins := master.NewSite(m.cluster.Config, table.Settings(), table.Backend(m.From)), make([]string, len(names))
	for _, bucket := range m.items {
		for i, it := range bucket {
			if it.name.IsRoot() {
				logins[0] = source.LoginName(it.name.Owner())
			}
			logins = logins[1:]
			bucket[i].destination, bucket[i].upcoming = cmp.Or(m.Destinations[it.name.Owner()], it.destination), logins
		}
	}
	return plan, len(names), nil
}

func (m *migration) checkBackends(table *routing.Table) error {
	storage := audit.StorageOf(table)
	for i, name := range append([]string{m.From}, m.To...) {
		switch b := table.Backend(name); {
		case b == nil || b.Address == "":
			return fmt.Errorf("there is no backend %q with an address", name)
		case b.Master == "" && (i > 0 || m.Move.PasswordsFile == ""):
			return fmt.Errorf("backend %s has no master login, which a migration needs; on the source, --passwords can stand in", name)
		case i > 0 && storage.Same(name, m.From):
			return fmt.Errorf("%s serves the same mail as %s, so there is nothing to copy; change the routes instead", name, m.From)
		case i > 0 && b.Drain:
			return fmt.Errorf("%s is draining; undrain it, or leave it out of --to", name)
		}
	}
	return nil
}

// holds reports whether a route has its writable mail on the source.
func (m *migration) holds(route *routing.Route) bool {
	if route == nil || route.Err != nil {
		return false
	}
	at := slices.Index(route.Spec.Names(), m.From)
	return at == 0 || at > 0 && route.Replicated
}

// findNames returns the users and subtrees that the table puts on the source.
func (m *migration) findNames(ctx context.Context, table *routing.Table, isFallback bool) ([]namespace.Name, error) {
	users, names := m.users, map[namespace.Name]bool{}
	for key, route := range table.All() {
		name := key.Name()
		if _, listed := slices.BinarySearch(m.users, name.Owner()); !name.IsZero() && m.holds(route) && (listed || m.users == nil) {
			names[name] = true
		}
	}
	if m.users == nil && isFallback {
		var err error
		if users, err = placement.Users(ctx, m.cluster.Config, table, table.Backend(m.From)); err != nil {
			return nil, fmt.Errorf("%w\nThe routes do not name them all, so give it a control entry that can, or give --users", err)
		}
	}
	users = slices.DeleteFunc(slices.Clone(users), func(user string) bool { return !m.isInDomain(table, namespace.Inbox(user)) })
	for _, user := range users {
		if inbox := namespace.Inbox(user); m.holds(table.Lookup(inbox).Route) {
			names[inbox] = true
		}
	}
	if m.users == nil && isFallback {
		for _, name := range m.sharedTops(ctx, table, users) {
			names[name] = true
		}
	}
	maps.DeleteFunc(names, func(name namespace.Name, _ bool) bool { return !m.isInDomain(table, name) })
	return slices.Collect(maps.Keys(names)), nil
}

// isInDomain reports whether m.Domain is empty, or is the domain of name.
func (m *migration) isInDomain(table *routing.Table, name namespace.Name) bool {
	return m.Domain == "" || namespace.IsSameDomain(cmp.Or(name.Domain(), table.Settings().Login.DefaultDomain), m.Domain)
}

// sharedTops returns the top-level shared mailboxes that default or a domain puts on the source.
// The closing audit names any that are missed here.
func (m *migration) sharedTops(ctx context.Context, table *routing.Table, users []string) (tops []namespace.Name) {
	site := master.NewSite(m.cluster.Config, table.Settings(), table.Backend(m.From))
	defer site.Close()
	in := &audit.Inspector{Site: site, Settings: table.Settings(), Pick: func(p *audit.Place) bool { return p.Name.Owner() == "" }}
	if len(users) > 0 {
		in.Users(ctx, []string{site.LoginName(cmp.Or(m.Move.SourceUser, users[0]))})
	}
	_ = in.Shared(ctx)
	for _, mailbox := range in.Picked {
		if match, levels := table.Lookup(mailbox.Name), mailbox.Name.Below(mailbox.Name.Root()); match.Root.IsZero() && m.holds(match.Route) && len(levels) > 0 {
			tops = append(tops, mailbox.Name.Root().Child(levels[0]))
		}
	}
	return tops
}

// assign sorts names into their buckets, parents first. Each user goes to the
// emptiest destination, and a subtree follows its owner if that is among them.
func assign(table *routing.Table, names []namespace.Name, loads placement.Loads) (items [routing.Buckets][]item) {
	for _, name := range names {
		bucket := routing.KeyOf(name).Bucket()
		items[bucket] = append(items[bucket], item{name: name})
	}
	for _, bucket := range items {
		slices.SortFunc(bucket, func(a, b item) int { return cmp.Compare(a.name.Key(), b.name.Key()) })
		for i, it := range bucket {
			home := table.Lookup(it.name.Root()).Route
			switch {
			case i > 0 && bucket[i-1].name.Root() == it.name.Root():
				bucket[i].destination = bucket[i-1].destination
			case !it.name.IsRoot() && home != nil && home.Err == nil && loads.Of(home.Backends[0].Name) != nil:
				bucket[i].destination = home.Backends[0].Name
			default:
				bucket[i].destination = loads.Place().Name
			}
		}
	}
	return items
}
