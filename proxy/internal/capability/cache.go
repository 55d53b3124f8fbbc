// Package capability caches the capabilities that clients are offered, and tracks
// those that a client has enabled. It does no I/O.
package capability

import (
	"slices"
	"strings"
	"sync"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/extension"
	"github.com/imapproxy/imapproxy/routing"
)

// maxNarrowed bounds the users for whom a Cache stores a narrowed offer.
const maxNarrowed = 10_000

// A Cache keeps what is the same for many logins, for as long as the table and
// the backends' capabilities stay the same. It is safe for concurrent use.
type Cache struct {
	registry *backend.Registry

	mu         sync.Mutex
	table      *routing.Table
	generation uint64
	offers     map[*routing.Backend]extension.Offer
	mechanisms *string
	// narrowedBy has, by user, the weaker backends on which that user has opened
	// another user's mailbox. It outlasts the table.
	narrowedBy map[string][]string
}

// NewCache returns a Cache that learns capabilities from a registry.
func NewCache(registry *backend.Registry) *Cache { return &Cache{registry: registry} }

// lock returns with the cache locked, and valid for table.
func (c *Cache) lock(table *routing.Table) {
	generation := c.registry.Generation()
	c.mu.Lock()
	if c.table != table || c.generation != generation {
		c.table, c.generation, c.mechanisms, c.offers = table, generation, nil, map[*routing.Backend]extension.Offer{}
	}
}

// Of returns what a backend's entry states, or else what the backend last
// announced after a login, or nil.
func (c *Cache) Of(b *routing.Backend) *backend.Capabilities {
	if b.Capabilities != nil {
		return backend.ParseCapabilities(strings.Join(b.Capabilities, " "))
	}
	report := c.registry.Report(b)
	if report.Capabilities == nil && b.Protocol == "imap2" {
		return backend.ParseCapabilities("IMAP4rev1 IDLE") // Its adapter has no other extension.
	}
	return report.Capabilities
}

// Offer returns what a user may be offered at login: what the home backend has just
// announced, less what any of the other backends lacks.
func (c *Cache) Offer(table *routing.Table, user, homeName string, announced *backend.Capabilities, others ...[]*routing.Backend) (o extension.Offer) {
	c.lock(table)
	defer c.mu.Unlock()
	for _, backends := range others {
		for _, b := range backends {
			o = o.And(c.offerOf(b))
		}
	}
	for _, name := range c.narrowedBy[user] {
		o = o.And(c.offerOf(table.Backend(name)))
	}
	// A server may give this user less than it gave the last.
	b := table.Backend(homeName)
	if b == nil || b.Capabilities == nil && c.registry.Report(b).Capabilities != announced {
		return o.And(extension.OfferOf(announced))
	}
	return o.And(c.offerOf(b))
}

func (c *Cache) offerOf(b *routing.Backend) extension.Offer {
	if b == nil || b.Address == "" {
		return extension.Offer{}
	}
	o, known := c.offers[b]
	if !known {
		o = extension.OfferOf(c.Of(b))
		c.offers[b] = o
	}
	return o
}

// RecordNarrowed makes a backend count in the offers of a user's later logins.
func (c *Cache) RecordNarrowed(user, backendName string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.narrowedBy == nil || len(c.narrowedBy) >= maxNarrowed {
		c.narrowedBy = map[string][]string{}
	}
	if !slices.Contains(c.narrowedBy[user], backendName) {
		c.narrowedBy[user] = append(c.narrowedBy[user], backendName)
	}
}

// tokenMechanisms returns the OAuth mechanisms that some backend has offered.
// They are not always listed, since some clients prefer them to a password
// whenever they see them.
func (c *Cache) tokenMechanisms(table *routing.Table) string {
	c.lock(table)
	defer c.mu.Unlock()
	if c.mechanisms == nil {
		list := ""
		for _, name := range []string{"AUTH=" + backend.XOAuth2, "AUTH=" + backend.OAuthBearer} {
			if slices.Contains(table.Settings().Capabilities.Enable, name) || slices.ContainsFunc(table.Backends(), func(b *routing.Backend) bool {
				return slices.Contains(b.Capabilities, name) || b.Address != "" && c.registry.Report(b).Mechanisms.Has(name)
			}) {
				list += " " + name
			}
		}
		c.mechanisms = &list
	}
	return *c.mechanisms
}
