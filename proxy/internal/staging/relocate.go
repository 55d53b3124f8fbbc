package staging

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/backend/product"
	"github.com/imapproxy/imapproxy/internal/backend/sieve"
	"github.com/imapproxy/imapproxy/internal/backend/transfer"
	"github.com/imapproxy/imapproxy/internal/imap/listing"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/proxy/internal/access"
	"github.com/imapproxy/imapproxy/proxy/internal/locator"
	"github.com/imapproxy/imapproxy/routing/moved"
)

const (
	// moveStateTimeout limits the wait for Consul.
	moveStateTimeout = 2 * time.Second
	// firstSweepWindow is how long after a switch relocation waits for the move's command to end.
	firstSweepWindow = 10 * time.Second
	// maxBacklogAge is the age from which a message shows that its mailbox is a stale copy, if no move is recorded.
	maxBacklogAge = 7 * 24 * time.Hour
)

var errSweeping = errors.New("a move is sweeping the staging mailbox")

func (d *Delivery) readMoveState(name namespace.Name) (moved.State, error) {
	env := d.account.Env()
	ctx, cancel := context.WithTimeout(env.Context, moveStateTimeout)
	defer cancel()
	return env.Cluster.ReadMoveState(ctx, name, d.Home.Name)
}

// relocateAll empties every staging mailbox of its delivered messages.
func (d *Delivery) relocateAll() error {
	rows, err := d.listStaging()
	if err != nil {
		return err
	}
	statuses, err := readStatuses(d.home, rows)
	failures := []error{err}
	for _, name := range namespace.ParentsFirst(statuses) {
		r := &relocation{Delivery: d, id: mailboxID{d.Home.Name, name, statuses[name].uidValidity}, status: statuses[name]}
		if _, existed := d.before[name]; !existed && r.status.messageCount == 0 && !name.IsOutbox() {
			// Dovecot keeps what :create has made, even if the script then fails.
			if _, err := r.openDestination(name); err != nil && !isRefusal(err) {
				failures = append(failures, fmt.Errorf("%s: %w", name, err))
			}
		}
		if r.status.messageCount == 0 || r.status.uidNext <= r.getLowestCandidate() {
			continue
		}
		if err := d.account.Connections.WithSelected(d.home, d.encodeOnHome(name), false, r.run); err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", name, err))
		}
	}
	return errors.Join(failures...)
}

// A relocation is the work on one staging mailbox.
type relocation struct {
	*Delivery
	id     mailboxID
	status status
	source *transfer.Source
	// skipsCopies is set if the mailbox may hold copies of its destination's messages, which must stay.
	skipsCopies bool
	// isStaleCopy is set if a finished move has left the mailbox.
	isStaleCopy bool
}

func (r *relocation) run(c *backend.Conn, selection backend.Selection) error {
	if selection.UIDValidity != r.id.uidValidity {
		return fmt.Errorf("UIDVALIDITY changed from %d to %d", r.id.uidValidity, selection.UIDValidity)
	}
	r.source = &transfer.Source{Conn: c}
	uids, err := r.selectMessages()
	if err != nil {
		return err
	}
	if len(uids) > 0 {
		if err := r.relocateMessages(uids); err != nil {
			return err
		}
	}
	if !r.skipsCopies {
		r.service.setSettledUID(r.id, r.status.uidNext)
	}
	return nil
}

// getFirstNewUID returns the lowest UID that was assigned since the delivery was prepared.
func (r *relocation) getFirstNewUID() uint32 {
	if before := r.before[r.id.name]; before.uidValidity == r.id.uidValidity {
		return before.uidNext
	}
	return 1
}

// getLowestCandidate returns the UID below which no message needs relocation.
func (r *relocation) getLowestCandidate() uint32 {
	return min(r.service.getSettledUID(r.id), r.getFirstNewUID())
}

// selectMessages returns the UIDs that deliveries have left in the selected mailbox.
func (r *relocation) selectMessages() ([]uint32, error) {
	settled := r.getLowestCandidate()
	found, err := r.source.Search(fmt.Sprintf("UID %d:%d", settled, r.status.uidNext-1))
	if err != nil || len(found) == 0 {
		return nil, err
	}
	uids := slices.Collect(found.Sorted().All())
	if r.id.name.IsOutbox() {
		return uids, nil
	}
	first := r.getFirstNewUID()
	// The state is read after the search, since a move is in Consul before it writes.
	state, err := r.readMoveState(r.id.name)
	move, firstLate := state.FindStaleCopy(r.Home.Name, r.id.name, r.id.uidValidity)
	switch r.isStaleCopy = move != nil; {
	case move != nil && state.IsRunning && !state.HasCheckpoints && time.Since(move.Switched) < firstSweepWindow:
		return nil, errSweeping
	case err != nil || state.IsUnfinished():
		first, r.skipsCopies = max(first, firstLate), true
	case move != nil:
		first = firstLate
	case uids[0] < first:
		old, err := r.source.Search(fmt.Sprintf("UID %d:%d BEFORE %s", settled, first-1, time.Now().Add(-maxBacklogAge).Format("2-Jan-2006")))
		if err != nil {
			return nil, err
		} else if len(old) == 0 {
			first = settled
		}
	}
	return slices.DeleteFunc(uids, func(uid uint32) bool { return uid < first }), nil
}

