package replica

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

const (
	// notifyInterval is for how long changes are collected before they are sent.
	notifyInterval = 100 * time.Millisecond
	// maxPending limits the trees whose changes are unsent. The replicator's scan finds the changes of others.
	maxPending = 50_000
	// statusInterval parts the requests for the replicators' status, and limits each.
	statusInterval = 2 * time.Second
)

type pendingTree struct {
	primary string
	root    namespace.Name
}

type pendingChange struct {
	hasAttributes bool
	// hasMessages is set if a message has been acknowledged that the standby may lack.
	hasMessages bool
}

// Notify tells the replicator, soon, that a command under table has changed the mailbox name. It does not block.
func (g *Guard) Notify(table *routing.Table, name namespace.Name, hasAttributes bool) {
	if pair := g.findPair(table, name); pair != nil {
		g.enqueue(pair, name, pendingChange{hasAttributes: hasAttributes})
	}
}

func (g *Guard) enqueue(pair *routing.Pair, name namespace.Name, change pendingChange) {
	g.mu.Lock()
	defer g.mu.Unlock()
	key := pendingTree{pair.Primary.Name, name.Root()}
	if earlier, exists := g.pending[key]; g.pending != nil && (exists || len(g.pending) < maxPending) {
		g.pending[key] = pendingChange{earlier.hasAttributes || change.hasAttributes, earlier.hasMessages || change.hasMessages}
	}
}

// Detach is for a cluster that is no longer in Consul.
func (g *Guard) Detach() { g.link.Store(nil) }

// Attach makes the guard use link.
func (g *Guard) Attach(link Link) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.pending = map[pendingTree]pendingChange{}
	g.link.Store(&link)
}

// Run follows Attach. It sends notifications, and keeps the metrics of replicators current, until ctx ends.
func (g *Guard) Run(ctx context.Context) {
	link := g.link.Load()
	var polling sync.WaitGroup
	defer polling.Wait()
	polling.Go(func() {
		for ; ctx.Err() == nil; sleep(ctx, statusInterval) {
			g.pollStatuses(ctx, link)
		}
	})
	for isLast := false; !isLast; {
		pause := notifyInterval
		if table := g.GetTable(); table == nil || len(table.Pairs()) == 0 {
			pause = statusInterval
		}
		sleep(ctx, pause)
		isLast = ctx.Err() != nil
		g.sendPending(context.WithoutCancel(ctx), link)
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

func (g *Guard) sendPending(ctx context.Context, link *Link) {
	g.mu.Lock()
	pending := maps.Clone(g.pending)
	clear(g.pending)
	g.mu.Unlock()

	changes := map[string][]Change{}
	for key, change := range pending {
		changes[key.primary] = append(changes[key.primary], Change{key.root, change.hasAttributes})
	}
	for primary, list := range changes {
		pair := g.GetTable().Pair(primary)
		if pair == nil {
			continue
		}
		slices.SortFunc(list, func(a, b Change) int { return strings.Compare(a.Root.Key(), b.Root.Key()) })
		sending, cancel := context.WithTimeout(ctx, statusInterval)
		_, err := link.Send.Call(sending, pair, Request{Kind: KindNotify, Changes: list})
		if cancel(); err == nil {
			continue
		}
		for _, change := range list { // The next replicator begins with a scan, which finds the other changes.
			if state, _ := g.getState(pair, routing.BucketOf(change.Root)); pending[pendingTree{primary, change.Root}].hasMessages && state != routing.OutOfSync {
				if g.markOutOfSync(ctx, pair, change.Root, err) != nil {
					break
				}
			}
		}
	}
}

func (g *Guard) pollStatuses(ctx context.Context, link *Link) {
	table, statuses := g.GetTable(), map[string]*Status{}
	if table == nil {
		return
	}
	for _, pair := range table.Pairs() {
		polling, cancel := context.WithTimeout(ctx, statusInterval)
		reply, _ := link.Send.Call(polling, pair, Request{Kind: KindStatus}) // Without a reply, Status is nil.
		cancel()
		up, name := 0.0, pair.Primary.Name
		if statuses[name] = reply.Status; reply.Status != nil {
			up = 1
			g.Metrics.StandbyLag.WithLabelValues(name).Set(reply.Status.LagSeconds)
		}
		g.Metrics.ReplicatorUp.WithLabelValues(name).Set(up)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.statuses = statuses
}

// GetStatus returns what the replicator of a pair has last reported, or nil if it does not answer.
func (g *Guard) GetStatus(primary string) *Status {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.statuses[primary]
}

// PublishMetrics follows each new table. before may be nil.
func (g *Guard) PublishMetrics(before, table *routing.Table) {
	m := g.Metrics
	for _, pair := range table.Pairs() {
		counts, name := pair.CountBuckets(), pair.Primary.Name
		for state, count := range map[string]int{"in_sync": counts.InSync, "catching_up": counts.CatchingUp, "out_of_sync": counts.OutOfSync, "failed_over": counts.FailedOver} {
			m.StandbyBuckets.WithLabelValues(name, state).Set(float64(count))
		}
		for _, result := range []string{"replicated", "queued", "out_of_sync", "deferred"} {
			m.StandbyWrites.WithLabelValues(name, result)
		}
		m.StandbyLag.WithLabelValues(name)
		m.ReplicatorUp.WithLabelValues(name)
	}
	if before == nil {
		return
	}
	for _, pair := range before.Pairs() {
		if name := pair.Primary.Name; table.Pair(name) == nil {
			for _, vector := range []*prometheus.GaugeVec{m.StandbyBuckets, m.StandbyLag, m.ReplicatorUp} {
				vector.DeletePartialMatch(prometheus.Labels{"backend": name})
			}
		}
	}
}
