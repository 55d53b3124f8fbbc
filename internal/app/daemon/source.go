package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/proxy"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// trialTimeout bounds the first read from a Consul that a reload names.
const trialTimeout = 30 * time.Second

// A source feeds the proxy its tables, from the file or from Consul.
type source struct {
	proxy   *proxy.Server
	metrics *metrics.Set
	log     *zap.Logger

	loaded     chan struct{} // closed by the first table
	markLoaded func()

	watched *config.Config // what the running watch was started from, or nil
	// environmentToken is the content of CONSUL_HTTP_TOKEN_FILE when that watch was started.
	environmentToken string
	endWatch         func()
	memory           *consul.Memory // of the last watch
	// store is the one that is watched, for any goroutine to read.
	store atomic.Pointer[consul.Store]

	getAdminAddress func() string
}

func newSource(p *proxy.Server, m *metrics.Set, log *zap.Logger) *source {
	s := &source{proxy: p, metrics: m, log: log, loaded: make(chan struct{})}
	s.markLoaded = sync.OnceFunc(func() { close(s.loaded) })
	p.SetMoveStateReader(s.readMoveState)
	return s
}

func (s *source) readMoveState(ctx context.Context, name namespace.Name, backend string) (moved.State, error) {
	if store := s.store.Load(); store != nil {
		return store.ReadMoveState(ctx, name, backend)
	}
	return moved.State{}, nil
}

// prepare returns a function that switches to cfg's source. The table in force
// stays until that source has one.
func (s *source) prepare(ctx context.Context, cfg *config.Config) (commit func(), err error) {
	if cfg.Consul == nil {
		return func() {
			s.stop()
			s.proxy.Standbys().Detach()
			s.setTable(routing.New(cfg.Cluster))
		}, nil
	}
	var token []byte
	if cfg.Consul.Token == "" {
		token, _ = os.ReadFile(filepath.Clean(os.Getenv("CONSUL_HTTP_TOKEN_FILE"))) // consul.Open reports the error.
	}
	// A watch that goes on keeps the last good values of entries that are bad.
	if s.watched != nil && s.environmentToken == string(token) && s.watched.StateDir == cfg.StateDir && reflect.DeepEqual(s.watched.Consul, cfg.Consul) && s.watched.Replicator == cfg.Replicator {
		return func() {}, nil
	}
	store, err := consul.Open(*cfg.Consul)
	if err != nil {
		return nil, err
	}
	if cfg.StateDir != "" {
		if err := os.MkdirAll(cfg.StateDir, 0o700); err != nil {
			return nil, fmt.Errorf("state_dir: %w", err)
		}
	}
	// A source that works is not given up for one that does not.
	if s.proxy.Table() != nil {
		if err := try(ctx, store); err != nil {
			return nil, err
		}
	}
	return func() {
		// A new token must not make the proxy forget that its table is newer than Consul's.
		if old := s.watched; old == nil || old.Consul.Address != cfg.Consul.Address || old.Consul.Datacenter != cfg.Consul.Datacenter || old.Consul.Prefix != cfg.Consul.Prefix {
			s.memory = new(consul.Memory)
		}
		s.stop()
		s.environmentToken = string(token)
		s.watch(store, cfg)
	}, nil
}

// try reports whether the store has a table to serve.
func try(ctx context.Context, store *consul.Store) error {
	ctx, cancel := context.WithTimeout(ctx, trialTimeout)
	defer cancel()
	defer store.Close()
	table, _, err := store.Load(ctx)
	if err == nil && (table.Len() == 0 || len(table.Backends()) == 0) {
		return errors.New("consul: the prefix has no routes or no backends, or the ACL token may not read them")
	}
	return err
}

func (s *source) watch(store *consul.Store, cfg *config.Config) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	s.store.Store(store)
	memory := s.memory
	client, standbys := &replica.Client{Secret: cfg.Replicator.Secret}, s.proxy.Standbys()
	standbys.Attach(replica.Link{Send: client.Send, UpdatePair: store.UpdatePair})
	running.Go(func() {
		defer client.Close()
		standbys.Run(ctx)
	})
	running.Go(func() { followMigrations(ctx, store.KV(), s.metrics) })
	running.Go(func() {
		err := store.Watch(ctx, consul.Watch{
			StateDir:   cfg.StateDir,
			Memory:     memory,
			Logger:     s.log,
			SetTable:   s.setTable,
			Settle:     s.proxy.Settle,
			Confirmed:  func() { s.metrics.TableConfirmed(); standbys.Confirm() },
			BadEntry:   s.metrics.BadEntries.Inc,
			Failed:     s.metrics.ConsulErrors.Inc,
			Damaged:    func(damaged bool) { setFlag(s.metrics.TableDamaged, damaged) },
			RolledBack: func(rolledBack bool) { setFlag(s.metrics.TableRolledBack, rolledBack) },
			Health:     s.proxy,
			Shares:     s.proxy.Shares(),

			GetAdminAddress: s.getAdminAddress,
		})
		if ctx.Err() == nil {
			s.log.Error("no longer following Consul", zap.Error(err))
		}
	})
	s.watched, s.endWatch = cfg, func() {
		cancel()
		running.Wait()
	}
}

func (s *source) setTable(table *routing.Table) {
	before := s.proxy.Table()
	s.proxy.SetTable(table)
	s.markLoaded()
	s.metrics.BadEntries.Add(float64(logTable(s.log, before, table)))
}

func (s *source) stop() {
	if s.watched != nil {
		s.store.Store(nil)
		s.endWatch()
		s.metrics.TableDamaged.Set(0)
		s.metrics.TableRolledBack.Set(0)
		s.proxy.SetUnreachableCounts(nil)
		s.watched = nil
	}
}

func setFlag(gauge prometheus.Gauge, value bool) {
	if value {
		gauge.Set(1)
	} else {
		gauge.Set(0)
	}
}
