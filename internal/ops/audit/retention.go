package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing"
)

// A Retained is a mailbox of soft-deleted messages.
type Retained struct {
	Backend *routing.Backend
	// Login is the name of a user who can see it, or empty for the master. Mailbox is its name for that user, in wire form.
	Login, Mailbox string
	// Day is the start of the day on which the messages were soft-deleted.
	Day             time.Time
	Messages, Bytes int64
	// IsShared is set if the messages come from shared mailboxes.
	IsShared bool
}

// FindRetained returns the retention mailboxes of the users whom an audit covers, and what was searched.
func (a *Audit) FindRetained(ctx context.Context) (found []Retained, searched []*Backend) {
	var mu sync.Mutex
	searched = a.visit(ctx, func(b *Backend, done func()) {
		var group errgroup.Group
		group.SetLimit(cmp.Or(a.Parallel, DefaultParallel))
		search := func(c master.Candidate) {
			group.Go(func() error {
				own, err := listRetained(ctx, b.site, c)
				if c.Name != "" {
					done()
				}
				mu.Lock()
				defer mu.Unlock()
				if found = append(found, own...); err != nil && len(b.Failures) < maxFailures {
					b.Failures = append(b.Failures, fmt.Sprintf("user %s: %v", c.Name, err))
				}
				return nil
			})
		}
		for batch := range b.site.Screen(ctx, b.logins, namespace.RetentionPattern) {
			for _, c := range batch {
				search(c)
			}
		}
		if a.Key.Name().Owner() == "" {
			search(master.Candidate{}) // The master has moved shared mailboxes.
		}
		_ = group.Wait() // Every failure is in the report.
	})
	slices.SortFunc(found, func(x, y Retained) int {
		return cmp.Or(cmp.Compare(x.Backend.Name, y.Backend.Name), cmp.Compare(x.Login, y.Login), cmp.Compare(x.Mailbox, y.Mailbox))
	})
	return found, searched
}

func listRetained(ctx context.Context, site *master.Site, c master.Candidate) (found []Retained, err error) {
	name, holds := c.Name, master.CannotTell
	if name != "" {
		if holds, err = site.Confirm(ctx, c); err != nil || holds == master.No {
			return nil, err
		}
	}
	login, err := site.Login(name)
	if err != nil {
		return nil, err
	}
	s, err := site.OpenAs(ctx, login)
	if errors.As(err, new(*master.LoginError)) && holds == master.CannotTell {
		return nil, nil // There is no such account.
	} else if err != nil {
		return nil, err
	}
	defer s.Close()
	err = s.Within(ctx, func() error {
		err := s.Must(wire.Command("LIST", "", namespace.RetentionPattern), backend.Claim{Word: "LIST", Read: func(p *wire.Parser) error {
			p.Value()
			p.Space().Value()
			mailbox := p.Space().AString()
			if root, day, ok := s.View.ParseRetention(mailbox); ok {
				found = append(found, Retained{Backend: site.Backend, Login: name, Mailbox: mailbox, Day: day, IsShared: root.Owner() == ""})
			}
			return nil
		}})
		items := s.ListSizeItems()
		for i := 0; i < len(found) && err == nil; i++ {
			var status map[string]int64
			status, err = s.Status(found[i].Mailbox, items...)
			found[i].Messages, found[i].Bytes = status["MESSAGES"], status["SIZE"]
		}
		return err
	})
	return found, err
}
