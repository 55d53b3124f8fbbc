package staging

import (
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/routing"
)

// A status is the counters of a mailbox.
type status struct{ uidValidity, uidNext, messageCount uint32 }

// getDestination returns the mailbox that the staging mailbox name stands for.
func getDestination(name namespace.Name) namespace.Name {
	if original, ok := name.FromOutbox(); ok {
		return original
	}
	return name
}

// isStaging reports whether the home's mailbox name is a staging mailbox.
func (d *Delivery) isStaging(name namespace.Name) bool {
	if name.Root() != d.User.Inbox() || name.IsRoot() {
		return false
	} else if name.IsOutbox() {
		return getDestination(name) != name
	}
	names, m := d.home.Names(), d.Table.Lookup(name)
	if !d.isRemote(m.Route) || names.FromBackend(d.Table, name) != name {
		return false
	}
	stored, _ := names.ToBackend(d.Table, m, name)
	return stored != name || !slices.ContainsFunc(m.Route.Backends, d.hasHomeStorage)
}

func (d *Delivery) encodeOnHome(name namespace.Name) string {
	encoded, _ := d.home.Names().View().Encode(name)
	return encoded
}

// listStaging returns the home's staging mailboxes.
func (d *Delivery) listStaging() ([]listing.Row, error) {
	scopes := d.listStagingScopes()
	if len(scopes) == 0 {
		return nil, nil
	}
	rows, err := d.home.List(d.home.Names().View(), scopes, false, d.account.Limits().ListRows)
	return slices.DeleteFunc(rows, func(row listing.Row) bool { return !row.Selectable() || !d.isStaging(row.Name) }), err
}

// readStatuses omits the mailboxes for which STATUS is refused.
func readStatuses(c *connpool.Connection, rows []listing.Row) (map[namespace.Name]status, error) {
	view, statuses := c.Names().View(), map[namespace.Name]status{}
	var commands [][]byte
	for _, row := range rows {
		encoded, _ := view.Encode(row.Name)
		commands = append(commands, append(wire.Command("STATUS", encoded), " (UIDVALIDITY UIDNEXT MESSAGES)"...))
	}
	_, err := c.DoAll(commands, backend.Claim{Word: "STATUS", Read: func(p *wire.Parser) error {
		name, err := view.Parse(p.AString())
		values := map[string]uint32{}
		p.Space().List(func() {
			item := p.Keyword()
			values[item] = p.Space().Number32()
		})
		if err == nil {
			statuses[name] = status{values["UIDVALIDITY"], values["UIDNEXT"], values["MESSAGES"]}
		}
		return p.Err()
	}})
	return statuses, err
}

// listRouted returns the mailboxes in scope that exist where the route of scope.Root leads.
func (d *Delivery) listRouted(scope namespace.Scope) (found []namespace.Name, err error) {
	pool, m := d.account.Connections, d.Table.Lookup(scope.Root)
	if m.Route == nil || d.CheckMasters(scope.Root) != nil {
		return nil, nil
	}
	var c *connpool.Connection
	_, err = d.account.Env().Cluster.FailOver(m.Route, d.account.Mailboxes.Candidates(m, scope.Root, access.Write), func(b *routing.Backend) (err error) {
		c, err = pool.Connect(b)
		return err
	})
	if err != nil {
		return nil, err
	}
	names, err := pool.GetNames(c)
	if err != nil {
		return nil, err
	}
	stored, ok := names.ToBackend(d.Table, m, scope.Root)
	if !ok {
		return nil, nil
	}
	rows, err := c.List(names.View(), []namespace.Scope{{Root: stored, Alone: scope.Alone}}, false, d.account.Limits().ListRows)
	for _, row := range rows {
		if row.Selectable() && stored.Contains(row.Name) && (!scope.Alone || row.Name == stored) {
			if name := row.Name.Rebase(stored, scope.Root); d.Table.Lookup(name).Root == m.Root {
				found = append(found, name)
			}
		}
	}
	return found, err
}

// listExpected returns the staging mailboxes that the home must have. If a backend is unavailable,
// isComplete is false, and the mailboxes that scripts name there are taken to exist.
func (d *Delivery) listExpected(detail namespace.Name) (expected map[namespace.Name]bool, isComplete bool, err error) {
	expected, isComplete = map[namespace.Name]bool{}, true
	addScope := func(scope namespace.Scope, inOutbox bool) error {
		names, err := d.listRouted(scope)
		for _, t := range d.targets {
			if err != nil && !t.IsComputed && scope.Root.Contains(t.Name) && d.UsesOutbox(t) == inOutbox {
				names = append(names, t.Name)
			}
		}
		for _, name := range names {
			if inOutbox {
				name = name.InOutbox(d.User.Inbox().Owner())
			}
			expected[name] = true
		}
		isComplete = isComplete && err == nil
		return err
	}
	for _, m := range d.listRemoteRoutes(d.User.Inbox()) {
		if err := addScope(namespace.Scope{Root: m.Root}, false); err != nil && d.Table.Lookup(detail).Root == m.Root {
			return nil, false, err
		}
	}
	listed := map[sieve.Target]bool{}
	for _, t := range d.targets {
		if listed[t] || !d.UsesOutbox(t) {
			continue
		}
		listed[t] = true
		_ = addScope(namespace.Scope{Root: t.Name, Alone: !t.IsComputed}, true)
		for _, m := range d.Table.Beneath(t.Name) {
			if t.IsComputed {
				_ = addScope(namespace.Scope{Root: m.Root}, true)
			}
		}
	}
	return expected, isComplete, nil
}

