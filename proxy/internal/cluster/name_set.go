package cluster

import (
	"hash/maphash"
	"sync"

	"github.com/imapproxy/imapproxy/routing"
)

// nameSetGeneration limits a NameSet to twice this many names.
const nameSetGeneration = 100_000

// A NameSet holds the 64-bit hashes of the names that were added last. It is safe for concurrent use.
type NameSet struct {
	mu            sync.Mutex
	seed          maphash.Seed
	recent, older map[uint64]struct{}
}

// Add adds name, and may evict others.
func (s *NameSet) Add(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.recent == nil {
		s.seed = maphash.MakeSeed()
	}
	if s.recent == nil || len(s.recent) >= nameSetGeneration {
		s.older, s.recent = s.recent, map[uint64]struct{}{}
	}
	s.recent[maphash.String(s.seed, name)] = struct{}{}
}

// Has reports whether name is in the set.
func (s *NameSet) Has(name string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.recent == nil {
		return false
	}
	hash := maphash.String(s.seed, name)
	_, isRecent := s.recent[hash]
	_, isOlder := s.older[hash]
	return isRecent || isOlder
}

// KnownUsers returns the users who have logged in through this proxy.
func (c *Cluster) KnownUsers() *NameSet { return &c.knownUsers }

// tableNames is a set that is valid for one table.
type tableNames struct {
	table *routing.Table
	names NameSet
}

// LiveNames returns the recipients that are known to lead to no stale copy under table.
func (c *Cluster) LiveNames(table *routing.Table) *NameSet {
	current := c.liveNames.Load()
	if current == nil || current.table != table {
		current = &tableNames{table: table}
		c.liveNames.Store(current)
	}
	return &current.names
}
