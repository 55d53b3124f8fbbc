package registration

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/consul/api"

	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/generation"
)

const (
	writeGracePeriod = time.Second
	// lateWriteTimeout is how long Consul is assumed to be able to apply a write that it has not answered.
	lateWriteTimeout = time.Minute
)

// A Registrar keeps this process's own registration. It is safe for concurrent use.
type Registrar struct {
	kv      *consulkv.Client
	durable bool // whether the proxy can start without Consul
	key     string
	// GetAdminAddress, if set before the first write, returns the current [Proxy.Admin].
	GetAdminAddress func() string

	// turn orders the writes. It is held during a request, which a mutex must not be on fake time.
	turn chan struct{}

	mu    sync.Mutex // guards proxy, storedRevision and lastFailure
	proxy Proxy
	// stored and storedRevision are what Consul last acknowledged. stored, which turn guards, is nil before the first write.
	stored         []byte
	storedRevision uint64
	lastFailure    time.Time
}

// NewRegistrar returns the registrar for the proxy id, which defaults to the host's name.
func NewRegistrar(kv *consulkv.Client, id string, durable bool) (*Registrar, error) {
	host, err := os.Hostname()
	if err != nil {
		return nil, fmt.Errorf("cannot name this proxy to Consul: %w", err)
	}
	p := Proxy{ID: cmp.Or(id, host), Host: host, PID: os.Getpid(), SupportsStandbys: true}
	return &Registrar{kv: kv, durable: durable, key: p.key(), proxy: p, turn: make(chan struct{}, 1)}, nil
}

func (r *Registrar) lock() (unlock func()) {
	r.turn <- struct{}{}
	return func() { <-r.turn }
}

// Find returns this process's registration among pairs, or nil.
func (r *Registrar) Find(pairs api.KVPairs) *api.KVPair {
	if i := slices.IndexFunc(pairs, func(p *api.KVPair) bool { return p.Key == r.key }); i >= 0 {
		return pairs[i]
	}
	return nil
}

// Ensure corrects the registration that pairs show, and removes those of this
// proxy's earlier processes. It reports whether the registration was absent.
func (r *Registrar) Ensure(ctx context.Context, pairs api.KVPairs) (absent bool, err error) {
	defer r.lock()()
	var removals []api.KVTxnOp
	for _, pair := range r.findSiblings(pairs) {
		if p := Decode(pair); p.Stopped || HasEnded(p.PID) {
			removals = append(removals, api.KVTxnOp{Verb: api.KVDelete, Key: pair.Key})
		}
	}
	own := r.Find(pairs)
	if own == nil || r.stored == nil || removals != nil || !bytes.Equal(own.Value, r.encode()) {
		err = r.write(ctx, removals...)
	}
	return own == nil, err
}

// Confirm replaces the holds that the registration confirms.
func (r *Registrar) Confirm(ctx context.Context, holds []string) error {
	defer r.lock()()
	if ctx.Err() != nil {
		return nil // Newer holds have overtaken these.
	}
	r.mu.Lock()
	r.proxy.Holds = holds
	r.mu.Unlock()
	return r.write(ctx)
}

// RaiseRevision increases [Proxy.Revision] to at least index, for the next write.
func (r *Registrar) RaiseRevision(index uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.proxy.Revision = max(r.proxy.Revision+1, index)
}

// GetMinRevision returns the lowest [Proxy.Revision] that a later read can show, unless Consul is restored.
func (r *Registrar) GetMinRevision() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.lastFailure) < lateWriteTimeout {
		return 0
	}
	return r.storedRevision
}

// SetRollback sets [Proxy.Rollback] for the next write. The caller must not change rollback afterwards.
func (r *Registrar) SetRollback(rollback *generation.Rollback) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.proxy.Rollback = rollback
}

// SetUnreachable sets [Proxy.Unreachable] to the result of list, for the next write.
func (r *Registrar) SetUnreachable(list func() []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.proxy.Unreachable = list()
}

// SetSyncIndex sets [Proxy.SyncIndex] for the next write.
func (r *Registrar) SetSyncIndex(index uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.proxy.SyncIndex = index
}

// Flush writes the registration if it exists and has changed. After a failure, the next Ensure does.
func (r *Registrar) Flush(ctx context.Context) {
	defer r.lock()()
	if r.stored != nil && !bytes.Equal(r.stored, r.encode()) {
		_ = r.write(ctx)
	}
}

// write stores the registration along with ops. It waits up to writeGracePeriod beyond the end of ctx for
// Consul's reply. Consul may apply an abandoned request after a later one, which would restore a deleted registration.
func (r *Registrar) write(ctx context.Context, ops ...api.KVTxnOp) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	request, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(writeGracePeriod, cancel) })()
	r.mu.Lock()
	revision := r.proxy.Revision // No higher than the one in value.
	r.mu.Unlock()
	value := r.encode()
	err := r.kv.TransactEach(request, slices.Concat([]api.KVTxnOp{{Verb: api.KVSet, Key: r.key, Value: value}}, ops))
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.stored, r.storedRevision = value, revision
	} else {
		r.lastFailure = time.Now()
	}
	return err
}

// Leave removes the registration. A durable proxy must go on blocking moves,
// so it leaves one behind: its successor's, or its own, marked as stopped.
// No other call may be running.
func (r *Registrar) Leave(ctx context.Context) error {
	if r.stored == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, consulkv.LeaveTimeout)
	defer cancel()
	remove := api.KVTxnOp{Verb: api.KVDelete, Key: r.key}
	if !r.durable {
		_, err := r.kv.Transact(ctx, remove)
		return err
	}
	pairs, err := r.kv.Tree(ctx, Dir)
	if err != nil {
		return err
	}
	for _, successor := range r.findSiblings(pairs) {
		// The get fails the transaction if the other has left meanwhile.
		if _, err := r.kv.Transact(ctx, api.KVTxnOp{Verb: api.KVGet, Key: successor.Key}, remove); !errors.Is(err, consulkv.ErrConflict) {
			return err
		}
	}
	r.proxy.Stopped, r.proxy.Holds, r.proxy.Unreachable = true, nil, nil
	_, err = r.kv.Transact(ctx, api.KVTxnOp{Verb: api.KVSet, Key: r.key, Value: r.encode()})
	return err
}

func (r *Registrar) encode() []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.GetAdminAddress != nil {
		r.proxy.Admin = r.GetAdminAddress()
	}
	value, _ := json.Marshal(r.proxy) // Strings and numbers always marshal.
	return value
}

// findSiblings returns the registrations of this proxy's other processes.
func (r *Registrar) findSiblings(pairs api.KVPairs) (siblings api.KVPairs) {
	for _, pair := range pairs {
		if !strings.HasPrefix(pair.Key, Dir) {
			continue
		}
		if p := Decode(pair); p.ID == r.proxy.ID && p.Host == r.proxy.Host && p.PID != r.proxy.PID {
			siblings = append(siblings, pair)
		}
	}
	return siblings
}

// HasEnded reports whether this host has no process with the ID pid.
func HasEnded(pid int) bool {
	process, err := os.FindProcess(pid)
	if err != nil {
		return false
	}
	defer process.Release() //nolint:errcheck // It only closes a handle.
	return errors.Is(process.Signal(syscall.Signal(0)), os.ErrProcessDone)
}
