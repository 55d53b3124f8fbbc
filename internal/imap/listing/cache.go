package listing

import (
	"container/list"
	"slices"
	"sync"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
)

// A Cache stores what each backend last showed each user, so that a backend
// that goes down does not make mailboxes vanish. It evicts the least recently
// used first, and is safe for concurrent use. The zero Cache is ready.
type Cache struct {
	mu      sync.Mutex
	size    int
	recency list.List // of *cacheEntry, the most recent first
	byKey   map[cacheEntryKey]*list.Element
}

// A CacheKey says whose rows are meant.
type CacheKey struct{ User, Backend string }

type cacheEntryKey struct {
	CacheKey
	kind Content
}

// A cacheEntry is immutable once it is in the cache.
type cacheEntry struct {
	key    cacheEntryKey
	region Region // where rows is complete
	rows   []Row
	size   int
}

// listKinds returns each kind in c.
func (c Content) listKinds() []Content {
	return slices.DeleteFunc([]Content{Mailboxes, Subscriptions, SubscribedMailboxes, SpecialUseMailboxes}, func(kind Content) bool { return !c.Has(kind) })
}

// Put replaces the rows of each kind in content that lie in region. It then evicts
// whatever takes the cache beyond capacity bytes, and reports whether there was any such thing.
func (c *Cache) Put(key CacheKey, region Region, rows []Row, content Content, capacity int) (full bool) {
	for _, kind := range content.listKinds() {
		scopes := kind.AdjustScopes(region.listScopes())
		isNarrowed := slices.ContainsFunc(scopes, func(s namespace.Scope) bool { return s != s.Subtree() })
		m := &cacheEntry{key: cacheEntryKey{key, kind}, region: NewRegion(scopes, region.viewer)}
		m.rows = slices.DeleteFunc(slices.Clone(rows), func(row Row) bool {
			return row.Subscription != (kind == Subscriptions) || isNarrowed && !m.region.Contains(row.Name)
		})
		scopeCount := len(scopes)
		if old := c.find(m.key); old != nil {
			scopeCount += m.inherit(old)
		}
		m.size = 512 + 128*scopeCount + 64*cap(m.rows)
		for _, row := range m.rows {
			m.size += len(row.Name.Key())
		}
		full = c.store(m, capacity) || full
	}
	return full
}

// maxScopesPerRoot limits the narrowed scopes of one root that a cacheEntry inherits.
const maxScopesPerRoot = 16

// inherit keeps what old knew outside m.region, and returns the number of scopes that this adds.
func (m *cacheEntry) inherit(old *cacheEntry) int {
	scopes := slices.DeleteFunc(old.region.listScopes(), m.region.Covers)
	if len(scopes) == 0 {
		return 0
	}
	for _, row := range old.rows {
		if !m.region.Contains(row.Name) {
			m.rows = append(m.rows, row)
		}
	}
	for _, scope := range scopes {
		if scope.Prefix+scope.Infix == "" || len(m.region.scopes[scope.Root]) < maxScopesPerRoot {
			m.region.add(scope)
		}
	}
	return len(scopes)
}

func (c *Cache) find(key cacheEntryKey) *cacheEntry {
	c.mu.Lock()
	defer c.mu.Unlock()
	element := c.byKey[key]
	if element == nil {
		return nil
	}
	c.recency.MoveToFront(element)
	m, _ := element.Value.(*cacheEntry)
	return m
}

func (c *Cache) store(m *cacheEntry, capacity int) (full bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byKey == nil {
		c.byKey = map[cacheEntryKey]*list.Element{}
	}
	if old := c.byKey[m.key]; old != nil {
		c.evict(old)
	}
	full = c.size+m.size > capacity
	if m.size <= capacity {
		c.byKey[m.key] = c.recency.PushFront(m)
		c.size += m.size
	}
	for c.size > capacity {
		c.evict(c.recency.Back())
	}
	return full
}

func (c *Cache) evict(element *list.Element) {
	m, _ := c.recency.Remove(element).(*cacheEntry)
	delete(c.byKey, m.key)
	c.size -= m.size
}

// Knows reports whether all the rows of content in scope are cached.
func (c *Cache) Knows(key CacheKey, scope namespace.Scope, content Content) bool {
	knowsKind := func(kind Content) bool {
		m := c.find(cacheEntryKey{key, kind})
		return m != nil && m.region.Covers(kind.AdjustScope(scope))
	}
	return !slices.ContainsFunc(content.listKinds(), func(kind Content) bool {
		return !knowsKind(kind) && (!kind.Has(SelectedMailboxes) || !knowsKind(Mailboxes))
	})
}

// Get returns the cached rows of content in region, and maybe those of other mailboxes there.
func (c *Cache) Get(key CacheKey, region Region, content Content) (rows []Row) {
	if content.Has(SelectedMailboxes) {
		content |= Mailboxes
	}
	for _, kind := range content.listKinds() {
		if m := c.find(cacheEntryKey{key, kind}); m != nil {
			rows = append(rows, slices.DeleteFunc(slices.Clone(m.rows), func(row Row) bool { return !region.Contains(row.Name) })...)
		}
	}
	return rows
}
