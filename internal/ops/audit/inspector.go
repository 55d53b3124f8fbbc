package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/control"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing"
)

// DefaultParallel is how many sessions are open on one backend at a time.
const DefaultParallel = 4

// Uncounted stands for the messages of a mailbox that may not be read.
const Uncounted = -1

// A Mailbox is one that a backend holds, under the name that it has there.
type Mailbox struct {
	Name     namespace.Name
	Messages int64
	// UIDNext is the UID after that of the last message.
	UIDValidity, UIDNext uint32
	// StandIn is what [Inspector.StandIn] has said of it.
	StandIn *routing.Backend

	seenBy string // a login name, or empty for an administrator
}

// An Inspector looks at the mailboxes of one backend. It changes none. Its
// results may be read once its methods have returned.
type Inspector struct {
	Site     *master.Site
	Settings *routing.Settings
	// Pick chooses the mailboxes to count the messages of. Several goroutines call it.
	Pick func(*Place) bool
	// StandIn, if set, names the backend that is said to have a picked mailbox's mail too.
	StandIn func(*Place) *routing.Backend
	// IsCopied, if set, reports whether a move has copied all that a picked mailbox has had, which spares a look at its last message.
	IsCopied func(Mailbox) bool
	// IsRoutedElsewhere, if set, has the listings compared with the inventory of the backend's control entry.
	// It predicts the logins for which that will happen, so that their inventories can be read together.
	IsRoutedElsewhere func(login string) bool
	// ReadACLs gathers Grantees.
	ReadACLs bool
	// OnGrant, if set with ReadACLs, is called for each entry of an ACL, from any goroutine.
	OnGrant  func(Grant)
	Parallel int
	// Done, if set, is called after each user, from any goroutine.
	Done func()

	mu sync.Mutex
	// Picked has the chosen mailboxes, and Mailboxes counts all that were seen.
	Picked    []Mailbox
	Mailboxes int
	// Visited counts the users who were logged in, and Refused lists those whom
	// the backend turned down, where nothing else tells whether it knows them.
	Visited  int
	Refused  []string
	Grantees map[string]uint64
	Failures []error
	shared   map[namespace.Name]bool
	unlisted []Mailbox
}

// Users looks at the own and the shared mailboxes of each login name, as the backend encodes it.
func (in *Inspector) Users(ctx context.Context, logins []string) {
	var group errgroup.Group
	group.SetLimit(cmp.Or(in.Parallel, DefaultParallel))
	defer func() { _ = group.Wait() }() // Every failure is noted.
	for batch := range in.Site.Screen(ctx, logins, "") {
		var upcoming []string
		for _, c := range batch {
			if c.Holds == master.Yes && in.IsRoutedElsewhere != nil && in.IsRoutedElsewhere(c.Name) {
				upcoming = append(upcoming, c.Name)
			}
		}
		for _, c := range batch {
			if ctx.Err() != nil || in.hasGivenUp() {
				return
			} else if len(upcoming) > 0 && upcoming[0] == c.Name {
				upcoming = upcoming[1:]
			}
			ctx := control.WithUpcoming(ctx, upcoming)
			group.Go(func() error {
				if err := in.user(ctx, c); err != nil {
					in.fail(fmt.Errorf("user %s: %w", c.Name, err))
				}
				if in.Done != nil {
					in.Done()
				}
				return nil
			})
		}
	}
}

// maxFailures is how many failures end the look at a backend.
const maxFailures = 20

func (in *Inspector) fail(err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.Failures = append(in.Failures, err); len(in.Failures) == maxFailures {
		in.Failures = append(in.Failures, errors.New("the other users were not looked at, after so many failures"))
	}
}

func (in *Inspector) hasGivenUp() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return len(in.Failures) >= maxFailures
}

func (in *Inspector) user(ctx context.Context, c master.Candidate) error {
	name := c.Name
	holds, err := in.Site.Confirm(ctx, c)
	if err != nil || holds == master.No {
		return err
	}
	login, err := in.Site.Login(name)
	if err != nil {
		return err
	}
	s, err := in.Site.OpenAs(ctx, login)
	if _, refused := errors.AsType[*master.LoginError](err); refused && holds == master.CannotTell {
		in.mu.Lock()
		defer in.mu.Unlock()
		in.Refused = append(in.Refused, name)
		return nil
	} else if err != nil {
		return err
	}
	defer s.Close()
	inbox, misnamed := namespace.Inbox(s.View.Viewer().User), false
	if sent := in.Site.LoginName(inbox.Owner()); sent != name && !s.Product().Quirks().ActsForAnyName {
		known, err := in.Site.HasAccount(ctx, sent)
		if misnamed = known == master.No; err != nil {
			return err
		}
	}
	in.mu.Lock()
	in.Visited++
	in.mu.Unlock()
	return s.Within(ctx, func() error { return in.look(ctx, s, misnamed, inbox, namespace.Shared(inbox.Domain())) })
}

