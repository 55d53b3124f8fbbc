package manage

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/console"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing"
)

// A change of the table is previewed, so that the operator hears of the mail
// that it takes out of reach before it is made.
type change struct {
	before, after *routing.Table
	// keys are the routes that may lead somewhere else afterwards.
	keys []routing.Key
}

// edited returns a copy of a table, after edit has changed its parts.
func edited(table *routing.Table, edit func(*routing.Cluster)) *routing.Table {
	c := routing.Cluster{Settings: *table.Settings(), Backends: map[string]routing.Backend{}}
	for _, b := range table.Backends() {
		c.Backends[b.Name] = *b
	}
	c.Pairs = map[string]routing.PairState{}
	for _, pair := range table.Pairs() { // No bucket is in sync, since that holds only for the routes as they were.
		c.Pairs[pair.Primary.Name] = routing.PairState{Failover: pair.Failover}
	}
	for key, route := range table.All() {
		c.Routes = append(c.Routes, routing.Entry{Key: key, Spec: route.Spec})
	}
	edit(&c)
	return routing.New(&c)
}

// withRoute returns a table in which a key has another route, or with nil, none.
func withRoute(table *routing.Table, key routing.Key, spec *routing.Spec) *routing.Table {
	key = key.Canonical(table.Settings().Login.DefaultDomain)
	return edited(table, func(c *routing.Cluster) {
		if c.Routes = slices.DeleteFunc(c.Routes, func(e routing.Entry) bool { return e.Key == key }); spec != nil {
			c.Routes = append(c.Routes, routing.Entry{Key: key, Spec: spec})
		}
	})
}

// departures returns, for each backend, the keys that no longer lead to the same mailboxes there.
func (ch *change) departures(storage audit.Storage) map[*routing.Backend][]routing.Key {
	left := map[*routing.Backend][]routing.Key{}
	for _, key := range ch.keys {
		_, old := match(ch.before, key)
		_, now := match(ch.after, key)
		if old == nil || old.Err != nil {
			continue
		}
		// Of backends that share their storage, the first stands for all.
		b := old.Backends[0]
		if b.Address != "" && (!storage.Leads(now, b.Name) || now.Mount != old.Mount || isServedElsewhere(old, now)) {
			left[b] = append(left[b], key)
		}
	}
	return left
}

// isServedElsewhere reports whether clients may be given another backend than
// before. Only a look can tell whether that one has the same mail.
func isServedElsewhere(old, now *routing.Route) bool {
	if old.Pool || now.Pool {
		return old.Pool != now.Pool || !slices.Equal(old.Spec.Names(), now.Spec.Names())
	}
	return old.Backends[0].Address != now.Backends[0].Address
}

// isVouchedFor reports whether each key's old or new route names both backends, and so says that they have the same mail.
func (ch *change) isVouchedFor(l *loss) bool {
	return !slices.ContainsFunc(l.keys, func(key routing.Key) bool {
		_, old := match(ch.before, key)
		_, now := match(ch.after, key)
		return now == nil || now.Err != nil || now.Mount != old.Mount ||
			!slices.Contains(now.Spec.Names(), l.backend.Name) && (!old.Replicated || !slices.Contains(old.Spec.Names(), now.Backends[0].Name))
	})
}

const (
	// maxLookedAt bounds the accounts that are looked at on each backend, and
	// lookTimeout the time for them all. audit looks at every one.
	maxLookedAt = 200
	lookTimeout = 2 * probeTimeout
)

// A loss is the mail that a change takes out of reach on one backend.
type loss struct {
	backend *routing.Backend
	keys    []routing.Key
	// users are those who lose their route to the backend, as far as that is known.
	users, lookedAt int
	mailboxes       []audit.Mailbox
	// unknown is why some of the mail was not counted.
	unknown error
}

// lossesOf looks at the backends that a change leads away from.
func (c *Cluster) lossesOf(ctx context.Context, ch *change) (losses []*loss) {
	storage := audit.StorageOf(ch.before)
	left := ch.departures(storage)
	ctx, cancel := context.WithTimeout(ctx, lookTimeout)
	defer cancel()
	var looks sync.WaitGroup
	for _, b := range slices.SortedFunc(maps.Keys(left), func(a, b *routing.Backend) int { return cmp.Compare(a.Name, b.Name) }) {
		l := &loss{backend: b, keys: slices.SortedFunc(slices.Values(left[b]), routing.Key.Compare)}
		losses = append(losses, l)
		looks.Go(func() { l.unknown = cmp.Or(c.count(ctx, ch, storage, l), ctx.Err()) })
	}
	looks.Wait()
	return slices.DeleteFunc(losses, func(l *loss) bool { return len(l.mailboxes) == 0 && (l.unknown == nil || ch.isVouchedFor(l)) })
}

