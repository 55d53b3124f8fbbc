package manage

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/pop3"
	"github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/backend/smtp"
	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/routing"
)

// checkEndpoints tries each backend's LMTP, POP3, ManageSieve and submission address. It
// tries master logins for user, unless that is empty.
func (c *Cluster) checkEndpoints(ctx context.Context, table *routing.Table, user string) []finding {
	protocols := []*backend.Protocol{smtp.LMTP(), pop3.Protocol(), sieve.Protocol(), smtp.Submission()}
	findings := make([]finding, len(table.Backends())*len(protocols))
	var group errgroup.Group
	group.SetLimit(parallelChecks)
	for i, b := range table.Backends() {
		for j, p := range protocols {
			f, subject := &findings[i*len(protocols)+j], "backend "+b.Name+" "+p.Name
			if p.Endpoint(b) != nil {
				group.Go(func() error {
					*f = c.checkEndpoint(ctx, p, b, user, table.Settings())
					f.subject = subject
					return nil
				})
			} else if b.Address != "" && slices.ContainsFunc(c.Config.Listen, func(l config.Listener) bool { return l.Protocol == p.Name }) {
				*f = finding{subject: subject, warn: true, err: errors.New("it has no address, so that listener cannot serve its users")}
			}
		}
	}
	_ = group.Wait() // Every failure is a finding.
	return append(slices.DeleteFunc(findings, func(f finding) bool { return f.subject == "" }), sharedEndpoints(table)...)
}

// sharedEndpoints finds an address that two backends with different mail both
// name. It can belong to only one of them. A submission address may be shared.
func sharedEndpoints(table *routing.Table) (findings []finding) {
	storage, owners := audit.StorageOf(table), map[string]string{}
	for _, b := range table.Backends() {
		var addresses []string
		for _, e := range []*routing.Endpoint{b.LMTP, b.POP3, b.Sieve} {
			if e != nil {
				addresses = append(addresses, e.Address)
			}
		}
		if b.Control != nil && b.Control.URL != "" {
			addresses = append(addresses, b.Control.URL)
		}
		for _, address := range addresses {
			if other := owners[address]; other != "" && !storage.Same(other, b.Name) {
				findings = append(findings, finding{subject: "backend " + b.Name, err: fmt.Errorf(
					"%s is an address of %s too, so the users of one would get the other's mail, or be missed by an audit", address, other)})
			}
			owners[address] = b.Name
		}
	}
	return findings
}

func (c *Cluster) checkEndpoint(ctx context.Context, p *backend.Protocol, b *routing.Backend, user string, settings *routing.Settings) finding {
	options := backend.ToolOptions(c.Config.Dir)
	options.ConnectTimeout, options.Timeout = c.Config.Limits.ConnectTimeout, probeTimeout
	s, err := p.Dial(ctx, b, options)
	if err != nil {
		return finding{err: fmt.Errorf("%s: %w", p.Endpoint(b).Address, errors.Unwrap(err))}
	}
	defer func() {
		s.PutString(p.Quit)
		s.Close()
	}()
	defer context.AfterFunc(ctx, s.Abort)()
	detail := fmt.Sprintf("%s, tls %s", p.Endpoint(b).Address, p.Endpoint(b).TLS)
	switch {
	case p.LogIn == nil:
		return finding{detail: detail}
	case !s.Offers.Has("AUTH=PLAIN") && !s.Offers.Has("USER"):
		return finding{err: fmt.Errorf("it accepts no password at %s", detail)}
	case p.NoMailboxAccess && b.Forward == "id" && !s.Offers.Has("XCLIENT"):
		return finding{warn: true, err: fmt.Errorf("it does not offer XCLIENT to this host at %s, so it will see the proxy's address for every client", detail)}
	case p.NoMailboxAccess || b.Master == "" || user == "":
		return finding{detail: detail}
	}
	login, err := c.masterLogin(b, user, settings)
	if err == nil {
		err = p.LogIn(s, login)
	}
	if err != nil {
		return finding{warn: true, err: fmt.Errorf("the master login for %s failed, which a move needs: %w", user, err)}
	}
	return finding{detail: detail + ", master login for " + login.User}
}