// Shared looks at the shared mailboxes that no user has been shown. It needs an
// administrator's session. Failing that, and if no user was visited, it tries the master's own.
func (in *Inspector) Shared(ctx context.Context) error {
	c, _ := in.Site.Control(ctx)
	if admin, ok := c.(*control.Cyrus); ok {
		return admin.Use(ctx, func(conn *backend.Conn, d *backend.Dialect) error {
			return in.look(ctx, &master.Session{Conn: conn, Naming: d, View: admin.View(d, in.Settings.Login.DefaultDomain)}, false, namespace.Shared(""))
		})
	}
	if in.Visited > 0 {
		return nil
	}
	s, err := in.Site.Open(ctx, "")
	if err != nil {
		return err
	}
	defer s.Close()
	return s.Within(ctx, func() error { return in.look(ctx, s, false, namespace.Shared("")) })
}

// look lists some trees. Each shared mailbox is looked at only once.
func (in *Inspector) look(ctx context.Context, s *master.Session, misnamed bool, roots ...namespace.Name) error {
	var scopes []namespace.Scope
	for _, root := range roots {
		scopes = append(scopes, namespace.Scope{Root: root})
	}
	listed, err := s.ListMail(scopes, false)
	if err != nil {
		return err
	}
	names, seen := backend.NewNames(in.Site.Backend, s.Naming, s.View.Viewer()), map[namespace.Name]bool{}
	newPlace := func(name namespace.Name) *Place {
		return &Place{name, misnamed && name.Owner() != "", in.Site.Backend, names}
	}
	isInspected := func(name namespace.Name) bool { return name.Owner() == "" || slices.Contains(roots, name.Root()) }
	var places []*Place
	for _, row := range listed.Rows {
		if row.Selectable() && isInspected(row.Name) && !seen[row.Name] && (row.Name.Owner() != "" || in.isFirstSight(row.Name)) {
			seen[row.Name], places = true, append(places, newPlace(row.Name))
		}
	}
	if err := in.inspectMailboxes(s, places); err != nil {
		return err
	}
	if in.IsRoutedElsewhere == nil {
		return nil
	}
	for _, invalid := range listed.Invalid {
		if isInspected(invalid.Parent) && in.isFirstSight(invalid.Parent.Child(invalid.Text)) {
			in.fail(fmt.Errorf("%s has the mailbox %q, whose name is invalid, so that no client can reach it; rename it there", invalid.Parent, invalid.Text))
		}
	}
	for _, root := range roots {
		if err := in.pickUnlisted(ctx, s, root, listed, newPlace); err != nil {
			return err
		}
	}
	return nil
}

// pickUnlisted picks the mailboxes of a tree that only the server's own inventory has. It
// searches only a tree that is routed elsewhere, and a shared one only for one user in each domain.
func (in *Inspector) pickUnlisted(ctx context.Context, s *master.Session, root namespace.Name, listed master.MailListing, newPlace func(namespace.Name) *Place) error {
	if in.isFirstSight(namespace.Name{}) && s.User != "" {
		if err := in.Site.CheckControl(ctx, s); err != nil {
			return err
		}
	}
	if root.Owner() == "" && !in.isFirstSight(root) || root.Owner() != "" && !in.Pick(newPlace(root)) {
		return nil
	}
	unlisted, err := in.Site.FindUnlisted(ctx, s, root, listed)
	for _, name := range unlisted {
		if in.Pick(newPlace(name)) {
			in.mu.Lock()
			in.unlisted = append(in.unlisted, Mailbox{Name: name, Messages: Uncounted, seenBy: s.User})
			in.mu.Unlock()
		}
	}
	return err
}

// listUnseen returns the results of pickUnlisted, less the shared mailboxes that another user has been shown.
func (in *Inspector) listUnseen() []Mailbox {
	return slices.DeleteFunc(in.unlisted, func(m Mailbox) bool { return in.shared[m.Name] })
}

func (in *Inspector) isFirstSight(name namespace.Name) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.shared == nil {
		in.shared = map[namespace.Name]bool{}
	}
	first := !in.shared[name]
	in.shared[name] = true
	return first
}