// mirrorMailboxes creates and deletes staging mailboxes, so that fileinto, :create and
// mailboxexists see what they would on one server. It sets d.before.
func (d *Delivery) mirrorMailboxes(detail namespace.Name) error {
	expected, isComplete, err := d.listExpected(detail)
	if err != nil {
		return err
	}
	rows, err := d.listStaging()
	if err != nil {
		return err
	}
	missing := maps.Clone(expected)
	for _, row := range rows {
		delete(missing, row.Name)
	}
	var commands [][]byte
	for _, name := range namespace.ParentsFirst(missing) {
		if d.isStaging(name) {
			commands, rows = append(commands, wire.Command("CREATE", d.encodeOnHome(name))), append(rows, listing.Row{Name: name})
		}
	}
	// A refusal is ignored: another proxy has created the mailbox, or the home allows no such name.
	if _, err := d.home.DoAll(commands); err != nil {
		return err
	}
	if d.before, err = readStatuses(d.home, rows); err != nil {
		return err
	}
	for _, row := range rows {
		if isComplete && !expected[row.Name] && (d.hasTargets || !row.Name.IsOutbox()) {
			if err := d.deleteIfUnused(row); err != nil {
				return err
			}
		}
	}
	if expected[detail] && d.home.Product().Quirks().Posters != nil {
		return d.mirrorPostRight(detail)
	}
	return nil
}

// deleteIfUnused deletes a staging mailbox that has no messages, no children and no special use, unless a move may be writing to it.
func (d *Delivery) deleteIfUnused(row listing.Row) error {
	if before, exists := d.before[row.Name]; !exists || before.messageCount > 0 || !row.Has(`\HasNoChildren`) ||
		slices.ContainsFunc(row.Attributes, func(a string) bool {
			return !slices.Contains([]string{`\hasnochildren`, `\marked`, `\unmarked`}, strings.ToLower(a))
		}) {
		return nil
	}
	if state, err := d.readMoveState(row.Name); err != nil || state.IsUnfinished() {
		return nil //nolint:nilerr // Keeping the mailbox loses nothing.
	}
	// DELETE has no precondition, and another proxy's delivery may arrive after a STATUS.
	name, temporary := d.encodeOnHome(row.Name), d.encodeOnHome(d.User.Inbox().Child("imapproxy-unused-"+rand.Text()))
	if renamed, err := d.home.Do(wire.Command("RENAME", name, temporary)); err != nil || !renamed.OK() {
		return err
	}
	values, err := d.home.Status(temporary, "MESSAGES")
	if err != nil || values["MESSAGES"] > 0 {
		return errors.Join(err, d.home.Must(wire.Command("RENAME", temporary, name)))
	}
	delete(d.before, row.Name)
	_, err = d.home.Do(wire.Command("DELETE", temporary))
	return err
}

// mirrorPostRight lets the home deliver to the staging mailbox name by its address if anyone may post to the destination.
func (d *Delivery) mirrorPostRight(name namespace.Name) error {
	to, err := d.openMailbox(name, access.Write)
	if err != nil {
		return err
	}
	acl, err := transfer.ReadACL(to.Connection.Conn, to.BackendName)
	if err != nil {
		return err
	}
	var commands [][]byte
	for _, poster := range d.home.Product().Quirks().Posters {
		if strings.Contains(acl[poster], "p") {
			commands = append(commands, wire.Command("SETACL", d.encodeOnHome(name), poster, "+p"))
		} else if to.Connection.Product().Quirks().Posters != nil {
			commands = append(commands, wire.Command("SETACL", d.encodeOnHome(name), poster, "-p"))
		}
	}
	_, err = d.home.DoAll(commands)
	return err
}

// isRefusal reports whether err is a refusal that a retry cannot cure.
func isRefusal(err error) bool {
	refusal, refused := cluster.AsRefusal(err)
	return refused && !slices.Contains([]string{"UNAVAILABLE", "INUSE", "SERVERBUG", "EXPUNGEISSUED"}, refusal.Code) && !connpool.IsLimit(err)
}
