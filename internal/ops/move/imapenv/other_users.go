package imapenv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/audit"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/move"
)

// The limits on the users, beside the owner, whose own state is copied. Those whom an ACL names are copied under the hold.
const (
	maxNamedUsers   = 200
	maxUnnamedUsers = 10_000
)

// otherUsers copies the private state that users other than the owner keep with shared mailboxes.
type otherUsers struct {
	*imapAccounts
	// unnamedUsers has what was copied before the hold for each user whom no ACL names.
	unnamedUsers map[string]privateState
	// pairs has the UID of each copy, by mailbox and source UID, as of the last call of copyOtherUsers.
	pairs map[namespace.Name]map[uint32]uint32
}

// forEachOtherUser calls visit, a few at a time, for each user who may have a part in the mailboxes, and whether an ACL names them.
func (a *otherUsers) forEachOtherUser(ctx context.Context, includesUnnamed bool, visit func(user string, isNamed bool) error) error {
	users, err := a.listOtherUsers(ctx, includesUnnamed)
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(audit.DefaultParallel)
	for user, isNamed := range users {
		group.Go(func() error {
			if err := visit(user, isNamed); err != nil {
				return fmt.Errorf("what %s keeps with the shared mailboxes: %w", user, err)
			}
			return nil
		})
	}
	return group.Wait()
}

// copyNamedUsers runs under the hold.
func (a *otherUsers) copyNamedUsers(ctx context.Context) error { return a.copyOtherUsers(ctx, true) }

// copyUnnamedUsers runs before the hold, whose length then does not depend on the source's users. copyLateChanges completes it.
func (a *otherUsers) copyUnnamedUsers(ctx context.Context) error {
	a.unnamedUsers = map[string]privateState{}
	return a.copyOtherUsers(ctx, false)
}

// copyOtherUsers copies the private state of the users whom an ACL names, or of all the others.
func (a *otherUsers) copyOtherUsers(ctx context.Context, selectsNamed bool) (err error) {
	var mu sync.Mutex
	touched := map[namespace.Name]bool{}
	if len(a.unnamedUsers) > 0 && selectsNamed { // copyLateChanges needs the last pairs.
		defer func() { err = cmp.Or(err, a.readPairs()) }()
	}
	ownFlags := sync.OnceValues(func() (privateState, error) {
		if err := a.readPairs(); err != nil {
			return privateState{}, err
		}
		return a.readPrivateState(a.destination, false)
	})
	err = a.forEachOtherUser(ctx, !selectsNamed, func(user string, isNamed bool) error {
		if isNamed != selectsNamed {
			return nil
		}
		if _, err := ownFlags(); err != nil {
			return err
		}
		state, names, err := a.copyUser(ctx, user, isNamed, nil)
		mu.Lock()
		defer mu.Unlock()
		for _, name := range names {
			touched[name] = true
		}
		if delete(a.unnamedUsers, user); !isNamed && state.seen != nil {
			a.unnamedUsers[user] = state
		}
		return err
	})
	if err != nil || len(touched) == 0 {
		return err
	}
	// A server that keeps one \Seen for all users has now changed the owner's.
	before, _ := ownFlags() // Its error has been returned.
	after, err := a.readPrivateState(a.destination, false)
	if err != nil {
		return err
	}
	for name := range touched {
		if !slices.Equal(before.seen[name], after.seen[name]) {
			a.RecordLoss(move.LossOtherUsers, `%s: %s keeps one \Seen flag for all users, so the others get the owner's`, name, a.Backend)
			a.unnamedUsers = nil
		}
	}
	if a.Syncer.Policy.Mirrors {
		return a.Syncer.Follow(ctx, mailsync.Focus{IsThorough: true})
	}
	return a.Syncer.Resync(ctx, touched)
}

func (a *otherUsers) readPairs() (err error) {
	a.pairs = map[namespace.Name]map[uint32]uint32{}
	for _, name := range a.sourceMailboxes() {
		if a.pairs[name], err = a.getPairs(name); err != nil {
			return err
		}
	}
	return nil
}

// copyLateChanges follows the switch. It copies what the users whom no ACL names have changed on the source since copyUnnamedUsers.
func (a *otherUsers) copyLateChanges(ctx context.Context) error {
	var group errgroup.Group
	group.SetLimit(audit.DefaultParallel)
	for user, baseline := range a.unnamedUsers {
		group.Go(func() error {
			if _, _, err := a.copyUser(ctx, user, true, &baseline); err != nil {
				return fmt.Errorf("what %s keeps with the shared mailboxes: %w", user, err)
			}
			return nil
		})
	}
	a.unnamedUsers = nil
	return group.Wait()
}

