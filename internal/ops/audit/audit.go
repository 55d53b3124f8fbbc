// Package audit compares what the backends hold with what the table says, and
// finds the mail that no client can reach.
//
// It only reads. It logs in for a user only where that may find mail, so that it
// creates no account wherever the backend can tell. Whatever it could not look
// at is in its report.
package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/config"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/internal/ops/shell"
	"github.com/imapproxy/imapproxy/routing"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// parallelBackends bounds the backends that are looked at together.
const parallelBackends = 16

// An Audit says what to compare.
type Audit struct {
	Config *config.Config
	Table  *routing.Table
	// Moves are the finished moves, newest first.
	Moves []*moved.Move
	// Key narrows the audit to a subtree or a domain. It may be zero.
	Key routing.Key
	// Only, if set, narrows it further, to the INBOXes and mailboxes that it accepts.
	Only func(namespace.Name) bool
	// Users, if not nil, are the normalised users to look for.
	Users []string
	// Passwords stand in for a master login.
	Passwords master.Passwords
	// Backends, if not nil, are the ones to look at.
	Backends []*routing.Backend
	// Parallel bounds the sessions on each backend.
	Parallel int
	// ReadACLs asks for [Backend.Grantees].
	ReadACLs bool
	// Progress, if set, is told how many accounts are done. Calls do not overlap.
	Progress func(done, total int)
	// FindRollback, if set, is called for each move whose stale copy has mail, with the moves of its tree and
	// a login name that can see a shared subtree. It returns what the destination has lost of that mail.
	FindRollback func(ctx context.Context, move *moved.Move, moves []*moved.Move, user string) ([]Unreachable, error)
}

// Run looks at every backend. It fails only if ctx ends.
func (a *Audit) Run(ctx context.Context) (*Report, error) {
	var mu sync.Mutex
	report, storage := &Report{Unreachable: []Unreachable{}, Unavailable: a.unavailableRoutes()}, StorageOf(a.Table)
	report.Backends = a.visit(ctx, func(b *Backend, done func()) {
		found := a.inspect(ctx, b, storage, done)
		mu.Lock()
		defer mu.Unlock()
		report.Unreachable = append(report.Unreachable, found...)
	})
	slices.SortFunc(report.Unreachable, func(x, y Unreachable) int {
		return cmp.Or(cmp.Compare(x.Mailbox.Key(), y.Mailbox.Key()), cmp.Compare(x.Backend, y.Backend))
	})
	return report, context.Cause(ctx)
}

// visit finds the users of each backend, and then calls work for each, which calls done after each user.
func (a *Audit) visit(ctx context.Context, work func(b *Backend, done func())) []*Backend {
	backends := []*Backend{}
	if a.Backends == nil {
		a.Backends = a.Table.Backends()
	}
	for _, b := range a.Backends {
		if b.Address != "" { // A server that is only referred to is not ours to look at.
			site := master.NewSite(a.Config, a.Table.Settings(), b)
			site.Passwords, site.Cache = a.Passwords, new(control.Cache)
			defer site.Close()
			backends = append(backends, &Backend{Name: b.Name, Failures: []string{}, Notes: []string{}, site: site})
		}
	}
	each := func(work func(*Backend)) {
		var group errgroup.Group
		group.SetLimit(parallelBackends)
		for _, b := range backends {
			group.Go(func() error { work(b); return nil })
		}
		_ = group.Wait() // Every failure is in the report.
	}
	each(func(b *Backend) { a.listUsers(ctx, b) })
	var mu sync.Mutex
	done, total := 0, a.guessUsers(backends)
	each(func(b *Backend) {
		if b.UsersFrom == "" {
			return
		}
		work(b, func() {
			mu.Lock()
			defer mu.Unlock()
			if done++; a.Progress != nil {
				a.Progress(done, total)
			}
		})
	})
	return backends
}