// relocateMessages moves messages to the destination. Like Sieve, it keeps in INBOX what cannot be filed (RFC 5228 2.10.6).
func (r *relocation) relocateMessages(uids []uint32) error {
	if _, err := locator.CheckRemovable(r.source.Conn, r.encodeOnHome(r.id.name)); err != nil {
		return err
	}
	inbox := &locator.Mailbox{Name: r.User.Inbox(), Connection: r.home, BackendName: "INBOX"}
	to, openErr := r.openDestination(getDestination(r.id.name))
	for _, uid := range uids {
		err := openErr
		if err == nil {
			err = r.relocateMessage(uid, to)
		}
		if isRefusal(err) {
			r.account.Env().Log.Write(zap.InfoLevel, "relocating delivered mail to INBOX",
				zap.String("user", r.User.Name()), zap.Stringer("mailbox", getDestination(r.id.name)), zap.NamedError("reason", err))
			err = r.relocateMessage(uid, inbox)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (d *Delivery) openMailbox(name namespace.Name, intent access.Intent) (*locator.Mailbox, error) {
	m := &locator.Mailbox{Name: name, Intent: intent}
	if err := d.account.Mailboxes.Lookup(m); err != nil {
		return nil, err
	} else if err := d.CheckMasters(name); err != nil {
		return nil, wire.No("CANNOT", err.Error())
	}
	return m, d.account.Mailboxes.Open(m)
}

// openDestination opens the mailbox name, and creates it if the delivery has asked for that.
func (r *relocation) openDestination(name namespace.Name) (*locator.Mailbox, error) {
	if err := r.claim(name); err != nil {
		return nil, err
	}
	to, err := r.openMailbox(name, access.Write)
	if err != nil {
		return nil, err
	}
	values, err := to.Connection.Status(to.BackendName, "UIDVALIDITY", "UIDNEXT", "MESSAGES")
	if _, existed := r.before[r.id.name]; product.IsNonexistent(err) &&
		(!existed || slices.ContainsFunc(r.targets, func(t sieve.Target) bool { return t.Creates && t.Matches(name) })) {
		return to, r.createMailbox(to)
	}
	// Two backends may serve one storage without the table saying so.
	r.skipsCopies = r.skipsCopies || !r.isStaleCopy && values["UIDVALIDITY"] == int64(r.status.uidValidity) && values["UIDNEXT"] >= int64(r.status.uidNext)
	if name.Root() == r.User.Inbox() {
		return to, err
	}
	// STATUS needs the right r, which a poster may lack. Sieve needs p (RFC 4314 2.1).
	rights, err := to.Connection.Rights(to.BackendName)
	if err == nil && !strings.Contains(rights, "p") {
		err = access.ErrNoPerm
	}
	return to, err
}

// createMailbox creates to as a client's CREATE would, and subscribes to it if the home has subscribed to the staging mailbox.
func (r *relocation) createMailbox(to *locator.Mailbox) error {
	mailboxes := r.account.Mailboxes
	to.Intent |= access.Create
	acl, err := mailboxes.CheckParent(to)
	if err != nil {
		return err
	}
	if err := mailboxes.Open(to); err != nil {
		return err
	}
	// After a refusal, the APPEND shows whether another proxy has created the mailbox.
	if created, err := to.Connection.Do(wire.Command("CREATE", to.BackendName)); err != nil || !created.OK() {
		return err
	}
	if _, err := mailboxes.WriteACL(to, acl); err != nil {
		return err
	}
	rows, err := r.home.List(r.home.Names().View(), []namespace.Scope{{Root: r.id.name, Alone: true}}, true, r.account.Limits().ListRows)
	if err == nil && slices.ContainsFunc(rows, func(row listing.Row) bool { return row.Subscription && row.Name == r.id.name }) {
		_, err = to.Connection.Do(wire.Command("SUBSCRIBE", to.BackendName))
	}
	if err != nil {
		return err
	}
	return mailboxes.CreateParents(to)
}
