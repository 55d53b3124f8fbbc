package control

import (
	"context"
	"errors"
	"path"
	"slices"
)

// A mailboxUpdate has the parameters of doveadm mailbox update.
type mailboxUpdate struct {
	User     string `json:"user"`
	Mailbox  string `json:"mailbox"`
	GUID     string `json:"mailboxGuid,omitempty"`
	Validity uint32 `json:"uidValidity,omitempty,string"`
	Next     uint32 `json:"minNextUid,omitempty,string"`
	ModSeq   int64  `json:"minHighestModseq,omitempty,string"`
}

// update applies updates in order.
func (d *Doveadm) update(ctx context.Context, updates ...mailboxUpdate) error {
	for batch := range slices.Chunk(updates, maxCallsPerRequest) {
		if err := callEach(ctx, d, "mailboxUpdate", batch...); err != nil {
			return err
		}
	}
	return nil
}

// The answers to deleting the INBOX of a Maildir, and to deleting a mailbox without the right x.
const (
	errNotPossible  ExitError = 65
	errNoPermission ExitError = 77
)

// Reset implements [UIDSetter].
func (d *Doveadm) Reset(ctx context.Context, resets []Reset) error {
	var updates []mailboxUpdate
	for _, r := range resets {
		if r.UIDNext == 1 {
			updates = append(updates, r.listUpdates()...)
		} else if err := d.resetUsed(ctx, r); err != nil {
			return err
		}
	}
	return d.update(ctx, updates...)
}

// listUpdates returns the updates that give a mailbox the UIDVALIDITY and the mod-sequence of r.
//
// In a Maildir each change of UIDVALIDITY starts the index log afresh, and Dovecot
// keeps two logs. After three changes it therefore knows nothing from before
// r.ModSeq, and tells a QRESYNC client of every UID that is missing.
func (r Reset) listUpdates() []mailboxUpdate {
	values := []uint32{r.Validity}
	if r.SkipsUIDs || r.UIDNext > 1 {
		passing := max(r.Validity, r.UIDValidity)%(1<<31) + 2 // The values on the way must only differ from their neighbours.
		values = []uint32{passing, passing + 1, r.Validity}
	}
	updates := make([]mailboxUpdate, len(values))
	for i, validity := range values {
		updates[i] = mailboxUpdate{User: r.User, Mailbox: r.Name, Validity: validity}
	}
	updates[0].GUID, updates[0].ModSeq = r.ID, r.ModSeq
	return updates
}

// resetUsed applies r to a mailbox that has assigned UIDs.
func (d *Doveadm) resetUsed(ctx context.Context, r Reset) error {
	err := d.recreate(ctx, r.Mailbox)
	// For any other mailbox than INBOX, errNotPossible means that mail has just arrived.
	undeletable := errors.Is(err, errNotPossible) && r.Name == "INBOX" || errors.Is(err, errNoPermission)
	if err != nil && !undeletable {
		return err
	}
	if err = d.update(ctx, r.listUpdates()...); err != nil || !undeletable || !d.hasFiles(ctx) {
		return err // The caller sees whether the UIDs have started afresh.
	}
	if err := d.deleteUIDList(ctx, r.Mailbox); err != nil {
		return err
	}
	return d.update(ctx, mailboxUpdate{User: r.User, Mailbox: r.Name, GUID: r.ID}) // That file has the GUID too.
}

// MayKeepNextUID implements [UIDSetter].
func (d *Doveadm) MayKeepNextUID(ctx context.Context, m Mailbox) bool {
	return m.Name == "INBOX" && !d.hasFiles(ctx)
}

// deleteUIDList deletes the one file in which an empty Maildir stores its next UID. Dovecot writes it anew.
func (d *Doveadm) deleteUIDList(ctx context.Context, m Mailbox) error {
	dir, err := call(ctx, d, "mailboxPath", pathQuery{m.User, "control", [1]string{m.Name}}).parsePath()
	if dir == "" {
		return err
	}
	if err := fileCall(ctx, d, "fsDelete", []string{path.Join(dir, "dovecot-uidlist")}); !errors.As(err, new(ExitError)) {
		return err
	}
	return nil // The path may be meant for a chroot.
}

func (d *Doveadm) recreate(ctx context.Context, m Mailbox) error {
	deletion := newMailboxQuery(m)
	deletion.RequireEmpty = true
	err := callEach(ctx, d, "mailboxDelete", deletion)
	if err == nil && m.Name != "INBOX" {
		err = callEach(ctx, d, "mailboxCreate", newMailboxQuery(m))
	}
	return err
}

// Raise implements [UIDSetter].
func (d *Doveadm) Raise(ctx context.Context, m Mailbox, next uint32, modSeq int64) error {
	return d.update(ctx, mailboxUpdate{User: m.User, Mailbox: m.Name, Next: next, ModSeq: modSeq})
}

// SetValidity changes a mailbox's UIDVALIDITY, and keeps its messages.
func (d *Doveadm) SetValidity(ctx context.Context, m Mailbox, validity uint32) error {
	return d.update(ctx, mailboxUpdate{User: m.User, Mailbox: m.Name, Validity: validity})
}

// Advance implements [UIDSetter].
func (d *Doveadm) Advance(ctx context.Context, changes []Advance) error {
	updates := make([]mailboxUpdate, len(changes))
	for i, c := range changes {
		updates[i] = mailboxUpdate{User: c.User, Mailbox: c.Name, Validity: c.Validity, Next: c.Next}
	}
	return d.update(ctx, updates...)
}