func (c *Cluster) count(ctx context.Context, ch *change, storage audit.Storage, l *loss) error {
	site := master.NewSite(c.Config, ch.before.Settings(), l.backend)
	defer site.Close()
	logins, unlisted := ch.usersLeaving(ctx, site, storage, l)
	if _, err := site.Login(""); err != nil {
		return err
	}
	in := &audit.Inspector{Site: site, Settings: ch.before.Settings(), Pick: func(p *audit.Place) bool {
		standIn := storage.StandIn(ch.after, p)
		return storage.Reaches(ch.before, p) && (!storage.Reaches(ch.after, p) || standIn != nil)
	}, StandIn: func(p *audit.Place) *routing.Backend { return storage.StandIn(ch.after, p) }}
	l.lookedAt = min(len(logins), maxLookedAt)
	in.Users(ctx, logins[:l.lookedAt])
	if slices.ContainsFunc(l.keys, func(key routing.Key) bool { return !key.Name().IsZero() && key.Name().Owner() == "" }) || site.Backend.Control != nil {
		if err := in.Shared(ctx); err != nil && (len(logins) > 0 || l.keys[0].Name().Owner() == "" && !l.keys[0].Name().IsZero()) {
			in.Failures = append(in.Failures, err)
		}
	}
	in.DropMirrored(ctx, c.Config, ch.after)
	// An empty INBOX may have come from the look itself.
	l.mailboxes = slices.DeleteFunc(in.Picked, func(m audit.Mailbox) bool { return m.Name.IsRoot() && m.Messages == 0 })
	slices.SortFunc(l.mailboxes, func(a, b audit.Mailbox) int { return cmp.Compare(a.Name.Key(), b.Name.Key()) })
	switch {
	case len(in.Failures) > 0:
		return in.Failures[0]
	case len(in.Refused) > 0:
		return fmt.Errorf("it refused the master login for %s", in.Refused[0])
	case l.lookedAt < len(logins):
		return fmt.Errorf("only the first %d of those users were looked at", l.lookedAt)
	}
	return unlisted
}

// usersLeaving counts the users who lose a route to a backend, and returns the
// logins of those who can be looked at. The error says that there may be more.
func (ch *change) usersLeaving(ctx context.Context, site *master.Site, storage audit.Storage, l *loss) (logins []string, unlisted error) {
	named, wide, shared := map[string]bool{}, false, false
	for _, key := range l.keys {
		name := ch.before.Canonical(key.Name())
		if wide, shared = wide || name.IsZero(), shared || !name.IsZero() && name.Owner() == ""; name.Owner() != "" {
			named[name.Owner()] = true
		}
	}
	l.users = len(named)
	var listed []string
	admin, unlisted := site.Control(ctx)
	if unlisted == nil && (wide || shared || len(named) > 1) {
		listed, unlisted = admin.Users(ctx)
	}
	if unlisted != nil || len(named) == 1 && !wide && !shared {
		for _, user := range slices.Sorted(maps.Keys(named)) {
			logins = append(logins, site.LoginName(user))
		}
		if !wide {
			return logins, nil
		}
		return logins, fmt.Errorf("its users cannot be listed: %w", unlisted)
	}
	for _, login := range listed {
		user, _ := namespace.NormalizeUser(login, ch.before.Settings().Login.DefaultDomain)
		inbox := namespace.Inbox(user)
		old, now := ch.before.Lookup(inbox).Route, ch.after.Lookup(inbox).Route
		if named[user] || storage.Leads(old, l.backend.Name) && (!storage.Leads(now, l.backend.Name) || isServedElsewhere(old, now)) {
			logins = append(logins, login)
		}
	}
	if l.users = len(logins); shared && logins == nil {
		return listed[:min(len(listed), maxLookedAt)], nil // Somebody must be logged in to see a shared mailbox.
	}
	return logins, nil
}

// describe returns the warnings about a loss. verb is "are now" or "would be".
func (l *loss) describe(verb string) (lines []string) {
	var (
		messages int64
		names    []namespace.Name
		owners   = map[string]bool{}
	)
	for _, m := range l.mailboxes {
		messages, names = messages+max(m.Messages, 0), append(names, m.Name)
		if owner := m.Name.Owner(); owner != "" {
			owners[owner] = true
		}
	}
	if names != nil {
		lines = append(lines, fmt.Sprintf("%s out of reach on %s: %s of %s", strings.TrimPrefix(verb, "are "), l.backend.Name, console.FormatCount(int(messages), "message"), console.FormatCount(len(owners), "user")),
			fmt.Sprintf("these mailboxes on %s %s hidden (%d in all): %s", l.backend.Name, verb, len(names), examples(names)))
	}
	if l.unknown != nil {
		whose := fmt.Sprintf("%s (%s)", console.FormatCount(len(l.keys), "route"), examples(l.keys))
		if l.users > 0 {
			whose += " and " + console.FormatCount(l.users, "user")
		}
		lines = append(lines, fmt.Sprintf("any messages on %s under %s %s hidden; imapproxy audit finds them; could not count them all: %s",
			l.backend.Name, whose, verb, console.FormatError(l.unknown)))
	}
	return lines
}

// A notice is what a command has to tell of the losses that it causes.
type notice struct {
	*Cluster
	losses []*loss
}

// confirm previews a change. One that takes mail out of reach, or has a warning, needs the operator's consent.
func (c *Cluster) confirm(ctx context.Context, ch *change, warnings ...string) (*notice, error) {
	if err := c.checkFormerOwners(ctx, ch); err != nil {
		return nil, err
	}
	n := &notice{Cluster: c, losses: c.lossesOf(ctx, ch)}
	if len(n.losses)+len(warnings) == 0 {
		return n, context.Cause(ctx)
	}
	for _, warning := range warnings {
		c.Warn("%s", warning)
	}
	if !c.Yes {
		n.warnAll("would be")
	}
	return n, c.RequireConsent(ctx)
}

func (n *notice) warnAll(verb string) {
	for _, l := range n.losses {
		for _, line := range l.describe(verb) {
			n.Warn("%s", line)
		}
	}
}

// made tells of the losses once the change is made, with the words of the command that undoes it.
func (n *notice) made(undo ...string) {
	if n.Yes { // Otherwise confirm has told of them.
		n.warnAll("are now")
	}
	if len(n.losses) > 0 && undo != nil {
		n.SayUndo(undo...)
	}
}
