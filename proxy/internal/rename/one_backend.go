package rename

import (
	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
)

// onOneBackend leaves a RENAME to the one backend that it concerns.
func (r *Renamer) onOneBackend(from, to *locator.Mailbox) (Result, error) {
	status, err := r.sendRename(from.Connection, from.BackendName, to.BackendName)
	switch env := r.account.Env(); {
	case err != nil:
		return Result{}, err
	case status.Code == "REFERRAL":
		return Result{}, r.account.Mailboxes.FollowRename(from, to, status)
	case status.OK():
		if err := r.followSelected(from, to); wire.IsBye(err) {
			return Result{}, err
		}
	case env.Classify(to.Name).Foreign && !env.Classify(from.Name).Foreign:
		return Result{status, to}, nil
	}
	return Result{locator.TranslateStatus(to, status), from}, nil
}

// sendRename runs a RENAME. It drops the backend's running commentary, which is
// in the backend's own names, and reports progress instead.
func (r *Renamer) sendRename(c *connpool.Connection, from, to string) (wire.Status, error) {
	defer c.SetWaiting(r.reporter.ShowProgress)()
	return c.Do(wire.Command("RENAME", from, to), backend.Claim{Word: "OK", Read: func(p *wire.Parser) error {
		r.reporter.ShowProgress()
		status := wire.ParseStatus(append([]byte("* OK "), p.Rest()...))
		if status.Code == "ALERT" || status.Code != "" && c == r.account.Selected().Connection {
			r.reporter.Notify(locator.TranslateStatus(nil, status))
		}
		return nil
	}})
}

// followSelected follows the selected mailbox to its new name, under which
// holds and changes of route now apply to it.
func (r *Renamer) followSelected(from, to *locator.Mailbox) error {
	selected := r.account.Selected()
	if selected.Connection == nil || from.Name.IsRoot() || !from.Name.Contains(selected.Name) {
		return nil
	}
	m := locator.Mailbox{Name: selected.Name.Rebase(from.Name, to.Name)}
	err := r.account.Mailboxes.Lookup(&m)
	if err == nil {
		err = r.account.Mailboxes.Open(&m)
	}
	if err == nil && m.Connection == selected.Connection {
		r.account.SetSelected(&m, selected.ReadOnly)
	}
	return err
}

// fitsOneBackend reports whether one backend's own RENAME would do just what
// the plan does: all of it is there, and nothing else would come along.
func (r *Renamer) fitsOneBackend(plan []*step, from, to *locator.Mailbox) (bool, error) {
	if from.Name.IsRoot() {
		return false, nil
	}
	expected := 0
	for _, s := range plan {
		if !s.exists {
			continue
		}
		if !locator.KeepsLocation(s.from.Match, from.Match) || !locator.KeepsLocation(s.to.Match, to.Match) {
			return false, nil
		}
		if s.from.Name != from.Name {
			expected++
		}
	}
	if err := r.open(from, to); err != nil || from.Connection != to.Connection {
		return false, err
	}
	stored, err := r.stored(from)
	if err != nil {
		return false, err
	}
	children, err := stored.children()
	return len(children) == expected, err
}
