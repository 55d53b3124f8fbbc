package proxy

import (
	"context"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/extension"
)

// BackendStatus is what this proxy knows of a backend.
type BackendStatus struct {
	Name string
	// Up is false, and Error says why, while the backend counts as down.
	Up          bool
	Error       string
	Connections int
	// Capabilities is empty until they are stated or someone has logged in.
	Capabilities []string
	// Lacks lists the extensions that a session loses by being able to reach the backend.
	Lacks []string
	// Since is when it last went down or came up, or zero if it has done neither.
	Since time.Time
	// LastError is why a connection last failed, at LastErrorAt.
	LastError   string
	LastErrorAt time.Time
	// Latency is how long the last connection took, up to the greeting and TLS.
	Latency time.Duration
}

// Backends returns the status of each backend in the table, by name.
func (srv *Server) Backends() []BackendStatus {
	table := srv.Table()
	if table == nil {
		return nil
	}
	var all []BackendStatus
	for _, b := range table.Backends() {
		status := BackendStatus{Name: b.Name, Up: true, Capabilities: b.Capabilities}
		if b.Address != "" {
			report, capabilities := srv.cluster.Registry().Report(b), srv.cluster.Capabilities().Of(b)
			if status.Connections = report.Connections; report.Failure != nil {
				status.Up, status.Error = false, report.Failure.Error()
			}
			if status.Since, status.Latency = report.Since, report.Latency; report.LastError != nil {
				status.LastError, status.LastErrorAt = report.LastError.Error(), report.LastErrorAt
			}
			status.Capabilities, status.Lacks = slices.Clone(capabilities.Names()), extension.OfferOf(capabilities).Lacking()
		}
		all = append(all, status)
	}
	return all
}

func (srv *Server) healthChanged(name string, failure error) {
	if failure != nil {
		srv.log.Warn("backend is down", zap.String("backend", name), zap.Error(failure))
	} else {
		srv.log.Info("backend is up", zap.String("backend", name))
	}
	select {
	case srv.healthChanges <- struct{}{}:
	default:
	}
	srv.checkLocations() // A pool's users follow its members' health.
}

// HealthChanges delivers a value after the result of [Server.ListUnreachable] has changed.
func (srv *Server) HealthChanges() <-chan struct{} { return srv.healthChanges }

// ListUnreachable returns the backends that this proxy cannot connect to, in the table's order.
func (srv *Server) ListUnreachable() (names []string) {
	if table := srv.Table(); table != nil {
		for _, b := range table.Backends() {
			if b.Address != "" && !b.Down && !srv.cluster.Registry().Up(b) {
				names = append(names, b.Name)
			}
		}
	}
	return names
}

// SetUnreachableCounts makes pools choose their members by how many proxies cannot
// connect to each. With nil, as at the start, they go by this proxy's own connections.
func (srv *Server) SetUnreachableCounts(counts map[string]int) {
	if srv.cluster.Registry().SetUnreachableCounts(counts) {
		srv.checkLocations()
	}
}

func (srv *Server) checkHealth(ctx context.Context) {
	defer close(srv.checksDone)
	for {
		select {
		case <-ctx.Done():
			return
		case <-srv.reschedule:
		case <-time.After(srv.cluster.Config().Limits.HealthInterval):
			srv.cluster.CheckHealth(ctx)
		}
	}
}