// listOtherUsers returns who may have a part in the mailboxes, and whether an ACL names each.
func (a *otherUsers) listOtherUsers(ctx context.Context, includesUnnamed bool) (map[string]bool, error) {
	users, everyone := map[string]bool{}, false
	add := func(login string, named bool) {
		if user, err := namespace.NormalizeUser(login, a.Scope.Table.Settings().Login.DefaultDomain); err == nil {
			users[user] = users[user] || named
		}
	}
	for name := range a.source.Listing.Mailboxes {
		everyone = everyone || a.acls[name] == nil && name.Owner() == ""
		for identifier, rights := range a.acls[name] {
			switch login, isUser := product.NamesUser(a.source.Product(), identifier); {
			case strings.HasPrefix(identifier, "-") || login == product.Owner || login == "administrators" && !isUser:
			case !isUser:
				everyone = everyone || strings.ContainsAny(rights, "lr")
			case name.Domain() != "" && !strings.Contains(login, "@"):
				add(login+"@"+name.Domain(), true)
			default:
				add(login, true)
			}
		}
	}
	const unnamed = `other users' subscriptions and \Seen flags are carried over only for those whom an ACL names, since %v`
	if includesUnnamed && (everyone || a.Scope.Root.Owner() == "") { // Any user may be the only one who can list a shared mailbox.
		var all []string
		admin, err := a.source.Site.Control(ctx)
		if err == nil {
			all, err = admin.Users(ctx)
		}
		if err != nil && !errors.Is(err, control.ErrNone) {
			return nil, fmt.Errorf("list users on backend %q: %w", a.source.Name, err)
		}
		if err == nil && len(all) > maxUnnamedUsers {
			all, err = nil, fmt.Errorf("it has more than %d users", maxUnnamedUsers)
		}
		if err != nil && everyone {
			a.RecordLoss(move.LossOtherUsers, unnamed, fmt.Errorf("the users of %s cannot be listed: %w", a.source.Name, err))
		}
		for _, login := range all {
			add(login, false)
		}
	}
	delete(users, a.source.View.Viewer().User)
	named := slices.DeleteFunc(slices.Sorted(maps.Keys(users)), func(user string) bool { return !users[user] })
	for _, user := range named[min(len(named), maxNamedUsers):] {
		a.RecordLoss(move.LossOtherUsers, `the subscriptions and \Seen flags of %s are left out: more than %d users share these mailboxes`, user, maxNamedUsers)
		delete(users, user)
	}
	return users, nil
}

// openOtherUser logs in to the source as user, and lists the subtree. It returns nil if the user has kept nothing there.
func (a *otherUsers) openOtherUser(ctx context.Context, user string, named bool) (from *mailstore.Account, err error) {
	if holds, _ := a.source.Site.MayHoldMail(ctx, a.source.Site.LoginName(user)); !named && holds == master.No {
		return nil, nil
	}
	if from, err = a.actFor(a.source, user); err != nil {
		a.RecordLoss(move.LossOtherUsers, `the subscriptions and \Seen flags of %s are left out: backend %s: %v`, user, a.source.Name, err)
		return nil, nil
	}
	if exists, err := a.connectOtherUser(ctx, from); err != nil || !exists {
		return nil, err
	}
	if _, err := from.List(ctx); err != nil || len(from.Listing.Mailboxes)+len(from.Listing.Subscribed) == 0 {
		from.Disconnect()
		return nil, err
	}
	if a.role != mailsync.Sweep {
		a.recordUnlisted(user, from.Listing)
	}
	return from, nil
}

// openOtherCopy logs in to the destination as user. It returns nil if the user has no account there.
func (a *otherUsers) openOtherCopy(ctx context.Context, user string) (*mailstore.Account, error) {
	to, err := a.actFor(a.destination, user)
	if err != nil {
		return nil, err
	}
	exists, err := a.connectOtherUser(ctx, to)
	if err == nil && !exists {
		a.RecordLoss(move.LossShares, "%s has no account on %s, and so loses the mailboxes of %s that are shared", user, a.Backend, a.Scope.Root)
	}
	if !exists {
		return nil, err
	}
	return to, nil
}

// maxLoginAttempts limits the logins for one other user that end without a verdict.
const maxLoginAttempts = 3

// connectOtherUser reports false only if the server has said that the user cannot log in. A lost connection is no such answer.
func (a *otherUsers) connectOtherUser(ctx context.Context, s *mailstore.Account) (exists bool, err error) {
	for range maxLoginAttempts {
		if err = s.EnsureConnected(ctx); !errors.As(err, new(*master.LoginError)) {
			return err == nil, err
		} else if errors.As(err, new(*backend.Refusal)) {
			return false, nil
		}
		if known, askErr := s.Site.HasAccount(ctx, s.Login.User); askErr != nil || known == master.No {
			return false, askErr
		}
	}
	// For an unknown user Dovecot reports a fault of its own, and only its control entry can tell the two apart.
	if s.Site.Backend.Control == nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return false, nil
	}
	a.RecordAlteration(move.LossOtherUsers, a.Scope.Root, "%v; if %s has no account there, delete that name from the ACLs, or give the backend a control entry", err, s.Login.User)
	return false, nil
}

// surveyOtherUsers records, before anything is copied, the mailboxes that other users
// can list and the mover's login cannot, and the users who have no account on the destination.
func (a *otherUsers) surveyOtherUsers(ctx context.Context) error {
	return a.forEachOtherUser(ctx, true, func(user string, isNamed bool) error {
		from, err := a.openOtherUser(ctx, user, isNamed)
		if from == nil {
			return err
		}
		if from.Disconnect(); !a.DryRun { // A move logs in there anyway.
			return nil
		}
		to, err := a.openOtherCopy(ctx, user)
		if to != nil {
			to.Disconnect()
		}
		return err
	})
}

// actFor returns the account of another user on the server of base. In one of a.OtherDomains, it takes the subtree's names in its own domain.
func (a *otherUsers) actFor(base *mailstore.Account, user string) (*mailstore.Account, error) {
	account, err := base.As(user)
	if domain := namespace.Inbox(user).Domain(); slices.Contains(a.OtherDomains, domain) {
		account.Mounts = map[namespace.Name]namespace.Name{a.Scope.Root: a.Scope.Root.InDomain(domain)}
		for at, stored := range base.Mounts {
			account.Mounts[at] = stored.InDomain(domain)
		}
	}
	return account, err
}
