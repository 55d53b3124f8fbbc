package admin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/routing/consul"
)

// maxProcesses limits the requests that a ClusterClient has in flight.
const maxProcesses = 1000

// A ClusterClient calls every process of every proxy. Its methods return the results of the
// processes that answered, together with an error that names each of the others.
type ClusterClient struct {
	processes []process
	// discoveryErrors say why processes is incomplete.
	discoveryErrors []error
}

type process struct {
	// proxyID is empty without Consul.
	proxyID, description string
	client               *Client
}

// NewClusterClient returns a client for the processes that are registered in store.
// If store is nil, they are the one at admin.address and its predecessors.
func NewClusterClient(ctx context.Context, cfg *config.Config, store *consul.Store) (*ClusterClient, error) {
	token, err := ReadToken(cfg)
	if err != nil {
		return nil, err
	}
	local, err := NewClient(cfg.Admin.Address, token)
	if err != nil {
		return nil, err
	}
	return discoverProcesses(ctx, local, store, new(certificateCache), 0), nil
}

// NewProxyClient returns a client for the process at address, which is as for [NewClient], and its predecessors.
func NewProxyClient(ctx context.Context, address, token string) (*ClusterClient, error) {
	local, err := NewClient(address, token)
	if err != nil {
		return nil, err
	}
	return discoverProcesses(ctx, local, nil, new(certificateCache), 0), nil
}

// ReadToken returns the admin token of cfg, or an error if there is none.
func ReadToken(cfg *config.Config) (string, error) {
	token, err := cfg.AdminToken()
	if err == nil && token == "" {
		err = errors.New("admin.address and admin.token_file must be set in the configuration")
	}
	return token, err
}

// discoverProcesses falls back on local and its predecessors if store lists no process.
// localPID is the process that local reaches, or 0 if that is unknown.
func discoverProcesses(ctx context.Context, local *Client, store *consul.Store, certificates *certificateCache, localPID int) *ClusterClient {
	c := new(ClusterClient)
	if store != nil {
		c.addRegistered(ctx, local, store, certificates, localPID)
	}
	if len(c.processes) > 0 {
		return c
	}
	status, err := call[statusReply](ctx, local, http.MethodGet, "status", nil)
	if err != nil {
		c.discoveryErrors = append(c.discoveryErrors, err)
		return c
	}
	c.processes = []process{{description: local.base.Host, client: local}}
	for _, pid := range status.Predecessors {
		description := fmt.Sprintf("%s (process %d)", local.base.Host, pid)
		c.processes = append(c.processes, process{"", description, newPeerClient(local.base.Host, status.Host, pid, local.token, certificates)})
	}
	return c
}

func (c *ClusterClient) addRegistered(ctx context.Context, local *Client, store *consul.Store, certificates *certificateCache, localPID int) {
	ctx, cancel := context.WithTimeout(ctx, consulTimeout)
	defer cancel()
	proxies, err := store.Proxies(ctx)
	if err == nil && len(proxies) > maxProcesses {
		err = fmt.Errorf("%d registrations exceed the limit of %d", len(proxies), maxProcesses)
	}
	if err != nil {
		c.discoveryErrors = append(c.discoveryErrors, fmt.Errorf("list the other proxies: %w", err))
		return
	}
	localHost, _ := os.Hostname()
	for _, p := range proxies {
		description := strings.Map(printable, p.String())
		address, err := resolveAdminAddress(p, localHost)
		switch {
		case p.Stopped:
		case p.Host == localHost && p.PID == localPID:
			c.processes = append(c.processes, process{p.ID, description, local})
		case err != nil:
			c.discoveryErrors = append(c.discoveryErrors, fmt.Errorf("proxy %s: %w", description, err))
		default:
			c.processes = append(c.processes, process{p.ID, description, newPeerClient(address, p.Host, p.PID, local.token, certificates)})
		}
	}
}

// resolveAdminAddress returns the address at which localHost reaches the admin listener of p.
func resolveAdminAddress(p consul.Proxy, localHost string) (string, error) {
	host, port, err := net.SplitHostPort(p.Admin)
	if err != nil {
		return "", errors.New("its registration has no admin.address")
	}
	ip := net.ParseIP(host)
	switch isWildcard := host == "" || ip.IsUnspecified(); {
	case isWildcard && p.Host == localHost:
		host = "localhost"
	case isWildcard:
		host = p.Host
	case (ip.IsLoopback() || host == "localhost") && p.Host != localHost:
		return "", fmt.Errorf("its admin.address %q is on loopback; set it to a private address", p.Admin)
	}
	return net.JoinHostPort(host, port), nil
}

