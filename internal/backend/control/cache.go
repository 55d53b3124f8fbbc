package control

import (
	"sync"
	"time"
)

// cacheTTL is how long a [Cache] keeps a reply, which also limits its size.
const cacheTTL = time.Minute

// A Cache shares replies among the moves of one command, since Dovecot starts a process for each
// request. It has those that describe the configuration, and those that [WithUpcoming] has caused.
//
// The zero Cache is ready, and is safe for concurrent use. A nil Cache keeps nothing.
type Cache struct {
	features expiringMap[doveadmFeatures]
	users    expiringMap[userFields]
	// checked has the IMAP addresses that have passed CheckServer.
	checked expiringMap[struct{}]

	earlyMu sync.Mutex
	early   map[cacheKey]earlyReply
}

// A cacheKey is a question to one API.
type cacheKey struct{ url, subject string }

type expiringMap[V any] struct {
	mu        sync.Mutex
	values    map[cacheKey]V
	createdAt time.Time
}

// getOrLoad returns the value of key. It stores the result of load unless that fails.
func (m *expiringMap[V]) getOrLoad(key cacheKey, load func() (V, error)) (value V, err error) {
	m.mu.Lock()
	if time.Since(m.createdAt) > cacheTTL {
		m.values, m.createdAt = map[cacheKey]V{}, time.Now()
	}
	value, exists := m.values[key]
	m.mu.Unlock()
	if exists {
		return value, nil
	}
	if value, err = load(); err == nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.values[key] = value
	}
	return value, err
}

// orEmpty returns c, or for nil a cache that serves one call.
func (c *Cache) orEmpty() *Cache {
	if c == nil {
		return new(Cache)
	}
	return c
}