// Covers reports whether a mailbox is part of the audit.
func (a *Audit) Covers(name namespace.Name) bool {
	if a.Only != nil && !a.Only(name) {
		return false
	}
	if root := a.Table.Canonical(a.Key.Name()); !root.IsZero() {
		return root.Contains(name)
	}
	domain, isDomain := strings.CutPrefix(a.Key.String(), "domain/")
	return !isDomain || cmp.Or(name.Domain(), a.Table.Settings().Login.DefaultDomain) == domain
}

func (a *Audit) inspect(ctx context.Context, b *Backend, storage Storage, done func()) (found []Unreachable) {
	movesIn, copiedBy := a.movesByTree(), map[*moved.Move][]Mailbox{}
	in := &Inspector{
		Pick: func(p *Place) bool {
			return a.Covers(p.Name) && (!storage.Reaches(a.Table, p) || storage.StandIn(a.Table, p) != nil)
		},
		StandIn: func(p *Place) *routing.Backend { return storage.StandIn(a.Table, p) },
		IsCopied: func(m Mailbox) bool {
			_, copied := storage.MoveOf(movesIn[m.Name.Root()], b.Name, m)
			return copied
		},
		IsRoutedElsewhere: func(login string) bool {
			return !storage.includesCopyOn(a.Table.Lookup(namespace.Inbox(a.normalize(login))).Route, b.site.Backend)
		},
	}
	a.look(ctx, b, in, storage, done)
	if pair := a.Table.Pair(b.Name); pair != nil && pair.Failover.IsActive() {
		b.Failures = append(b.Failures, fmt.Sprintf("it is failed over, and may have mail that %s lacks; imapproxy failback %s reconciles that", pair.Standby.Name, b.Name))
	}
	for _, m := range in.Picked {
		switch move, copied := storage.MoveOf(movesIn[m.Name.Root()], b.Name, m); {
		case m.Messages == 0:
		case copied:
			copiedBy[move] = append(copiedBy[move], m)
		case a.Table.GetCopyRole(m.Name, b.Name) == routing.CopyStandby && m.StandIn != nil:
			reason := fmt.Sprintf("only the standby has some of it; if %s has lost it, run: imapproxy replicate repair %s", m.StandIn.Name, shell.Quote(m.Name.Root().String()))
			found = append(found, Unreachable{m.Name.String(), b.Name, m.Messages, reason, m.Name, nil, m.seenBy})
		case m.StandIn != nil:
			reason := fmt.Sprintf("clients are given %s, which the table takes for a replica, but which lacks this mail", m.StandIn.Name)
			found = append(found, Unreachable{m.Name.String(), b.Name, m.Messages, reason, m.Name, nil, m.seenBy})
		default:
			found = append(found, Unreachable{m.Name.String(), b.Name, m.Messages, storage.explain(a.Table, b.Name, m.Name, move), m.Name, move, m.seenBy})
		}
	}
	for _, m := range in.listUnseen() {
		if !storage.includesCopyOn(a.Table.Lookup(m.Name).Route, b.site.Backend) {
			found = append(found, Unreachable{m.Name.String(), b.Name, m.Messages, "the server stores it, but lists it for nobody, so no move has copied it", m.Name, nil, m.seenBy})
		}
	}
	return append(found, a.checkDestinations(ctx, b, copiedBy, movesIn)...)
}

