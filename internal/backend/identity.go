package backend

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/routing"
)

// The errors of [Conn.CheckIdentity]. Each wraps a [*Refusal], since the server is healthy.
var (
	ErrAdministrator = fmt.Errorf("the user is an administrator on this server, and is not in login.admins: %w", new(Refusal))
	ErrMasterRights  = fmt.Errorf("the session has the master's rights and not the user's; set acl_user in dovecot.conf: %w", new(Refusal))
	ErrOtherAccount  = fmt.Errorf("the server maps this name to an account that may be another domain's user: %w", new(Refusal))
)

// CheckIdentity fails if a session, opened with l on a backend other than the user's home, has
// an administrator's rights or another user's account. isMaster says that l.Actor is the proxy's master.
func (c *Conn) CheckIdentity(ctx context.Context, l Login, isMaster bool, table *routing.Table) error {
	if c.product == product.Cyrus { // It keeps the domain of a name.
		if !isMaster {
			return nil
		}
		isAdministrator, err := c.IsCyrusAdministrator()
		if isAdministrator {
			return ErrAdministrator
		}
		return err
	}
	user, _ := namespace.NormalizeUser(l.User, table.Settings().Login.DefaultDomain) // The home has accepted it.
	_, domain := namespace.SplitUser(user)
	reportsName := false
	if c.product == product.Dovecot && c.Capabilities.Has("ACL") && (domain != "" || isMaster && !c.proof().rights.isValid()) {
		var err error
		if reportsName, err = c.checkInboxACL(l, user, isMaster, table); err != nil {
			return err
		}
	}
	// A name without a domain is reported unchanged even by a server that strips domains.
	if !isMaster || domain != "" && reportsName || domain == "" && table.HoldsUsersOf(c.Name, "") || !table.ServesOtherDomain(c.Name, domain) {
		return nil
	}
	return c.checkKeepsDomains(ctx, l)
}

// IsCyrusAdministrator reports whether the session's user is in admins. Only
// they may dump a mailbox, so only they are told that this one does not exist.
func (c *Conn) IsCyrusAdministrator() (bool, error) {
	status, err := c.Do(wire.Command("DUMP", "imapproxy-no-such-mailbox"))
	return err == nil && !strings.Contains(status.Text, "Permission denied"), err
}

// checkInboxACL uses the fact that Dovecot lists the owner of INBOX under the name whose
// rights the session has. reportsName is false if it has withheld the ACL.
func (c *Conn) checkInboxACL(l Login, user string, isMaster bool, table *routing.Table) (reportsName bool, err error) {
	var namesUser, namesMaster bool
	status, err := c.Do([]byte("GETACL INBOX"), Claim{"ACL", func(p *wire.Parser) error {
		for p.AString(); p.Accept(' '); p.Space().AString() {
			identifier := p.AString()
			normalized, _ := namespace.NormalizeUser(identifier, table.Settings().Login.DefaultDomain)
			namesUser, namesMaster = namesUser || normalized == user, namesMaster || isMaster && product.Identifies(identifier, l.Actor)
		}
		return nil
	}})
	_, domain := namespace.SplitUser(user)
	switch {
	case err != nil:
		return false, err
	case !status.OK():
		// A global ACL may withhold the right a from an owner, but hardly every other right.
		if _, err := c.Status("INBOX", "UIDVALIDITY"); isMaster && errors.As(err, new(wire.Status)) && c.Failure() == nil {
			return false, ErrMasterRights
		}
		return false, c.Failure()
	case namesMaster && !namesUser:
		return true, ErrMasterRights
	case isMaster && !namesMaster:
		c.proof().rights.renew()
	}
	if !namesUser && domain != "" && table.ServesOtherDomain(c.Name, domain) {
		return true, ErrOtherAccount
	}
	return true, nil
}

// checkKeepsDomains logs in for the same local part in a domain that cannot exist
// (RFC 6761 6.4). A server that then shows the same account ignores domains.
func (c *Conn) checkKeepsDomains(ctx context.Context, l Login) error {
	proof := c.proof()
	proof.mu.Lock()
	defer proof.mu.Unlock()
	if proof.domains.isValid() {
		return nil
	}
	local, _ := namespace.SplitUser(l.User)
	l.User = local + "@imapproxy.invalid"
	switch differs, err := c.differsFrom(ctx, l); {
	case c.failure != nil:
		return c.failure
	case err != nil && !MayMeanNoAccount(err):
		return c.Fail(fmt.Errorf("cannot tell whether it ignores the domain of a login name: %s", err.Error()))
	case err == nil && !differs:
		return ErrOtherAccount
	}
	proof.domains.renew()
	return nil
}

// GetMailboxIdentity returns a value that two names of one mailbox share, or "" if the
// product has none or the mailbox cannot be opened.
func (c *Conn) GetMailboxIdentity(mailbox string) (identity string, err error) {
	item := c.product.Quirks().IdentityItem
	if item == "" {
		return "", nil
	}
	_, err = c.Do(append(wire.Command("STATUS", mailbox), " ("+item+")"...), Claim{"STATUS", func(p *wire.Parser) error {
		p.AString()
		p.Space().List(func() {
			p.Keyword()
			identity = string(p.Space().Value())
		})
		return nil
	}})
	return identity, err
}

// A cachedPass records that a server has passed a check within provenTTL.
type cachedPass struct{ passedAt atomic.Pointer[time.Time] }

func (p *cachedPass) renew() { p.passedAt.Store(new(time.Now())) }

func (p *cachedPass) isValid() bool {
	passedAt := p.passedAt.Load()
	return passedAt != nil && time.Since(*passedAt) < provenTTL
}
