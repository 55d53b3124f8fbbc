// Package inventory lists and measures what one user has on one backend, whatever the table says.
package inventory

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/readahead"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstore"
	"github.com/imapproxy/imapproxy/internal/ops/master"
)

// The errors of Open for a user without mail on the backend.
var (
	// ErrNoMail reports that the backend has certainly stored nothing.
	ErrNoMail = errors.New("it has no mail for that user")
	// ErrRefused reports a refused login on a backend that cannot tell whether it has the account.
	ErrRefused = errors.New("it refused the master login for that user")
)

// Open logs in for a normalised user. The caller must call Disconnect.
func Open(ctx context.Context, site *master.Site, user string) (*mailstore.Account, error) {
	return OpenCandidate(ctx, site, master.Candidate{Name: site.LoginName(user)})
}

// OpenCandidate is Open for a result of [master.Site.Screen].
func OpenCandidate(ctx context.Context, site *master.Site, c master.Candidate) (*mailstore.Account, error) {
	mayHoldMail, err := site.Confirm(ctx, c)
	if err != nil {
		return nil, err
	} else if mayHoldMail == master.No {
		return nil, ErrNoMail
	}
	account := &mailstore.Account{Site: site}
	if account.Login, err = site.Login(c.Name); err != nil {
		return nil, err
	}
	if err = account.EnsureConnected(ctx); err == nil {
		return account, nil
	}
	if account.Disconnect(); mayHoldMail == master.CannotTell && errors.As(err, new(*master.LoginError)) {
		err = ErrRefused
	}
	return nil, err
}

// A Mailbox is one in the user's own tree.
type Mailbox struct {
	// Name is zero for a retention mailbox or a tombstone, which no client sees. Encoded is the name in wire form.
	Name            namespace.Name
	Encoded         string
	Messages, Bytes int64
}

// maxHidden limits the retention mailboxes and tombstones of one account.
const maxHidden = 10_000

// List returns the account's own mailboxes. The listing also has its subscriptions and invalid names.
func List(ctx context.Context, account *mailstore.Account) (mailboxes []Mailbox, listing master.MailListing, err error) {
	inbox := namespace.Inbox(account.View.Viewer().User)
	err = account.Within(ctx, func() (err error) {
		if listing, err = account.ListMail([]namespace.Scope{{Root: inbox}}, true); err != nil {
			return err
		}
		candidates, err := listHidden(account, inbox)
		if err != nil {
			return err
		}
		for _, row := range listing.Rows {
			if encoded, ok := account.View.Encode(row.Name); ok && !row.Subscription && row.Selectable() && inbox.Contains(row.Name) {
				candidates = append(candidates, Mailbox{Name: row.Name, Encoded: encoded})
			}
		}
		readahead.Start(account.Conn, func() bool { return false }, func() {
			for _, m := range candidates {
				_ = measureMailbox(account, &m)
			}
		})
		defer readahead.Stop(account.Conn)
		for _, m := range candidates {
			if err := measureMailbox(account, &m); err == nil {
				mailboxes = append(mailboxes, m)
			} else if !product.IsNonexistent(err) {
				return fmt.Errorf("read the size of %q: %w", m.Encoded, err)
			}
		}
		return nil
	})
	return mailboxes, listing, err
}

// listHidden returns the retention mailboxes and tombstones in the tree of inbox.
func listHidden(account *mailstore.Account, inbox namespace.Name) (hidden []Mailbox, err error) {
	const prefix = "imapproxy-"
	err = account.Must(wire.Command("LIST", "", "*"+prefix+"*"), backend.Claim{Word: "LIST", Read: func(p *wire.Parser) error {
		p.Value()
		p.Space().Value()
		encoded := p.Space().AString()
		name, reservedErr := account.View.Parse(encoded)
		sibling, err := account.View.Parse(strings.ReplaceAll(encoded, prefix, "x")) // No view parses a retention mailbox.
		if err == nil && inbox.Contains(sibling) && (reservedErr != nil || backend.IsTombstone(name)) {
			hidden = append(hidden, Mailbox{Encoded: encoded})
		}
		if len(hidden) > maxHidden {
			return fmt.Errorf("the account has more than %d retention mailboxes", maxHidden)
		}
		return nil
	}})
	return hidden, err
}

func measureMailbox(account *mailstore.Account, m *Mailbox) error {
	items := account.ListSizeItems()
	status, err := account.Status(m.Encoded, items...)
	if m.Messages, m.Bytes = status["MESSAGES"], status["SIZE"]; err != nil || slices.Contains(items, "SIZE") || m.Messages == 0 {
		return err
	}
	if _, err := account.Select(m.Encoded, true); err != nil {
		return err
	}
	m.Bytes, err = (&transfer.Source{Conn: account.Conn}).Size()
	return errors.Join(err, account.Unselect())
}
