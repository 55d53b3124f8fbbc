package session

import (
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/netio"
	"github.com/imapproxy/imapproxy/proxy/internal/account"
	"github.com/imapproxy/imapproxy/proxy/internal/capability"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/handover"
	"github.com/imapproxy/imapproxy/proxy/internal/notify"
)

// A relocator hands a session over to the backends that a new table names.
type relocator struct {
	client   *netio.Conn
	account  *account.Account
	mailbox  *Mailbox
	idler    *idler
	notifier *Notifier
}

// beginCommand is [account.Account.Begin], followed by a handover if the table has moved the session's mail.
// moved is set if the caller has already received [account.ErrMoved].
func (r *relocator) beginCommand(moved bool) error {
	err := r.account.Begin()
	for ; errors.Is(err, account.ErrMoved); err = r.account.Begin() {
		moved = true
	}
	if err != nil || !moved {
		return err
	}
	return r.handOver()
}

// refresh switches to the current table between commands.
func (r *relocator) refresh() error {
	if err := r.account.Refresh(); !errors.Is(err, account.ErrMoved) {
		return err
	}
	defer r.account.Finish()
	return r.beginCommand(true)
}

// handOver hands the session over to the backends that now have its home and
// its selected mailbox. If the client could tell, it returns [account.ErrMoved].
func (r *relocator) handOver() error {
	a := r.account
	// A mailbox that the next move holds already is followed when that one ends.
	home, selected := a.HomeHasMoved(), a.SelectedHasMoved() && !r.mailbox.isHeld()
	if !home && !selected {
		return nil
	}
	r.mailbox.selection.leaving = selected
	wasIdle, offered := r.idler.active != nil, r.account.Capabilities()
	err := r.idler.pause()
	var old *oldSelection
	if err == nil && selected {
		old, err = r.closeOldSelection()
	}
	if err == nil && home {
		err = a.FollowHome()
	}
	if err == nil && selected {
		err = r.reselect(old)
	}
	if err == nil && wasIdle {
		err = r.idler.resume()
	}
	if r.mailbox.selection.leaving = false; err != nil {
		r.account.Env().Cluster.Metrics().Handovers.WithLabelValues("ended").Inc()
		return account.ErrMoved.Because(err)
	}
	if r.notifier.monitor != nil {
		r.notifier.monitor.Due = time.Time{}
	}
	if now := r.account.Capabilities(); now != offered {
		r.client.PutString("* CAPABILITY " + string(now) + "\r\n")
	}
	r.account.Env().Cluster.Metrics().Handovers.WithLabelValues("ok").Inc()
	return nil
}

// An oldSelection is all that the client holds of a mailbox that has moved.
type oldSelection struct {
	connpool.Selection
	view       *handover.View
	handedOver bool
	// hadModSeqs is set if the client has been given mod-sequences for it.
	hadModSeqs bool
}

// closeOldSelection reads what the client knows, and leaves the mailbox before it
// is opened anywhere else. On shared storage, two servers must not have it at once.
func (r *relocator) closeOldSelection() (*oldSelection, error) {
	a, sel := r.account, &r.mailbox.selection
	old := &oldSelection{Selection: a.Selected(), handedOver: a.SelectedWasHandedOver()}
	if sel.unrepeatable != "" {
		return nil, errors.New(sel.unrepeatable)
	}
	c := old.Connection
	c.ReadTimeout, sel.ReadOnly = r.account.Limits().BackendTimeout, old.ReadOnly
	if err := notify.SuspendSelected(c); err != nil { // It could send an EXPUNGE at any moment.
		return nil, err
	}
	// The connection is kept only if it is still the home's. Otherwise CONDSTORE can be turned on unasked.
	stays, hasModSeqs := c.Backend().Name == a.Home() && !a.HomeHasMoved(), !sel.noModSeq && c.Capabilities.Has("CONDSTORE")
	old.hadModSeqs = hasModSeqs && r.account.Enabled().Has(capability.Condstore) && !a.Enabled().LacksModSeq(c.Capabilities)
	count := sel.exists - sel.withheld
	a.ClearSelected() // From here on nothing that the old backend sends reaches the client.
	var err error
	if old.view, err = handover.Read(c.Conn, sel.Selection, count, old.hadModSeqs || hasModSeqs && !stays); err != nil {
		return nil, err
	}
	if err := old.view.Finish(c.Conn, sel.hasSavedSearch); err != nil {
		return nil, err
	}
	sel.expunged.AddTo(old.view)
	if err = c.Unselect(); !stays {
		a.Connections.Release(c)
	}
	return old, err
}

// reselect opens the mailbox where it is now, and sends the client the difference.
func (r *relocator) reselect(old *oldSelection) error {
	a := r.account
	m, err := a.Relocate(old.Selection)
	if err != nil {
		return err
	}
	c, enabled := m.Connection, a.Enabled()
	if !old.hadModSeqs {
		enabled &^= capability.Condstore
	} else if enabled.LacksModSeq(c.Capabilities) {
		return fmt.Errorf("%s lacks an extension that the client has enabled", c.Name)
	}
	if err := notify.SuspendSelected(c); err != nil {
		return err
	}
	now, err := handover.Open(c.Conn, m.BackendName, old.view, enabled.Has(capability.Condstore))
	if err != nil {
		return err
	} else if !old.handedOver && !now.Recognized {
		return fmt.Errorf("nothing shows that %s has the same mailbox", c.Name)
	}
	difference, err := handover.Compare(old.view, &now.View, enabled)
	if err != nil {
		return err
	}
	a.SetSelected(&m, old.ReadOnly)
	a.NarrowOffer(&m)
	r.mailbox.selection = selection{Selection: now.Selection, exists: now.Exists(), expunged: difference.Expunged, hasSavedSearch: r.mailbox.selection.hasSavedSearch}
	if len(difference.Expunged) > 0 && enabled.Has(capability.Condstore) {
		r.mailbox.selection.HighestModSeq = old.view.HighestModSeq
	}
	r.mailbox.selection.fetched = len(old.view.Messages) - len(difference.Expunged)
	r.mailbox.numberFrom(now.Messages)
	for _, response := range now.FlagResponses {
		if response != nil {
			r.client.PutLine(response)
		}
	}
	if r.client.Put(difference.Fetches); now.Exists()+len(difference.Expunged) > len(old.view.Messages) {
		r.mailbox.sendExists()
	}
	r.account.Env().Log.Write(zap.InfoLevel, "the session has followed its selected mailbox", zap.String("backend", c.Name))
	return r.notifier.configureSelected()
}
