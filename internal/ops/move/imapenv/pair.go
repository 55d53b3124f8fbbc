package imapenv

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/backend/replica"
	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/internal/ops/replicate"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/consul"
)

// NewReplicator returns a service for real servers. logger may be nil.
func NewReplicator(cfg *config.Config, store *consul.Store, logger *zap.Logger) *replicate.Service {
	readSecret := sync.OnceValues(cfg.Replicator.ReadSecret)
	getClient := sync.OnceValues(func() (*replica.Client, error) {
		secret, err := readSecret()
		return &replica.Client{Secret: secret}, err
	})
	return replicate.NewService(replicate.Options{
		Store: store, Logger: logger,
		NewEnvironment: func(fence func() error) replicate.Environment {
			return &pairEnvironment{environment: environment{config: cfg, store: store}, fence: fence, sites: map[string]*master.Site{}, domainUsers: map[string]string{}}
		},
		Listen: func(handle replica.Handler) (routing.Replicator, func(), error) {
			secret, err := readSecret()
			if err != nil {
				return routing.Replicator{}, nil, err
			}
			return replica.Listen(cfg.Replicator.GetAddress(), secret, handle)
		},
		Send: func(ctx context.Context, to *routing.Replicator, request replica.Request) (replica.Reply, error) {
			client, err := getClient()
			if err != nil {
				return replica.Reply{Error: err.Error()}, nil
			}
			return client.Send(ctx, to, request)
		},
	})
}

// pairEnvironment implements [replicate.Environment]. All trees share each backend's control interface.
type pairEnvironment struct {
	environment
	fence func() error

	mu sync.Mutex
	// sites is keyed by all that a site takes from the table.
	sites map[string]*master.Site
	// domainUsers has the first user that ListUsers has found in each domain.
	domainUsers map[string]string
}

func (e *pairEnvironment) getSite(table *routing.Table, b *routing.Backend) *master.Site {
	entry, _ := json.Marshal(b) // Strings and numbers always marshal.
	login, _ := json.Marshal(table.Settings().Login)
	key := b.Name + string(entry) + string(login)
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.sites[key] == nil {
		e.sites[key] = master.NewSite(e.config, table.Settings(), b)
		e.sites[key].Options.WriteGuard = e.fence
	}
	return e.sites[key]
}

func (e *pairEnvironment) Close() {
	for _, site := range e.sites {
		site.Close()
	}
}

func (e *pairEnvironment) Probe(ctx context.Context, _ *routing.Table, b *routing.Backend) error {
	options := backend.ToolOptions(e.config.Dir)
	options.ConnectTimeout = e.config.Limits.ConnectTimeout
	conn, err := backend.Dial(ctx, b, options)
	if err == nil {
		conn.Close()
	}
	return err
}

func (e *pairEnvironment) ListUsers(ctx context.Context, table *routing.Table, b *routing.Backend) ([]string, error) {
	users, err := e.getSite(table, b).ListUsers(ctx)
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, user := range slices.Backward(users) {
		e.domainUsers[b.Name+" "+namespace.Inbox(user).Domain()] = user
	}
	return users, err
}

// findUserIn returns the first user whom b lists in a domain, or "".
func (e *pairEnvironment) findUserIn(ctx context.Context, table *routing.Table, b *routing.Backend, domain string) string {
	lookUp := func() string {
		e.mu.Lock()
		defer e.mu.Unlock()
		return e.domainUsers[b.Name+" "+domain]
	}
	if lookUp() == "" {
		_, _ = e.ListUsers(ctx, table, b) // The caller has other logins to try.
	}
	return lookUp()
}

func (e *pairEnvironment) HoldsMail(ctx context.Context, table *routing.Table, b *routing.Backend, user string) (bool, error) {
	site := e.getSite(table, b)
	answer, err := site.MayHoldMail(ctx, site.LoginName(user))
	return answer != master.No && err == nil, err
}

func (e *pairEnvironment) EnsureAccount(ctx context.Context, table *routing.Table, from, to *routing.Backend, user string) error {
	source := e.getSite(table, from)
	c, err := e.getSite(table, to).Control(ctx)
	admin, isCyrus := c.(*control.Cyrus)
	if !isCyrus {
		return err
	}
	if answer, err := source.HasAccount(ctx, source.LoginName(user)); answer != master.Yes {
		return err
	}
	return admin.EnsureAccount(ctx, source.LoginName(user))
}

func (e *pairEnvironment) ReadFingerprint(ctx context.Context, table *routing.Table, b *routing.Backend, user string) (string, error) {
	site := e.getSite(table, b)
	if holds, err := e.HoldsMail(ctx, table, b, user); !holds {
		return "none", err
	}
	c, err := site.Control(ctx)
	if err != nil {
		return "", err
	}
	return c.ReadFingerprint(ctx, site.LoginName(user))
}

func (e *pairEnvironment) NewAccounts(job *move.Job) (replicate.Accounts, error) {
	a, table := e.newAccounts(job, e.fence), job.Scope.Table
	sides := []*routing.Backend{table.Backend(job.Origin.Backends[0]), job.Scope.Destination}
	for _, b := range sides {
		if b == nil || b.Master == "" || b.Control == nil {
			return nil, fmt.Errorf("both %s and %s need a master login and a control entry", job.Origin.Backends[0], job.Backend)
		}
	}
	a.source, a.destination = a.newAccountOn(e.getSite(table, sides[0])), a.newAccountOn(e.getSite(table, sides[1]))
	a.attachStores()
	a.role, job.Syncer.AfterMailbox = mailsync.Copy, nil
	return &pairAccounts{accounts: a, env: e}, nil
}
