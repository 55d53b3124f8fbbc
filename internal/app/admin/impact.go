package admin

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

const (
	// recountInterval is the minimum time between two scans of a table with largeTable routes or more.
	recountInterval = 30 * time.Second
	largeTable      = 10_000
	maxSampleNames  = 5
)

// An impact is what the routes put on one backend, and so what its failure affects.
type impact struct {
	// users and mailboxes are the routes that try the backend first.
	users, mailboxes nameSample
	// isInFallback is whether default or a domain's route names the backend, and servesFallback whether it may come first there.
	isInFallback, servesFallback bool
	isReplica                    bool
}

// A nameSample counts names, and keeps the first maxSampleNames in sort order.
type nameSample struct {
	count int
	names []namespace.Name
}

func (s *nameSample) add(name namespace.Name) {
	s.count++
	index, _ := slices.BinarySearchFunc(s.names, name, func(a, b namespace.Name) int { return cmp.Compare(a.Key(), b.Key()) })
	if index < maxSampleNames {
		s.names = slices.Insert(s.names[:min(len(s.names), maxSampleNames-1)], index, name)
	}
}

func (s nameSample) format(formatName func(namespace.Name) string) string {
	var names []string
	for _, name := range s.names {
		names = append(names, formatName(name))
	}
	if omitted := s.count - len(names); omitted > 0 {
		return fmt.Sprintf("%s and %d more", strings.Join(names, ", "), omitted)
	}
	return strings.Join(names, ", ")
}

func computeImpacts(table *routing.Table) map[string]*impact {
	impacts := map[string]*impact{}
	for _, b := range table.Backends() {
		impacts[b.Name] = new(impact)
	}
	for _, pair := range table.Pairs() {
		impacts[pair.Standby.Name].isReplica = true
	}
	for key, route := range table.All() {
		name := key.Name()
		if route.Err != nil {
			continue
		}
		if name.IsZero() {
			for index, b := range route.Backends {
				i, isFirst := impacts[b.Name], index == 0 || route.Pool
				i.isInFallback, i.servesFallback, i.isReplica = true, i.servesFallback || isFirst, i.isReplica || !isFirst
			}
			continue
		}
		if route.Pair != nil { // A failover may cover only some buckets.
			route = cmp.Or(table.Lookup(name).Route, route)
		}
		for index, b := range route.Candidates(name) {
			switch i := impacts[b.Name]; {
			case index > 0:
				i.isReplica = true
			case name.Owner() != "" && name.IsRoot():
				i.users.add(name)
			default:
				i.mailboxes.add(name)
			}
		}
	}
	return impacts
}

func (i *impact) describe() string {
	var sentences []string
	if i.users.count > 0 {
		sentences = append(sentences, users(i.users.count)+": "+i.users.format(namespace.Name.Owner)+".")
	}
	if i.mailboxes.count > 0 {
		sentences = append(sentences, "Mailboxes: "+i.mailboxes.format(namespace.Name.String)+".")
	}
	if i.servesFallback {
		sentences = append(sentences, "All users whom default or a domain sends there.")
	}
	switch {
	case len(sentences) > 0:
		return strings.Join(sentences, " ")
	case i.isReplica:
		return "It is only a replica or a standby: other backends serve its routes, with less redundancy."
	}
	return "Nobody: no route uses it."
}

// An impactCache holds the impacts of a recent table.
type impactCache struct {
	mu       sync.Mutex
	table    int
	computed time.Time
	impacts  map[string]*impact
}

func (s *server) getImpact(backend string) *impact {
	c, table := &s.impactCache, s.Proxy.Table()
	number := s.tables.number(table)
	c.mu.Lock()
	defer c.mu.Unlock()
	// A backend that is new to a large table cannot wait for recountInterval: it would seem unused.
	if c.table != number && (table.Len() < largeTable || time.Since(c.computed) > recountInterval || c.impacts[backend] == nil) {
		c.table, c.computed, c.impacts = number, time.Now(), computeImpacts(table)
	}
	return cmp.Or(c.impacts[backend], new(impact))
}
