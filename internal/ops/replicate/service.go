package replicate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

const (
	// leaseInterval parts the attempts to take the lease of a pair.
	leaseInterval = 250 * time.Millisecond
	// takeoverTimeout outlasts the lease of a replicator that has died.
	takeoverTimeout = 45 * time.Second
)

// Options are a [Service]'s way to everything outside the process.
type Options struct {
	Store *consul.Store
	// NewEnvironment returns an environment that calls fence before each write to a mail server.
	NewEnvironment func(fence func() error) Environment
	// Listen is [replica.Listen], and Send reaches other replicators.
	Listen func(replica.Handler) (self routing.Replicator, stop func(), err error)
	Send   replica.Sender
	Logger *zap.Logger
}

// A Service is one process's part in replication. It is safe for concurrent use, and must be closed.
type Service struct {
	Options

	reader *consul.Reader
	table  atomic.Pointer[routing.Table]

	// ctx ends with Close, which waits for tasks.
	ctx    context.Context //nolint:containedctx // It lasts as long as the service.
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	mu            sync.Mutex
	self          routing.Replicator
	stopListening func() // nil until the first lease is taken
	workers       map[string]*worker
}

// NewService returns a service that has no lease.
func NewService(o Options) *Service {
	s := &Service{Options: o, reader: o.Store.NewReader(), workers: map[string]*worker{}}
	s.Logger = cmp.Or(s.Logger, zap.NewNop())
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// Close follows the return of every other call.
func (s *Service) Close() {
	s.cancel()
	if s.tasks.Wait(); s.stopListening != nil {
		s.stopListening()
	}
}

// ReadTable returns the table that is in Consul now.
func (s *Service) ReadTable(ctx context.Context) (*routing.Table, error) {
	err := s.reader.Read(ctx, s.setTable)
	return s.table.Load(), err
}

func (s *Service) setTable(table *routing.Table) {
	before := s.table.Swap(table)
	s.mu.Lock()
	workers := slices.Collect(maps.Values(s.workers))
	s.mu.Unlock()
	for _, w := range workers {
		if before != table {
			w.applyTable(before, table)
		}
	}
}

// listen serves requests and follows the table, from its first call until Close.
func (s *Service) listen() (self routing.Replicator, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopListening != nil {
		return s.self, nil
	}
	if s.self, s.stopListening, err = s.Listen(s.handle); err != nil {
		return self, err
	}
	s.tasks.Go(func() { s.reader.Follow(s.ctx, s.setTable, newErrorLog(s.Logger, "cannot read the table").report) })
	return s.self, nil
}

// An errorLog logs an error, unless it is the same as the one before. It is for one goroutine.
type errorLog struct {
	logger        *zap.Logger
	message, last string
}

func newErrorLog(logger *zap.Logger, message string) *errorLog {
	return &errorLog{logger: logger, message: message}
}

func (l *errorLog) report(err error) {
	if err != nil && err.Error() != l.last {
		l.logger.Error(l.message, zap.Error(err))
	}
	l.last = fmt.Sprint(err)
}

// SelectPairs returns the pairs of some primaries or, given none, all.
func SelectPairs(table *routing.Table, primaries []string) (pairs []*routing.Pair, err error) {
	if len(primaries) == 0 {
		return table.Pairs(), nil
	}
	for _, name := range primaries {
		switch pair := table.Pair(name); {
		case pair != nil:
			pairs = append(pairs, pair)
		case table.Backend(name) == nil:
			return nil, fmt.Errorf("there is no backend %q", name)
		default:
			return nil, fmt.Errorf("backend %s has no usable standby; imapproxy backend set %[1]s --standby OTHER gives it one", name)
		}
	}
	return pairs, nil
}

// Run replicates the pairs of primaries or, given none, all, until ctx ends. It takes each pair that no other process has.
func (s *Service) Run(ctx context.Context, primaries []string) error {
	table, err := s.ReadTable(ctx)
	if err == nil {
		_, err = SelectPairs(table, primaries)
	}
	if err == nil {
		_, err = s.listen()
	}
	if err != nil {
		return err
	}
	var running sync.WaitGroup
	defer running.Wait()
	for log := newErrorLog(s.Logger, "cannot take the lease of a pair"); ctx.Err() == nil; consulkv.Sleep(ctx, 2*leaseInterval) {
		var failures []error
		for _, pair := range s.table.Load().Pairs() {
			// A process on this host may be found dead before its lease has expired.
			if owner := pair.Replicator; len(primaries) > 0 && !slices.Contains(primaries, pair.Primary.Name) || s.getWorker(pair.Primary.Name) != nil || owner != nil && owner.Host != s.self.Host {
				continue
			}
			if w, err := s.startWorker(ctx, pair); err == nil {
				running.Go(func() { w.run(ctx) })
			} else if !errors.Is(err, consul.ErrLeased) && ctx.Err() == nil {
				failures = append(failures, fmt.Errorf("backend %s: %w", pair.Primary.Name, err))
			}
		}
		log.report(errors.Join(failures...))
	}
	return nil
}

func (s *Service) getWorker(primary string) *worker {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.workers[primary]
}

// handle is the [replica.Handler].
func (s *Service) handle(ctx context.Context, request replica.Request) (reply replica.Reply) {
	s.mu.Lock()
	w := s.workers[request.Primary]
	if w != nil {
		w.calls.Add(1)
		defer w.calls.Done()
	}
	s.mu.Unlock()
	if w == nil {
		return replica.Reply{IsNotOwner: true}
	}
	reply, err := w.handle(ctx, request)
	// The lease must outlast the work, or a successor could have promoted the tree without it.
	if w.ctx.Err() != nil || request.Kind != replica.KindStatus && w.lease.AwaitValid(ctx) != nil {
		return replica.Reply{IsNotOwner: true}
	} else if err != nil {
		reply.Error = err.Error()
	}
	return reply
}
