package replicate

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing/consulkv"
)

const (
	// maxLinks limits the trees that have sessions. Each has one on each side, and for a large batch one more.
	// Beyond keptLinks, the least recently used are closed in the background, so that a request finds room.
	maxLinks  = 64
	keptLinks = 48
	// idleTimeout is how long unused sessions are kept, and saveInterval how long a state may be unsaved.
	idleTimeout  = time.Minute
	saveInterval = 10 * time.Second
	// maintenanceInterval parts the checks of those two, and of the retries that are due.
	maintenanceInterval = time.Second
	maxRetryPause       = time.Minute
)

// A depth says how much of a tree is compared.
type depth uint8

const (
	depthNone depth = iota
	// depthMessages covers the mailboxes, messages and flags that the primary has changed.
	depthMessages
	// depthAttributes adds ACLs, subscriptions, metadata and scripts.
	depthAttributes
	// depthAll adds what has changed on the standby, and the users whom no ACL names.
	depthAll
)

// A tree is what a worker knows of one user's mail, or of the shared mail.
type tree struct {
	root namespace.Name

	// turn guards the fields up to the next comment.
	turn  chan struct{}
	state *state // nil unless it is loaded
	link  *link  // nil without sessions
	// frozenBy is a hold for whose length nothing is copied.
	frozenBy string

	// The set's mutex guards the rest.
	userCount           int
	isLoaded, isUnsaved bool
	isLinked, isQueued  bool
	used, saved         time.Time
	cancel              context.CancelFunc
	fingerprint         string
	// due is the work that changes have called for since dueSince. retryAt delays it after failureCount failures.
	due               depth
	dueSince, retryAt time.Time
	failureCount      int
}

// A treeSet is a worker's trees, and the queue of those that have changed. It is safe for concurrent use.
type treeSet struct {
	// slots has a token for each link.
	slots chan struct{}
	wake  chan struct{}

	mu    sync.Mutex
	trees map[namespace.Name]*tree
	queue []*tree
}

func newTreeSet() *treeSet {
	return &treeSet{slots: make(chan struct{}, maxLinks), wake: make(chan struct{}, queueWorkers), trees: map[namespace.Name]*tree{}}
}

// update calls change with the tree at root, under the mutex. A tree of which nothing is known is not kept.
func (s *treeSet) update(root namespace.Name, change func(*tree)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.trees[root]
	if t == nil {
		t = &tree{root: root, turn: make(chan struct{}, 1)}
		s.trees[root] = t
	}
	if change(t); t.userCount == 0 && !t.isLoaded && t.due == depthNone && t.fingerprint == "" {
		delete(s.trees, root)
	}
}

// list returns the roots of the trees that test accepts, the least recently used first.
func (s *treeSet) list(test func(*tree) bool) (roots []namespace.Name) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for root, t := range s.trees {
		if test(t) {
			roots = append(roots, root)
		}
	}
	slices.SortFunc(roots, func(a, b namespace.Name) int {
		return cmp.Or(s.trees[a].used.Compare(s.trees[b].used), strings.Compare(a.Key(), b.Key()))
	})
	return roots
}

// abort cancels the work on the trees that test accepts.
func (s *treeSet) abort(test func(root namespace.Name) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for root, t := range s.trees {
		if t.cancel != nil && test(root) {
			t.cancel()
		}
	}
}

// enqueue records a change, and queues the tree unless it waits for a retry.
func (s *treeSet) enqueue(root namespace.Name, d depth) {
	s.update(root, func(t *tree) {
		if t.due = max(t.due, d); t.dueSince.IsZero() {
			t.dueSince = time.Now()
		}
		if t.isQueued || t.due == depthNone || time.Now().Before(t.retryAt) {
			return
		}
		s.queue, t.isQueued = append(s.queue, t), true
		select {
		case s.wake <- struct{}{}:
		default:
		}
	})
}

// dequeue returns a tree with the work that is due, or false once ctx has ended. The caller must call finish.
func (s *treeSet) dequeue(ctx context.Context) (root namespace.Name, d depth, ok bool) {
	for ctx.Err() == nil {
		s.mu.Lock()
		if len(s.queue) > 0 {
			defer s.mu.Unlock()
			t := s.queue[0]
			s.queue, d = s.queue[1:], t.due
			t.due, t.userCount = depthNone, t.userCount+1
			return t.root, d, true
		}
		s.mu.Unlock()
		select {
		case <-s.wake:
		case <-ctx.Done():
		}
	}
	return root, d, false
}

