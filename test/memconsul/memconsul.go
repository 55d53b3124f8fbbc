// Package memconsul is Consul's key-value store and sessions in memory, for tests on fake time.
// A contract test in routing/consulkv holds it to the behaviour of Consul.
package memconsul

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/consulkv"
)

// A Consul implements [consulkv.Agent]. It is safe for concurrent use.
type Consul struct {
	// Grace is added to each session's TTL. Consul promises none, and adds up to the TTL.
	Grace time.Duration

	mu    sync.Mutex
	index uint64
	pairs map[string]api.KVPair
	// modified has the index of the last change of each key, including deleted keys.
	modified map[string]uint64
	sessions map[string]*session
	changed  chan struct{}
}

type session struct {
	ttl    time.Duration
	expiry *time.Timer
}

// New returns an empty Consul.
func New() *Consul {
	return &Consul{index: 1, pairs: map[string]api.KVPair{}, modified: map[string]uint64{}, sessions: map[string]*session{}, changed: make(chan struct{})}
}

func (c *Consul) listKeys(prefix string) (keys []string) {
	for key := range c.pairs {
		if strings.HasPrefix(key, prefix) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

// Transact implements [consulkv.Agent], as do the methods that follow.
func (c *Consul) Transact(_ context.Context, ops api.TxnOps) (*api.TxnResponse, error) {
	if len(ops) > consulkv.MaxOps {
		return nil, fmt.Errorf("the transaction has %d operations", len(ops))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	// before has the previous pair of each key that is written, which is zero if there was none.
	before, response := map[string]api.KVPair{}, new(api.TxnResponse)
	write := func(key string, pair api.KVPair) {
		if _, saved := before[key]; !saved {
			before[key] = c.pairs[key]
		}
		c.put(key, pair)
	}
	for i, op := range ops {
		results, ok := c.apply(op.KV, write)
		if !ok {
			for key, pair := range before {
				c.put(key, pair)
			}
			return &api.TxnResponse{Errors: api.TxnErrors{{OpIndex: i, What: fmt.Sprintf("%s %s failed", op.KV.Verb, op.KV.Key)}}}, nil
		}
		for _, pair := range results {
			response.Results = append(response.Results, &api.TxnResult{KV: &pair})
		}
	}
	c.commit(slices.Collect(maps.Keys(before)))
	return response, nil
}

func (c *Consul) put(key string, pair api.KVPair) {
	if pair.Key == "" {
		delete(c.pairs, key)
	} else {
		c.pairs[key] = pair
	}
}

func (c *Consul) apply(op *api.KVTxnOp, write func(string, api.KVPair)) (results []api.KVPair, ok bool) {
	pair, exists := c.pairs[op.Key]
	switch op.Verb {
	case api.KVGetTree, api.KVDeleteTree:
		for _, key := range c.listKeys(op.Key) {
			if op.Verb == api.KVDeleteTree {
				write(key, api.KVPair{})
			} else {
				results = append(results, c.pairs[key])
				results[len(results)-1].Value = slices.Clone(c.pairs[key].Value)
			}
		}
		return results, true
	case api.KVDelete, api.KVDeleteCAS:
		if ok = op.Verb == api.KVDelete || !exists || pair.ModifyIndex == op.Index; ok && exists {
			write(op.Key, api.KVPair{})
		}
		return nil, ok
	case api.KVCheckNotExists:
		return nil, !exists
	case api.KVGet:
		pair.Value = slices.Clone(pair.Value)
		return []api.KVPair{pair}, exists
	case api.KVCheckIndex:
		ok = exists && pair.ModifyIndex == op.Index
	case api.KVCheckSession:
		ok = exists && pair.Session == op.Session
	default:
		switch op.Verb {
		case api.KVCAS:
			ok = pair.ModifyIndex == op.Index
		case api.KVLock:
			ok = c.sessions[op.Session] != nil && (pair.Session == "" || pair.Session == op.Session)
			pair.Session = op.Session
		default:
			ok = op.Verb == api.KVSet
		}
		if pair.Key, pair.Value, pair.ModifyIndex = op.Key, slices.Clone(op.Value), c.index+1; !exists {
			pair.CreateIndex = pair.ModifyIndex
		}
		write(op.Key, pair)
	}
	pair.Value = nil // Only reads return it.
	return []api.KVPair{pair}, ok
}

func (c *Consul) commit(keys []string) {
	if len(keys) == 0 {
		return
	}
	c.index++
	for _, key := range keys {
		c.modified[key] = c.index
	}
	close(c.changed)
	c.changed = make(chan struct{})
}

// ListKeys blocks while no key with the prefix has changed since index.
func (c *Consul) ListKeys(ctx context.Context, prefix, separator string, index uint64) ([]string, *api.QueryMeta, error) {
	for end := time.Now().Add(consulkv.BlockTime); ; {
		c.mu.Lock()
		keys, changed, last := c.listKeys(prefix), c.changed, uint64(1)
		for key, modified := range c.modified {
			if modified > last && strings.HasPrefix(key, prefix) {
				last = modified
			}
		}
		if last == 1 { // With nothing under the prefix, Consul answers with the index of the whole store.
			last = c.index
		}
		c.mu.Unlock()
		if last > index || !time.Now().Before(end) {
			for i, key := range keys {
				if at := strings.Index(key[len(prefix):], separator); separator != "" && at >= 0 {
					keys[i] = key[:len(prefix)+at+len(separator)]
				}
			}
			return slices.Compact(keys), &api.QueryMeta{LastIndex: last}, nil
		}
		select {
		case <-changed:
		case <-time.After(time.Until(end)):
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		}
	}
}

// ListInstances knows no service.
func (c *Consul) ListInstances(context.Context, string, bool, uint64) ([]*api.ServiceEntry, *api.QueryMeta, error) {
	return nil, &api.QueryMeta{LastIndex: 1}, nil
}

// CreateSession starts a session whose keys are deleted when it ends.
func (c *Consul) CreateSession(_ context.Context, entry *api.SessionEntry) (string, error) {
	ttl, err := time.ParseDuration(entry.TTL)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.index++
	id := fmt.Sprintf("session-%d", c.index)
	c.sessions[id] = &session{ttl + c.Grace, time.AfterFunc(ttl+c.Grace, func() { _ = c.DestroySession(context.Background(), id) })}
	return id, err
}

// RenewSession restarts the TTL.
func (c *Consul) RenewSession(_ context.Context, id string) (bool, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.sessions[id]
	if s != nil {
		s.expiry.Reset(s.ttl)
	}
	return s != nil, nil
}

// DestroySession deletes the session's keys.
func (c *Consul) DestroySession(_ context.Context, id string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.sessions[id]; s != nil {
		s.expiry.Stop()
		delete(c.sessions, id)
	}
	var keys []string
	for key, pair := range c.pairs {
		if pair.Session == id {
			keys = append(keys, key)
			delete(c.pairs, key)
		}
	}
	c.commit(keys)
	return nil
}

// ReadOwnToken answers as Consul does without ACLs.
func (c *Consul) ReadOwnToken(context.Context) error {
	return api.StatusError{Code: http.StatusUnauthorized, Body: "ACL support disabled"}
}

// HasSession reports whether a session is alive.
func (c *Consul) HasSession(id string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sessions[id] != nil
}

// ExtendSessions restarts every TTL after a delay, as a new leader does.
func (c *Consul) ExtendSessions(delay time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range c.sessions {
		s.expiry.Reset(delay + s.ttl)
	}
}

// Keys returns the keys with a prefix.
func (c *Consul) Keys(prefix string) []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.listKeys(prefix)
}
