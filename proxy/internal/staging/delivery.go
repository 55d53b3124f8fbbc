package staging

import (
	"context"
	"slices"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
)

// A Delivery is the staging of one message for one user. It is for one goroutine at a time.
type Delivery struct {
	Routes
	service *Service
	account *account.Account
	// home is the IMAP connection to Home, within runConnected.
	home *connpool.Connection
	// claim fails if a move holds a mailbox, or has switched its route.
	claim func(namespace.Name) error

	// targets are the mailboxes that the scripts in use name. hasTargets is set if the scripts were read.
	targets    []sieve.Target
	hasTargets bool
	// before has each staging mailbox as it was before the home received the message.
	before map[namespace.Name]status
}

// NewDelivery returns nil if no mail for the user can need relocation, or if the home has no master
// login. It does no I/O. env is that of the session, which must have claimed the user's tree.
func (s *Service) NewDelivery(env *sessionenv.Env, r Routes) *Delivery {
	if !r.User.UsesMaster(r.Home) {
		return nil
	}
	tracker, user := env.Cluster.Shares(), r.User.Inbox().Owner()
	if len(r.listRemoteRoutes(r.User.Inbox())) == 0 && !tracker.UsesOutbox(user) &&
		(r.Home.Sieve == nil || !s.hasSharedRouteElsewhere(r) && !tracker.KnowsShareElsewhere(r.User.Login(), user, r.Home.Name)) {
		return nil
	}
	return &Delivery{Routes: r, service: s, account: account.NewDelegate(env.Context, env, r.User)}
}

// Prepare gives the home a staging mailbox for each remote mailbox that exists, and for no other.
// detail is the mailbox that the address names, or INBOX. After an error, the message must be deferred.
func (d *Delivery) Prepare(detail namespace.Name) error {
	defer d.service.lockUser(d.User.Inbox())()
	defer context.AfterFunc(d.account.Env().Context, d.account.Connections.Abort)()
	if err := d.updateScripts(); err != nil {
		return err
	}
	for _, t := range d.targets {
		if err := d.CheckMasters(t.Name); d.IsRemote(t.Name) && err != nil && !err.IsPermanent() {
			return err
		}
	}
	if len(d.listStagingScopes()) == 0 {
		return nil
	}
	return d.runConnected(func() error { return d.mirrorMailboxes(detail) })
}

// listStagingScopes returns the subtrees of the home that may have staging mailboxes.
func (d *Delivery) listStagingScopes() (scopes []namespace.Scope) {
	for _, m := range d.listRemoteRoutes(d.User.Inbox()) {
		scopes = append(scopes, namespace.Scope{Root: m.Root})
	}
	user := d.User.Inbox().Owner()
	if slices.ContainsFunc(d.targets, d.UsesOutbox) || !d.hasTargets && d.account.Env().Cluster.Shares().UsesOutbox(user) {
		scopes = append(scopes, namespace.Scope{Root: namespace.Outbox(user)})
	}
	return scopes
}

// Relocate moves what the home has staged, and retries in the background after a failure.
// claim makes a move wait for the session, and is called for mailboxes outside the user's tree.
func (d *Delivery) Relocate(claim func(namespace.Name) error) {
	if d.before == nil {
		return
	}
	defer d.service.lockUser(d.User.Inbox())()
	claimed := map[namespace.Name]bool{}
	d.claim = func(name namespace.Name) (err error) {
		if name.Root() != d.User.Inbox() && !claimed[name] {
			err = claim(name)
			claimed[name] = err == nil
		}
		return err
	}
	if err := d.runConnected(d.relocateAll); err != nil {
		d.account.Warn("relocation of delivered mail is delayed", zap.String("user", d.User.Name()), zap.Error(err))
		d.service.startRetries(d)
	}
}

// Close closes the connections. Other methods open them again.
func (d *Delivery) Close() { d.account.Connections.Close() }

func (d *Delivery) connectHome() (err error) {
	if d.home, err = d.account.Connections.Connect(d.Home); err == nil {
		_, err = d.account.Connections.GetNames(d.home)
	}
	return err
}

func (d *Delivery) runConnected(work func() error) error {
	defer context.AfterFunc(d.account.Env().Context, d.account.Connections.Abort)()
	if err := d.connectHome(); err != nil {
		return err
	}
	return work()
}