// callAll calls request for all processes concurrently. It returns the results, including those of failed calls.
func callAll[T any](c *ClusterClient, request func(process) (T, error)) ([]T, error) {
	results, failures := make([]T, len(c.processes)), make([]error, len(c.processes))
	var running sync.WaitGroup
	for i, p := range c.processes {
		running.Go(func() {
			var err error
			if results[i], err = request(p); err != nil && !errors.Is(err, errProcessExited) {
				failures[i] = fmt.Errorf("proxy %s: %w", p.description, err)
			}
		})
	}
	running.Wait()
	return results, errors.Join(slices.Concat(c.discoveryErrors, failures)...)
}

func (p process) labelSessions(sessions []Session) []Session {
	for i := range sessions {
		sessions[i].Proxy = p.proxyID
	}
	return sessions
}

// Sessions returns all the sessions that match, the oldest first.
func (c *ClusterClient) Sessions(ctx context.Context, filter Filter) ([]Session, error) {
	results, err := callAll(c, func(p process) ([]Session, error) {
		sessions, err := p.client.Sessions(ctx, filter)
		return p.labelSessions(sessions), err
	})
	sessions := list(slices.Concat(results...))
	slices.SortStableFunc(sessions, func(a, b Session) int { return a.Started.Compare(b.Started) })
	return sessions, err
}

// KickMatching ends the sessions that match, and returns how many there were.
func (c *ClusterClient) KickMatching(ctx context.Context, filter Filter) (kicked int, err error) {
	counts, err := callAll(c, func(p process) (int, error) { return p.client.KickMatching(ctx, filter) })
	for _, count := range counts {
		kicked += count
	}
	return kicked, err
}

// Kick ends sessions by their IDs, and returns how many it ended. An ID that no process
// has is an error. A process that does not answer is one only if an ID was not found.
func (c *ClusterClient) Kick(ctx context.Context, ids []string) (int, error) {
	results, err := callAll(c, func(p process) (kicked []string, err error) {
		for _, id := range ids {
			_, err := call[kickReply](ctx, p.client, http.MethodDelete, "sessions/"+url.PathEscape(id), nil)
			if err == nil {
				kicked = append(kicked, id)
			} else if refused, ok := errors.AsType[*refusal](err); !ok || refused.status != http.StatusNotFound {
				return kicked, err
			}
		}
		return kicked, nil
	})
	kicked := slices.Concat(results...)
	var failures []error
	for _, id := range ids {
		if slices.Contains(kicked, id) {
			continue
		}
		if err != nil {
			failures = append(failures, refuse(http.StatusBadGateway, "session %q was not ended: %v", id, err))
		} else {
			failures = append(failures, refuse(http.StatusNotFound, "there is no session %q", id))
		}
	}
	return len(kicked), errors.Join(failures...)
}

// Trace prints one user's events until length has passed, or ctx ends.
func (c *ClusterClient) Trace(ctx context.Context, user string, length time.Duration, out io.Writer) error {
	return c.streamTrace(ctx, user, length, func(e traceEvent) { e.print(out) })
}

// streamTrace reports each failure as an event too, when it occurs. Calls of emit do not overlap.
func (c *ClusterClient) streamTrace(ctx context.Context, user string, length time.Duration, emit func(traceEvent)) error {
	for _, err := range c.discoveryErrors {
		emit(traceEvent{Time: time.Now().UTC(), Text: "not traced: " + err.Error()})
	}
	var emitting sync.Mutex
	_, err := callAll(c, func(p process) (struct{}, error) {
		emitLabeled := func(e traceEvent) {
			emitting.Lock()
			defer emitting.Unlock()
			if e.Session == "" && len(c.processes) > 1 {
				e.Text += " (proxy " + p.description + ")"
			}
			emit(e)
		}
		err := p.client.streamTrace(ctx, user, length, emitLabeled)
		if err != nil && !errors.Is(err, errProcessExited) {
			emitLabeled(traceEvent{Time: time.Now().UTC(), Text: "not traced: " + err.Error()})
		}
		return struct{}{}, err
	})
	return err
}