// checkDestinations counts the mailboxes that moves have copied, and returns those whose copies a rollback has lost since.
func (a *Audit) checkDestinations(ctx context.Context, b *Backend, copiedBy map[*moved.Move][]Mailbox, movesIn map[namespace.Name][]*moved.Move) (found []Unreachable) {
	var (
		group errgroup.Group
		mu    sync.Mutex
	)
	group.SetLimit(cmp.Or(a.Parallel, DefaultParallel))
	moves := slices.Collect(maps.Keys(copiedBy))
	logins := make([]string, len(moves))
	for i, move := range moves {
		logins[i] = copiedBy[move][0].seenBy
	}
	for i, move := range moves {
		group.Go(func() error {
			ctx, mailboxes, user := control.WithUpcoming(ctx, logins[i+1:]), copiedBy[move], ""
			if move.Root.Owner() == "" {
				user = mailboxes[0].seenBy
			}
			lost, err := []Unreachable(nil), error(nil)
			if a.FindRollback != nil {
				lost, err = a.FindRollback(ctx, move, movesIn[move.Root.Root()], user)
			}
			lost = slices.DeleteFunc(lost, func(u Unreachable) bool {
				return !slices.ContainsFunc(mailboxes, func(m Mailbox) bool { return move.ShownName(m.Name) == u.Mailbox })
			})
			mu.Lock()
			defer mu.Unlock()
			switch text := fmt.Sprintf("the copy of %s on %s was not checked for a rollback: %v", move.Root, move.Destination, err); {
			case err == nil:
			case move.Root.Owner() == "" && errors.As(err, new(*master.LoginError)):
				b.Notes = append(b.Notes, text)
			case len(b.Failures) < maxFailures:
				b.Failures = append(b.Failures, text)
			}
			found, b.LeftByMoves = append(found, lost...), b.LeftByMoves+len(mailboxes)-len(lost)
			return nil
		})
	}
	_ = group.Wait() // Every failure is in the report.
	return found
}

// look runs an inspector, which has been told what to pick, over a backend.
func (a *Audit) look(ctx context.Context, b *Backend, in *Inspector, storage Storage, done func()) {
	in.Site, in.Settings, in.ReadACLs, in.Parallel, in.Done = b.site, a.Table.Settings(), a.ReadACLs, a.Parallel, done
	in.Users(ctx, b.logins)
	if a.Key.Name().Owner() == "" {
		if err := in.Shared(ctx); errors.As(err, new(*master.LoginError)) || errors.Is(err, master.ErrNoLogin) {
			b.NoLogin, b.Notes = true, append(b.Notes, "its shared mailboxes were not looked at, since no user could be logged in to see them")
		} else if err != nil {
			in.Failures = append(in.Failures, fmt.Errorf("shared mailboxes: %w", err))
		}
	}
	in.DropMirrored(ctx, a.Config, a.Table)
	b.noteRefusals(in, func(login string) bool {
		return storage.Leads(a.Table.Lookup(namespace.Inbox(a.normalize(login))).Route, b.Name)
	})
	for _, err := range in.Failures {
		b.Failures = append(b.Failures, err.Error())
	}
	b.Users, b.Mailboxes, b.Grantees = in.Visited, in.Mailboxes, in.Grantees
}

func (a *Audit) movesByTree() map[namespace.Name][]*moved.Move {
	movesIn := map[namespace.Name][]*moved.Move{}
	for _, move := range a.Moves {
		movesIn[move.Root.Root()] = append(movesIn[move.Root.Root()], move)
		for _, domain := range move.OtherDomains {
			movesIn[namespace.Shared(domain)] = append(movesIn[namespace.Shared(domain)], move)
		}
		for _, stored := range move.Mounts { // The source may keep it in another tree.
			if name, err := namespace.ParseName(stored); err == nil && name.Root() != move.Root.Root() {
				movesIn[name.Root()] = append(movesIn[name.Root()], move)
			}
		}
	}
	return movesIn
}

// noteRefusals tells a backend that lacks some users from one that accepts no master login at all.
func (b *Backend) noteRefusals(in *Inspector, livesHere func(login string) bool) {
	slices.Sort(in.Refused)
	switch at := slices.IndexFunc(in.Refused, livesHere); {
	case at >= 0:
		b.Failures = append(b.Failures, fmt.Sprintf("it refused the master login for %s, whom the table puts there", in.Refused[at]))
	case len(in.Refused) > 0:
		b.Notes = append(b.Notes, fmt.Sprintf("it is taken to have no account for the users whose master login it refused: %d, such as %s", len(in.Refused), in.Refused[0]))
	}
}
