// Package rename carries out a RENAME, wherever its mailboxes are routed.
//
// If one backend holds all of it, that backend's own RENAME is used. Otherwise
// the work has two phases. First every new mailbox is created and filled, while
// the old ones stay as they are, so a failure can be undone. Only then is each
// old one emptied and deleted.
//
// No message is removed before its copy is confirmed, and no mailbox is deleted
// while mail can still arrive in it. A failure at any point may leave a
// duplicate, but never a loss.
package rename

import (
	"cmp"
	"errors"
	"slices"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/cluster"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// A Reporter is told what the user should know while the work goes on.
type Reporter interface {
	// Notify takes an untagged status.
	Notify(wire.Status)
	// ShowProgress is called for each mailbox and message, and while a backend sends nothing.
	ShowProgress()
}

// A Renamer renames the mailboxes of one account.
type Renamer struct {
	account  *account.Account
	reporter Reporter
	// stepConnections are the connections of the current step, whose Waiting is reporter.ShowProgress.
	stepConnections []*connpool.Connection
}

// New returns a Renamer. The account must have no command under way.
func New(a *account.Account, reporter Reporter) *Renamer {
	return &Renamer{account: a, reporter: reporter}
}

// A Result is how a RENAME ended. Either it is zero, and the proxy has done the
// work, or it is a backend's answer about a mailbox.
type Result struct {
	Status  wire.Status
	Mailbox *locator.Mailbox
}

var errNameTaken = wire.No("ALREADYEXISTS", "A mailbox with the new name already exists")

// Rename renames a mailbox and everything below it. The names are the client's.
func (r *Renamer) Rename(oldName, newName string) (Result, error) {
	a := r.account
	a.Mailboxes.ExpireRedirects()
	from, err := r.routeTree(oldName, access.Write)
	if err != nil {
		return Result{}, err
	}
	to, err := r.routeTree(newName, access.Write|access.Create)
	switch {
	case err != nil:
		return Result{}, err
	case from.IsReferred() || to.IsReferred():
		return Result{}, a.Mailboxes.ReferRename(from, to)
	case from.Name == to.Name:
		return Result{}, errNameTaken
	}
	err = r.open(from, to)
	if err == nil && to.Decision.Owner != access.Self && a.Mailboxes.HasParentElsewhere(to) {
		if _, err = a.Mailboxes.CheckParent(to); err == nil {
			err = r.open(from, to)
		}
	}
	if err != nil {
		return Result{}, err
	}
	result, err := r.execute(from, to)
	if err == nil && (result.Mailbox == nil || result.Status.OK()) {
		err = a.Mailboxes.CreateParents(to)
	}
	return result, err
}

// execute renames a mailbox that has been opened under both names.
func (r *Renamer) execute(from, to *locator.Mailbox) (Result, error) {
	a := r.account
	// The children of an INBOX stay where they are.
	plainInbox := from.Name == a.User().Inbox() && from.Match.Route.Mount == ""
	if from.Connection == to.Connection && (plainInbox || a.Mailboxes.IsWhole(from) && a.Mailboxes.IsWhole(to)) {
		return r.onOneBackend(from, to)
	}
	plan, err := r.plan(from, to)
	if err != nil {
		return Result{}, err
	}
	switch native, err := r.fitsOneBackend(plan, from, to); {
	case err != nil:
		return Result{}, withoutReferral(err)
	case native:
		return r.onOneBackend(from, to)
	}
	return r.acrossBackends(plan)
}

func (r *Renamer) routeTree(clientName string, intent access.Intent) (*locator.Mailbox, error) {
	m, err := r.account.Mailboxes.Parse(clientName, intent)
	if err == nil {
		err = r.account.Mailboxes.ClaimTree(m.Name)
	}
	if err == nil {
		err = r.account.Mailboxes.Lookup(&m)
	}
	return &m, err
}

func (r *Renamer) open(from, to *locator.Mailbox) error {
	if err := r.account.Mailboxes.Open(from); err != nil {
		return err
	}
	return r.account.Mailboxes.Open(to)
}

func (r *Renamer) acrossBackends(plan []*step) (Result, error) {
	defer r.reportProgressOn()
	if err := r.check(plan); err != nil {
		return Result{}, withoutReferral(err)
	}
	for _, s := range plan {
		err := withoutReferral(r.copyMailbox(s))
		if err == nil {
			continue
		}
		err = cmp.Or(r.undo(plan), err)
		if slices.ContainsFunc(plan, func(s *step) bool { return s.stage != planned }) {
			return Result{}, r.unfinished(plan, err)
		}
		return r.refusedAbout(&s.to, err)
	}
	for _, s := range plan {
		s.stage = filled
	}
	for _, s := range slices.Backward(plan) {
		if err := r.removeOld(s); err != nil {
			r.account.Warn("a rename was left unfinished", zap.Stringer("mailbox", s.from.Name), zap.Error(err))
			return Result{}, r.unfinished(plan, withoutReferral(err))
		}
	}
	return Result{}, nil
}

func (r *Renamer) refusedAbout(m *locator.Mailbox, cause error) (Result, error) {
	status, err := r.account.Mailboxes.RefusalAbout(m, cause)
	return Result{status, m}, err
}

// withoutReferral keeps a referral for one step from being taken for the whole command's.
func withoutReferral(err error) error {
	if status, ok := errors.AsType[wire.Status](err); ok && status.Code == "REFERRAL" {
		return cluster.ErrUnavailable
	}
	return err
}

// withSource selects a mailbox on c's backend for the length of work.
func (r *Renamer) withSource(c *connpool.Connection, backendName string, readOnly bool, work func(*transfer.Source, backend.Selection) error) error {
	return r.account.Connections.WithSelected(c, backendName, readOnly, func(c *backend.Conn, selection backend.Selection) error {
		defer c.SetWaiting(r.reporter.ShowProgress)()
		return work(&transfer.Source{Conn: c, Progress: r.reporter.ShowProgress}, selection)
	})
}

// reportProgressOn reports progress now, and until its next call whenever one of connections sends
// nothing. No listing may run meanwhile, since its goroutines would call the reporter concurrently.
func (r *Renamer) reportProgressOn(connections ...*connpool.Connection) {
	for _, c := range r.stepConnections {
		c.Waiting = nil
	}
	r.stepConnections = connections
	for _, c := range connections {
		c.Waiting = r.reporter.ShowProgress
	}
	r.reporter.ShowProgress()
}