// finish ends the work that began at a time, and returns how often it has failed in a row.
func (s *treeSet) finish(root namespace.Name, d depth, began time.Time, hasFailed bool) (failureCount int) {
	isDue := false
	s.update(root, func(t *tree) {
		switch t.isQueued, t.userCount = false, t.userCount-1; {
		case hasFailed:
			t.failureCount++
			t.due, t.retryAt = max(t.due, d), time.Now().Add(min(maintenanceInterval<<min(t.failureCount-1, 10), maxRetryPause))
		case t.due == depthNone:
			t.failureCount, t.dueSince = 0, time.Time{}
		default:
			t.failureCount, t.dueSince, isDue = 0, began, true
		}
		failureCount = t.failureCount
	})
	if isDue {
		s.enqueue(root, depthMessages)
	}
	return failureCount
}

func (s *treeSet) getLag() (status replica.Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.trees {
		if !t.dueSince.IsZero() {
			status.PendingTrees, status.LagSeconds = status.PendingTrees+1, max(status.LagSeconds, time.Since(t.dueSince).Seconds())
		}
	}
	return status
}

// withTree does work while no other goroutine has the tree. Only the wait for that ends with waiting.
func (w *worker) withTree(waiting, ctx context.Context, root namespace.Name, work func(context.Context, *tree) error) error {
	var t *tree
	w.trees.update(root, func(found *tree) { t, found.userCount = found, found.userCount+1 })
	defer w.trees.update(root, func(t *tree) { t.userCount-- })
	select {
	case t.turn <- struct{}{}:
		defer func() { <-t.turn }()
	case <-waiting.Done():
		return context.Cause(waiting)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	w.trees.update(root, func(t *tree) { t.cancel = cancel })
	defer w.trees.update(root, func(t *tree) {
		t.cancel, t.isLinked, t.isLoaded, t.isUnsaved = nil, t.link != nil, t.state != nil || t.link != nil || t.frozenBy != "", t.state != nil && t.state.isDirty
	})
	return work(ctx, t)
}

// maintainTrees saves states, closes sessions and retries failures.
func (w *worker) maintainTrees() {
	for ; w.ctx.Err() == nil; consulkv.Sleep(w.ctx, maintenanceInterval) {
		for _, root := range w.trees.list(func(t *tree) bool { return t.due != depthNone && !t.isQueued }) {
			w.trees.enqueue(root, depthMessages)
		}
		for _, root := range w.trees.list(func(t *tree) bool { return t.isLoaded && t.userCount == 0 && time.Since(t.used) > idleTimeout }) {
			w.tidy(root, w.unload)
		}
		for _, root := range w.trees.list(func(t *tree) bool {
			return t.isLinked && t.isUnsaved && t.userCount == 0 && time.Since(t.saved) > saveInterval
		}) {
			w.tidy(root, w.saveState)
		}
	}
}

// tidy does work on a tree that is not in use. After a failure, the state stays in memory.
func (w *worker) tidy(root namespace.Name, work func(context.Context, *tree) error) {
	ctx, cancel := context.WithTimeout(w.ctx, stopTimeout)
	defer cancel()
	if w.withTree(ctx, ctx, root, work) != nil {
		w.trees.update(root, func(t *tree) { t.saved, t.used = time.Now(), time.Now() })
	}
}

// takeSlot waits until there is room for one more link.
func (w *worker) takeSlot(ctx context.Context) error {
	for {
		if len(w.trees.slots) >= keptLinks {
			w.evictLink()
		}
		select {
		case w.trees.slots <- struct{}{}:
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(leaseInterval / 10):
		}
	}
}

// evictLink starts to close the least recently used link that is not in use.
func (w *worker) evictLink() {
	roots := w.trees.list(func(t *tree) bool { return t.isLinked && t.userCount == 0 })
	if len(roots) == 0 || w.ctx.Err() != nil {
		return
	}
	w.trees.update(roots[0], func(t *tree) { t.userCount++ })
	w.tasks.Go(func() {
		defer w.trees.update(roots[0], func(t *tree) { t.userCount-- })
		w.tidy(roots[0], w.unload)
	})
}
