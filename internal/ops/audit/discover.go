package audit

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// A Discovery is where the backends really hold each user and shared mailbox.
type Discovery struct {
	Routes []routing.Entry
	// Twice names each tree that has mail in the same place on several backends. It gets no route.
	Twice    []string
	Backends []*Backend
}

// holdings is the number of messages, by backend, under an INBOX alone or under one top-level folder.
type holdings map[string]int64

// Discover finds where the mail is, whatever the table says. What a finished move has left behind does not count.
func (a *Audit) Discover(ctx context.Context) (*Discovery, error) {
	var mu sync.Mutex
	storage, trees := StorageOf(a.Table), map[namespace.Name]map[namespace.Name]holdings{}
	backends := a.visit(ctx, func(b *Backend, done func()) {
		in := &Inspector{Pick: func(p *Place) bool { return !isSecondCopy(p.Route(a.Table), p.backend) }}
		a.look(ctx, b, in, storage, done)
		if b.NoLogin && len(in.Refused) > 0 && len(b.Failures) == 0 {
			b.Failures = append(b.Failures, "it refused the master login for every user; check the master's password, or if it has none of them, name only the other backends")
		}
		movesIn := a.movesByTree()
		mu.Lock()
		defer mu.Unlock()
		for _, m := range in.Picked {
			root, top := m.Name.Root(), m.Name
			if _, copied := storage.MoveOf(movesIn[root], b.Name, m); copied {
				continue
			}
			if levels := m.Name.Below(root); len(levels) > 0 {
				top = root.Child(levels[0])
			}
			if trees[root] == nil {
				trees[root] = map[namespace.Name]holdings{}
			}
			if trees[root][top] == nil {
				trees[root][top] = holdings{}
			}
			trees[root][top][b.Name] += max(m.Messages, -m.Messages) // One that may not be read counts as one.
		}
	})
	a.addEmptyAccounts(backends, trees)
	d := &Discovery{Backends: backends}
	for _, root := range namespace.ParentsFirst(trees) {
		d.add(a.Table, storage, root, trees[root])
	}
	return d, context.Cause(ctx)
}

// addEmptyAccounts adds the users whom a user database lists, and who have no mailbox anywhere yet.
func (a *Audit) addEmptyAccounts(backends []*Backend, trees map[namespace.Name]map[namespace.Name]holdings) {
	empty := map[namespace.Name]holdings{}
	for _, b := range backends {
		for _, login := range b.logins {
			if inbox := namespace.Inbox(a.normalize(login)); b.UsersFrom == FromControl && inbox.Owner() != "" && trees[inbox] == nil {
				if empty[inbox] == nil {
					empty[inbox] = holdings{}
				}
				empty[inbox][b.Name] = 0
			}
		}
	}
	movesIn := a.movesByTree()
	for inbox, h := range empty {
		if movesIn[inbox] == nil {
			trees[inbox] = map[namespace.Name]holdings{inbox: h}
		}
	}
}

// holders returns the backends that have mail here, or else those that have a mailbox. Of those with one storage, the first stands for all.
func (h holdings) holders(storage Storage) (names []string, withMail bool) {
	withMail = slices.Max(append(slices.Collect(maps.Values(h)), 0)) > 0
	for _, name := range slices.Sorted(maps.Keys(h)) {
		if (h[name] > 0 || !withMail) && !slices.ContainsFunc(names, func(other string) bool { return storage.Same(name, other) }) {
			names = append(names, name)
		}
	}
	return names, withMail
}

func (d *Discovery) add(table *routing.Table, storage Storage, root namespace.Name, tops map[namespace.Name]holdings) {
	var routes []routing.Entry
	route := func(name namespace.Name, backend string) {
		spec := &routing.Spec{Backends: []string{backend}}
		if now := table.Lookup(name).Route; storage.Leads(now, backend) && now.Mount == "" {
			spec = now.Spec // It may name replicas, or a mode.
		}
		routes = append(routes, routing.Entry{Key: routing.KeyOf(name), Spec: spec})
	}
	var home []string
	if root.Owner() != "" {
		home = homeOf(table, storage, root, tops)
		route(root, home[0])
	}
	for _, top := range namespace.ParentsFirst(tops) {
		switch holders, withMail := tops[top].holders(storage); {
		case len(holders) > 1 && withMail:
			if d.Twice = append(d.Twice, fmt.Sprintf("%s has mail on %s", top, strings.Join(holders, " and "))); home != nil {
				return
			}
		case len(holders) > 1:
		case home == nil || withMail && !storage.Same(holders[0], home[0]):
			route(top, holders[0])
		}
	}
	d.Routes = append(d.Routes, routes...)
}

// homeOf returns the backends that may be a user's home: that of the INBOX's mail, or else the table's, or else that of any mail.
func homeOf(table *routing.Table, storage Storage, root namespace.Name, tops map[namespace.Name]holdings) []string {
	if holders, withMail := tops[root].holders(storage); withMail {
		return holders
	}
	all := holdings{}
	for _, h := range tops {
		for backend, messages := range h {
			all[backend] += messages
		}
	}
	holders, withMail := all.holders(storage)
	m := table.Lookup(root)
	if m.Root == root && withMail { // Its folders may all have routes of their own.
		holders = append(holders, slices.Collect(maps.Keys(all))...)
	}
	if at := slices.IndexFunc(holders, func(b string) bool { return storage.Leads(m.Route, b) }); at >= 0 {
		return holders[at : at+1]
	}
	return holders
}
