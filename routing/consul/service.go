package consul

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/consul/api"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/imapproxy/imapproxy/routing/consulkv"
	"github.com/imapproxy/imapproxy/routing/internal/outage"
	"github.com/imapproxy/imapproxy/routing/internal/savedtable"
	"github.com/imapproxy/imapproxy/routing/internal/tableview"
)

const (
	// maxBlocking bounds the services that each get a blocking query, and so a
	// connection to the agent. The rest are polled.
	maxBlocking  = 64
	pollInterval = 2 * time.Second
)

// locate picks a service's first instance that is not critical, in an order
// that every proxy agrees on. Given an index, it first waits for a change.
func (s *Store) locate(ctx context.Context, service string, index uint64) (savedtable.Instance, uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, consulkv.BlockTime+consulkv.RequestTimeout)
	defer cancel()
	entries, meta, err := s.kv.Agent.ListInstances(ctx, service, false, index)
	if err == nil && len(entries) == 0 && index > 0 {
		// An agent answers blocking queries from a stream, which does not say
		// that the token has hidden something.
		found, _, err := s.locate(ctx, service, 0)
		return found, max(meta.LastIndex, 1), err
	}
	if err == nil && len(entries) == 0 && meta.ResultsFilteredByACLs {
		err = errors.New("the ACL token may not read it, or its nodes")
	}
	if err != nil {
		return savedtable.Instance{}, 1, s.kv.Explain(fmt.Errorf("service %s: %w", service, err))
	}
	slices.SortFunc(entries, func(a, b *api.ServiceEntry) int {
		return cmp.Or(cmp.Compare(a.Node.Node, b.Node.Node), cmp.Compare(a.Service.ID, b.Service.ID))
	})
	i := slices.IndexFunc(entries, func(e *api.ServiceEntry) bool {
		status := e.Checks.AggregatedStatus()
		return status == api.HealthPassing || status == api.HealthWarning
	})
	found := savedtable.Instance{Healthy: i >= 0}
	if len(entries) > 0 {
		e := entries[max(i, 0)]
		address := net.JoinHostPort(cmp.Or(e.Service.Address, e.Node.Address), strconv.Itoa(e.Service.Port))
		found.Address = strings.TrimSuffix(address, ":0") // The table fills in the default port.
	}
	return found, max(meta.LastIndex, 1), nil
}

// followServices starts and stops following services to match v. It looks each
// new one up at once, so that its backend does not first appear as down.
func (w *watcher) followServices(ctx context.Context, v *tableview.View) {
	wanted := v.ListServices()
	for name, stop := range w.followed {
		if !wanted[name] {
			stop()
			delete(w.followed, name)
			delete(w.instances, name)
		}
	}
	for name := range wanted {
		if w.followed[name] != nil {
			continue
		}
		found, index, err := w.store.locate(ctx, name, 0)
		if err == nil {
			w.place(name, found)
		} else {
			w.Logger.Error("cannot look up a backend's service", zap.Error(err))
			outage.Notify(w.Failed)
		}
		ctx, stop := context.WithCancel(ctx)
		w.followed[name] = stop
		w.tasks.Go(func() { w.follow(ctx, name, index) })
	}
}

func (w *watcher) follow(ctx context.Context, service string, index uint64) {
	limit, connections := newQueryLimit(), make(chan struct{}, 1)
	select {
	case w.blocking <- struct{}{}:
		defer func() { <-w.blocking }()
	default:
		limit, connections = rate.NewLimiter(rate.Every(pollInterval), 1), w.polling
	}
	retries := outage.Pacer{Logger: w.Logger, Failed: w.Failed}
	for pace(ctx, limit); ctx.Err() == nil; pace(ctx, limit) {
		if connections == w.polling {
			index = 1 // returns at once
		}
		connections <- struct{}{}
		found, next, err := w.store.locate(ctx, service, index)
		<-connections
		if index = next; retries.Record(ctx, err) {
			continue
		}
		w.mu.Lock()
		if ctx.Err() == nil && w.place(service, found) && w.published {
			w.publish()
		}
		w.mu.Unlock()
	}
}

// place records where a service is, and reports whether that is news. A
// service that has no instance left keeps its last address.
func (w *watcher) place(service string, found savedtable.Instance) bool {
	before := w.instances[service]
	found.Address = cmp.Or(found.Address, before.Address)
	w.instances[service] = found
	return found != before
}
