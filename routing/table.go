// Package routing answers one question: which backends hold a mailbox?
//
// A [Table] is immutable, so any number of goroutines may read it, and a change
// is a new table. Nothing that a table returns may be modified. The package
// does no I/O.
//
// The longest route wins, then the route of the mailbox's domain, then default.
// A route that cannot be served still matches, with [Route.Err] set: falling
// through would show a user an empty mailbox on the wrong server.
package routing

import (
	"maps"
	"slices"
	"sync"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A Cluster is everything that a table is made from. Its settings and backends
// must have passed their Check.
type Cluster struct {
	Settings Settings
	Backends map[string]Backend
	// Routes are the routes written one by one. Each wins over a packed route of the same key.
	Routes []Entry
	// Packed holds the imported routes, each in the bucket that [Key.Bucket]
	// names. An empty bucket may be nil.
	Packed [Buckets]*Bucket
	Holds  []Hold
	// Pairs is keyed by the name of the primary.
	Pairs map[string]PairState
}

// A Table is one snapshot of a cluster.
type Table struct {
	settings Settings
	layouts  map[Key]*namespace.Layout
	backends []*Backend
	byName   map[string]*Backend
	holds    []Hold
	pairs    []*Pair
	// brokenPairs says, by primary, why it is not known which side serves.
	brokenPairs map[string]error

	written  layer
	packed   [Buckets]layer
	domains  map[string]*Route // the default domain's is under ""
	fallback *Route
	size     int

	userBackends sync.Map // domain → []*Backend, for domains that routes name
	// servedDomains has up to two of the domains that are routed to each backend.
	servedDomains map[string][]string
	servedOnce    sync.Once
}

// A layer is a bucket with its specs resolved against one table's backends.
type layer struct {
	*Bucket
	routes []*Route
	broken *Route
}

// New builds a table. Its cost does not depend on the number of packed routes.
func New(c *Cluster) *Table {
	t := &Table{
		settings: c.Settings.normalized(),
		layouts:  map[Key]*namespace.Layout{},
		byName:   map[string]*Backend{},
		domains:  map[string]*Route{},

		brokenPairs: map[string]error{},
	}
	for _, text := range slices.Sorted(maps.Keys(t.settings.NamespacesFor)) {
		key, _ := t.settings.layoutKey(text)
		t.layouts[key] = new(t.settings.NamespacesFor[text])
	}
	for _, name := range slices.Sorted(maps.Keys(c.Backends)) {
		b := c.Backends[name]
		t.byName[name] = b.filled(name)
		t.backends = append(t.backends, t.byName[name])
	}
	for _, hold := range c.Holds {
		hold.Root = t.Canonical(hold.Root)
		t.holds = append(t.holds, hold)
	}
	t.addPairs(c.Pairs)
	t.addRoutes(c)
	return t
}

func (t *Table) addRoutes(c *Cluster) {
	resolved := map[*Spec]*Route{}
	for i, b := range c.Packed {
		if b != nil {
			t.packed[i] = t.addLayer(b, resolved)
		}
	}
	// A bucket that is lost may have held the route of a domain, or default.
	if lost := t.packed[Key{defaultKey}.Bucket()].broken; lost != nil {
		t.fallback = lost
	}
	t.written = t.addLayer(NewBucket(t.settings.Login.DefaultDomain, c.Routes), resolved)
	for r := range t.written.all {
		if t.packedHas(r.key) {
			t.size--
		}
	}
	t.size += len(t.domains)
	if t.fallback != nil {
		t.size++
	}
}

func (t *Table) addLayer(b *Bucket, resolved map[*Spec]*Route) layer {
	l := layer{Bucket: b, routes: make([]*Route, len(b.specs))}
	for i, spec := range b.specs {
		if resolved[spec] == nil {
			resolved[spec] = t.resolveInPair(spec)
		}
		l.routes[i] = resolved[spec]
	}
	if b.err != nil {
		l.broken = unavailable(&Spec{Err: b.err}, b.err)
	}
	for _, e := range b.wide {
		if domain, ok := e.Key.domain(); ok {
			t.domains[t.canonicalDomain(domain)] = t.Resolve(e.Key, e.Spec)
		} else {
			t.fallback = t.Resolve(e.Key, e.Spec)
		}
	}
	t.size += b.size
	return l
}

func (t *Table) packedHas(key string) bool {
	l := &t.packed[Key{key}.Bucket()]
	return l.Bucket != nil && l.get(key).spec() >= 0
}

func (t *Table) canonicalDomain(domain string) string {
	if namespace.IsSameDomain(domain, t.settings.Login.DefaultDomain) {
		return ""
	}
	return domain
}

// Canonical returns n without the default domain, which is the form that the
// table's other methods expect.
func (t *Table) Canonical(n namespace.Name) namespace.Name {
	return removeDefaultDomain(n, t.settings.Login.DefaultDomain)
}

// Backend returns the backend of that name, or nil.
func (t *Table) Backend(name string) *Backend { return t.byName[name] }

// Backends returns every backend, by name.
func (t *Table) Backends() []*Backend { return t.backends }

// Settings returns the settings with their defaults filled in. Domains and
// administrators are normalised; capabilities and commands are in upper case.
func (t *Table) Settings() *Settings { return &t.settings }

// Layout returns the namespaces that a user, given by normalised name, sees.
func (t *Table) Layout(user string) *namespace.Layout {
	if len(t.layouts) == 0 {
		return &t.settings.Namespaces
	}
	_, domain := namespace.SplitUser(user)
	if domain == "" {
		domain = t.settings.Login.DefaultDomain
	}
	for _, key := range slices.Concat(KeyOf(namespace.Inbox(user)).Forms(), Key{domainPrefix + domain}.Forms()) {
		if layout := t.layouts[key]; layout != nil {
			return layout
		}
	}
	return &t.settings.Namespaces
}

// Len returns the number of routes in force.
func (t *Table) Len() int { return t.size }
