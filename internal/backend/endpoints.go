package backend

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/metrics"
	"github.com/imapproxy/imapproxy/routing"
)

// Endpoints is a [Registry] for one protocol other than IMAP. A backend's health
// there is its own: LMTP may be down while IMAP is up.
type Endpoints struct {
	protocol *Protocol
	registry *Registry
}

// NewEndpoints is [NewRegistry] for a protocol.
func NewEndpoints(p *Protocol, m *metrics.Set, changed func(backend string, failure error)) *Endpoints {
	return &Endpoints{p, NewRegistry(&metrics.Set{
		BackendUp:    m.EndpointUp.MustCurryWith(prometheus.Labels{"protocol": p.Name}),
		BackendBytes: m.BackendBytes, BackendErrors: m.BackendErrors, BackendConnections: m.BackendConnections,
	}, changed)}
}

// Dial is [Protocol.Dial] behind a circuit breaker, as [Registry.Dial] is.
func (e *Endpoints) Dial(ctx context.Context, b *routing.Backend, options *Options, origin Origin) (*Stream, error) {
	return e.protocol.dialWith(b, options, func(b *routing.Backend, options *Options) (*Conn, error) {
		return e.registry.Dial(ctx, b, options, origin)
	})
}

// Check tries each backend of a table that has the protocol, and evicts the others.
func (e *Endpoints) Check(ctx context.Context, table *routing.Table, options *Options) {
	e.evictUnlisted(table)
	var group errgroup.Group
	group.SetLimit(parallelChecks)
	for _, b := range table.Backends() {
		at := e.protocol.at(b)
		if at == nil {
			continue
		}
		group.Go(func() error {
			if s, err := e.Dial(ctx, b, options, Origin{}); err == nil {
				s.PutString(e.protocol.Quit)
				s.Close()
			}
			e.registry.publish(at)
			return nil
		})
	}
	_ = group.Wait()
}

func (e *Endpoints) evictUnlisted(table *routing.Table) {
	e.registry.mu.Lock()
	defer e.registry.mu.Unlock()
	for key := range e.registry.members {
		var now *routing.Endpoint
		if b := table.Backend(key.name); b != nil {
			now = e.protocol.Endpoint(b)
		}
		if now == nil || now.Address != key.address {
			delete(e.registry.members, key)
			e.registry.metrics.BackendUp.DeleteLabelValues(key.name)
		}
	}
}

// Offers returns what each backend of a table last offered. It leaves out those
// that have never answered.
func (e *Endpoints) Offers(table *routing.Table) (all []*Capabilities) {
	for _, b := range table.Backends() {
		if at := e.protocol.at(b); at != nil {
			if offers := e.registry.Report(at).Mechanisms; offers != nil {
				all = append(all, offers)
			}
		}
	}
	return all
}
