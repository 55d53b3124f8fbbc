package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

const (
	// probeTimeout bounds a backend's silence while it is being looked at.
	probeTimeout = 15 * time.Second
	// parallelChecks bounds the backends that are checked at once.
	parallelChecks = 16
	// maxTriedUsers bounds the search for a user who has mail on a backend.
	maxTriedUsers = 100
)

// A backendCheck is the check of one backend's IMAP port and control entry.
type backendCheck struct {
	*Cluster
	backend *routing.Backend
	// isStranger is set if no route of the --user leads to it, so that it may not know that user.
	isStranger bool
	isHome     bool // whether a route gives it a whole user
	settings   *routing.Settings
	options    *backend.Options
	conn       *backend.Conn
	control    control.Control // nil unless it works
	// working is a master login that has been accepted, or nil.
	working *backend.Login
}

func (c *Cluster) checkBackends(ctx context.Context, table *routing.Table, user string) []finding {
	residents := map[*routing.Backend]string{}
	for key, route := range table.All() {
		for _, b := range route.Backends {
			if owner := key.Name().Owner(); owner != "" && (residents[b] == "" || owner < residents[b]) {
				residents[b] = owner
			}
		}
	}
	options := backend.ToolOptions(c.Config.Dir)
	// Dovecot's penalty alone may hold up a login for probeTimeout.
	options.ConnectTimeout, options.Timeout = c.Config.Limits.ConnectTimeout, 2*probeTimeout

	homes := findHomes(table)
	findings := make([][]finding, len(table.Backends()))
	var group errgroup.Group
	group.SetLimit(parallelChecks)
	for i, b := range table.Backends() {
		group.Go(func() error {
			check := &backendCheck{Cluster: c, backend: b, isHome: homes[b], settings: table.Settings(), options: options}
			check.isStranger = user != "" && !hasMailOn(table, user, b)
			findings[i] = check.run(ctx, cmp.Or(user, residents[b]), residents[b])
			for j := range findings[i] {
				findings[i][j].subject = "backend " + b.Name
			}
			return nil
		})
	}
	_ = group.Wait() // Every failure is a finding.
	return slices.Concat(findings...)
}

func (c *backendCheck) run(ctx context.Context, user, resident string) []finding {
	b := c.backend
	if b.Address == "" {
		return []finding{{detail: b.Public + " is only referred to, and was not contacted"}}
	}
	if b.Down {
		return []finding{{err: fmt.Errorf("the service %s has no healthy instance", b.Service)}}
	}
	var err error
	if c.conn, err = backend.Dial(ctx, b, c.options); err != nil {
		if failure, ok := errors.AsType[*backend.Error](err); ok {
			err = failure.Err // The finding's subject names the backend already.
		}
		return []finding{{err: err}}
	}
	defer c.conn.Close()
	defer context.AfterFunc(ctx, c.conn.Abort)()
	if c.conn.Capabilities.Has("LOGINDISABLED") && !c.conn.Capabilities.Has("AUTH=PLAIN") {
		return []finding{{err: fmt.Errorf("%s accepts no password with tls: %s", b.Address, b.TLS)}}
	}

	findings := []finding{{detail: fmt.Sprintf("%s, tls %s", b.Address, b.TLS)}}
	if b.Control != nil {
		if findings = append(findings, c.openControl(ctx)); c.control != nil {
			defer c.control.Close()
		}
	}
	// The login comes first, since a server that hides its name is known only after it.
	var master []finding
	if b.Master != "" {
		if c.isStranger && c.control != nil {
			if known, err := c.control.HasAccount(ctx, user); !known && err == nil {
				user = resident
			}
		}
		master = slices.Concat([]finding{c.checkMaster(ctx, user)}, c.checkControlServer(ctx), c.checkOtherUsers())
	}
	return slices.Concat(findings, c.checkLayout(), c.checkForwarding(ctx), master)
}

func (c *backendCheck) openControl(ctx context.Context) finding {
	login, err := c.Config.Login(c.backend.Control.Credentials)
	if err != nil {
		// A proxy's host is right to lack this secret.
		return finding{warn: true, err: fmt.Errorf("control was not tried; only commands such as move and audit need it: %w", err)}
	}
	if c.control, err = control.Open(ctx, c.backend, login.User, login.Password, c.options, nil); err != nil {
		return finding{err: errors.New("control: " + errors.Unwrap(err).Error())}
	}
	return finding{detail: "control as " + login.User}
}

// userWithMail returns a user for whom a login would create nothing, or "".
func (c *backendCheck) userWithMail(ctx context.Context) string {
	if c.control == nil {
		return ""
	}
	users, _ := c.control.Users(ctx) // Without a list, the operator is asked for a name.
	for _, user := range users[:min(len(users), maxTriedUsers)] {
		if holds, err := c.control.MayHoldMail(ctx, user); holds && err == nil {
			return user
		}
	}
	return ""
}

// hasMailOn reports whether a route of user's own leads to b.
func hasMailOn(table *routing.Table, user string, b *routing.Backend) bool {
	normalized, _ := namespace.NormalizeUser(user, table.Settings().Login.DefaultDomain) // The login reports an invalid name.
	inbox := namespace.Inbox(normalized)
	return slices.ContainsFunc(append(table.Beneath(inbox), table.Lookup(inbox)), func(m routing.Match) bool {
		return m.Route != nil && slices.Contains(m.Route.Backends, b)
	})
}

// checkControlServer finds a control entry whose url leads to another server.
func (c *backendCheck) checkControlServer(ctx context.Context) []finding {
	if doveadm, ok := c.control.(*control.Doveadm); ok && c.working != nil {
		if err := doveadm.CheckServer(ctx, c.conn, c.working.User); err != nil {
			return []finding{{err: fmt.Errorf("control: %w", err)}}
		}
	}
	return nil
}
