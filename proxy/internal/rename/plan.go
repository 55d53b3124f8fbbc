package rename

import (
	"cmp"
	"slices"

	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/proxy/internal/tree"
)

// A step is one name of a RENAME across backends: a mailbox, a subscription or both.
type step struct {
	from, to           locator.Mailbox
	exists, subscribed bool
	specialUse         []string

	stage    stage
	flags    transfer.Flags  // of the old mailbox, as its copies have them
	acl      transfer.ACL    // of the old mailbox, translated for the new one
	validity uint32          // of the old mailbox
	copied   transfer.Result // what the first phase took
	lossy    bool            // rights or annotations were left behind
}

// A stage is how far a step has come.
type stage int

const (
	planned stage = iota
	created       // the new mailbox may exist
	filled        // it has the mail, and the old one may have lost some
	removed       // the old one is gone
)

// subtree lists a mailbox and everything below it.
func (r *Renamer) subtree(root namespace.Name) ([]listing.Row, error) {
	if rows, referred, err := r.account.Mailboxes.ListRenameTarget(root); referred {
		return rows, err
	}
	found, err := r.ListRecovered(func() (*tree.Listing, error) { return tree.Subtree(r.account, root, IsTemporary) })
	if err != nil {
		return nil, err
	}
	return found.Rows, nil
}

// plan lists what a RENAME has to move, parents first.
func (r *Renamer) plan(from, to *locator.Mailbox) ([]*step, error) {
	inbox := from.Name.IsRoot()
	if inbox && from.Name != r.account.User().Inbox() || !inbox && from.Name.Contains(to.Name) {
		return nil, wire.No("CANNOT", "That mailbox cannot be renamed so")
	}
	rows, err := r.subtree(from.Name)
	if err != nil {
		return nil, err
	}
	byName := map[namespace.Name]*step{}
	var plan []*step
	for _, row := range rows {
		// Renaming INBOX moves its messages, and leaves its children (RFC 3501 6.3.5).
		if !row.Subscription && !row.Selectable() || inbox && (row.Name != from.Name || row.Subscription) {
			continue
		}
		s := byName[row.Name]
		if s == nil {
			s = &step{
				from: locator.Mailbox{Name: row.Name, Intent: access.Write},
				to:   locator.Mailbox{Name: row.Name.Rebase(from.Name, to.Name), Intent: access.Write | access.Create},
			}
			byName[row.Name], plan = s, append(plan, s)
		}
		s.subscribed = s.subscribed || row.Subscription
		if row.Selectable() {
			s.exists, s.specialUse = true, row.SpecialUse()
		}
	}
	if !slices.ContainsFunc(plan, func(s *step) bool { return s.exists }) {
		return nil, access.ErrNoMailbox
	}
	slices.SortFunc(plan, func(a, b *step) int { return cmp.Compare(a.from.Name.Key(), b.from.Name.Key()) })
	for _, s := range plan {
		if err := r.routeStep(s); err != nil {
			return nil, err
		}
	}
	return plan, r.checkNamesFree(to.Name, func(name namespace.Name) bool {
		s := byName[name.Rebase(to.Name, from.Name)]
		return name == to.Name || s != nil && s.exists
	})
}

func (r *Renamer) routeStep(s *step) error {
	a := r.account
	for _, m := range []*locator.Mailbox{&s.from, &s.to} {
		if err := a.Mailboxes.Claim(m.Name); err != nil {
			return err
		}
		if err := a.Mailboxes.Lookup(m); err != nil {
			return err
		}
		if m.IsReferred() {
			return wire.No("CANNOT", "A part of that tree is on a server that must be used directly")
		}
		m.ClientName, _ = a.View().Encode(m.Name)
	}
	return nil
}

// openStep finds connections for one step. A plan may span more backends than
// the account keeps open, so no connection is kept from one step to the next.
func (r *Renamer) openStep(s *step) error {
	if r.account.Connections.HasSurplus() {
		r.account.Connections.CloseSurplus()
	}
	if err := r.open(&s.from, &s.to); err != nil {
		return err
	}
	r.reportProgressOn(s.from.Connection, s.to.Connection)
	return nil
}

// checkNamesFree refuses if a wanted name in a tree is taken.
func (r *Renamer) checkNamesFree(root namespace.Name, wanted func(namespace.Name) bool) error {
	rows, err := r.subtree(root)
	if err != nil {
		return err
	}
	for _, row := range rows {
		if !row.Selectable() || !wanted(row.Name) {
			continue
		}
		m := locator.Mailbox{Name: row.Name}
		if err := r.account.Mailboxes.Lookup(&m); err != nil {
			return err
		}
		if err := r.account.Mailboxes.Open(&m); err != nil {
			return err
		}
		if _, err := m.Connection.Status(m.BackendName, "MESSAGES"); !product.IsNonexistent(err) {
			return errNameTaken
		}
	}
	return nil
}
