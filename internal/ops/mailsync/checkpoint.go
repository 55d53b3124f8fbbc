package mailsync

import (
	"context"
	"slices"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
	"github.com/imapproxy/imapproxy/internal/ops/mailsync/intent"
)

// A Checkpoint is what must be known of one mailbox to continue on another host.
//
// It relates the live side, which clients use, to the replica. Until the switch
// the source is live. During a sweep the destination is.
type Checkpoint struct {
	// Live is a position that the live side has reached.
	Live mailstate.Mark `json:"live,omitzero"`
	// Validity is the replica's UIDVALIDITY, and Owned has the replica's UIDs whose messages the live side has had.
	Validity uint32      `json:"uidvalidity,omitzero"`
	Owned    wire.UIDSet `json:"owned,omitzero"`
	// Shared is set if clients may know UIDs under Validity that the replica has not assigned, as when the live side has had it too.
	Shared bool `json:"shared,omitzero"`
	// UnknownBelow, unless it is zero, is above all those UIDs.
	UnknownBelow uint32 `json:"unknown_below,omitzero"`
	// Unconfirmed identifies copies whose UIDs are not known.
	Unconfirmed intent.Intent `json:"unconfirmed,omitzero"`
	// Created is set if the replica's mailbox exists only as a copy.
	Created bool `json:"created,omitzero"`
	// Diverged is set once the live side has been found rolled back.
	Diverged bool `json:"diverged,omitzero"`
	// SkippableBelow is the UID below which Raise may replace fillers. It is zero until a reset.
	SkippableBelow uint32 `json:"skippable_below,omitzero"`
	// Trash is the target of a RENAME that may be in flight.
	Trash string `json:"trash,omitzero"`
	// Mirror is zero unless both sides have been found equal, UIDs included.
	Mirror Mirror `json:"mirror,omitzero"`
	// Attributes belong to the caller.
	Attributes Attributes `json:"attributes,omitzero"`

	// Interrupted is set if a write of another worker, or of an ended session, may still arrive.
	Interrupted bool `json:"-"`
}

// Attributes are what a move records of a mailbox beyond its messages.
type Attributes struct {
	// StoredAs is the subtree's canonical name on the destination, if that differs.
	StoredAs string `json:"stored_as,omitzero"`
	// Subscribed is set if the subscription on the destination is a copy.
	Subscribed bool `json:"subscribed,omitzero"`
	// Grantees and Script are the ACL identifiers and the active Sieve script of an account that was in use on the destination.
	Grantees []string `json:"grantees,omitzero"`
	Script   string   `json:"script,omitzero"`
}

// Checkpoints has the checkpoint of each mailbox.
type Checkpoints map[namespace.Name]Checkpoint

// A Journal stores checkpoints durably. It must fail once another worker has taken over.
type Journal func(context.Context, Checkpoints) error

// OwnedNext returns the UID after the highest that is owned.
func (c *Checkpoint) OwnedNext() uint32 {
	if len(c.Owned) == 0 {
		return 1
	}
	return c.Owned[len(c.Owned)-1].Last + 1
}

func (c *Checkpoint) own(uids wire.UIDSet) { c.Owned = slices.Concat(c.Owned, uids).Sorted() }

// adjustTo drops what does not apply to the replica's current status.
func (c *Checkpoint) adjustTo(replica mailstate.Status) {
	if replica.Validity != c.Validity {
		c.Shared = replica.Exists() && replica.Validity < c.Validity && len(c.Owned) > 0 // The replica was rolled back to an earlier mailbox.
		c.Validity, c.Owned, c.UnknownBelow, c.Unconfirmed.From, c.SkippableBelow = replica.Validity, nil, 0, 0, 0
		c.Mirror = Mirror{}
	} else if replica.Next < c.OwnedNext() { // The replica was rolled back, and will assign these UIDs again.
		c.Owned, c.Shared = wire.UIDsBelow(replica.Next, wire.UIDsBelow(replica.Next, c.Owned)), true
		c.Mirror = Mirror{Validity: c.Mirror.Validity, Next: min(c.Mirror.Next, replica.Next)}
	}
}
