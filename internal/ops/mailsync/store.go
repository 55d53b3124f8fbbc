// Package mailsync makes the mailboxes of one store equal to those of another.
//
// [Plan] is a pure function that decides every change, and a [Syncer] applies its
// operations and decides nothing. Mail stores, the journal and the fence are
// interfaces, and all waits use package time, so the package runs on fake time.
//
// Invariants:
//
//   - The source is never changed.
//   - A destination message is removed only if its checkpoint owns it. Unless the
//     source is known to have the same bytes, it is first copied to a retention mailbox.
//   - A sweep only appends.
//   - A mirror loses a message only after it has gained those that the source had by then.
//   - Every write is preceded by a call of the [Fence]. A write that is delayed past a
//     takeover is conditional (flags, expunges, mailbox deletion) or only adds (appends).
//   - Under one UIDVALIDITY, no UID that the source has assigned denotes another message.
package mailsync

import (
	"context"
	"crypto/sha256"
	"errors"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

// The errors of a [Store] that the engine distinguishes. Any [wire.Status] is a refusal by the server.
var (
	// ErrNotFound reports a mailbox that does not exist.
	ErrNotFound = errors.New("the mailbox does not exist")
	// ErrConflict reports that a mailbox was changed concurrently, or that a message was expunged before it was read.
	ErrConflict = errors.New("the mailbox was changed concurrently")
	// ErrStorage reports that a server cannot store any message.
	ErrStorage = errors.New("its storage has failed, or its disk is full")
)

// Filler is the message that is appended only to consume a UID, and is then expunged.
const Filler = "From: imapproxy@invalid\r\nSubject: This message only uses up a UID during a move\r\n\r\n.\r\n"

// A Digest is the SHA-256 of a message. The zero Digest stands for an unreadable message, and matches none.
type Digest = [sha256.Size]byte

var fillerDigest = sha256.Sum256([]byte(Filler))

// A Ref identifies a mailbox. An operation on it fails with [ErrConflict] if the UIDVALIDITY differs.
type Ref struct {
	Name     namespace.Name
	Validity uint32
}

// Features are the operations beyond IMAP that a store supports.
type Features struct {
	// Control is set if Reset and Raise are supported.
	Control bool
	// SetsValidity is set if SetValidity is supported.
	SetsValidity bool
}

// A Store is a session on one server, limited to the mailboxes that are being synchronized. It is for one goroutine.
type Store interface {
	// Backend returns the name of the server.
	Backend() string
	// Connect ensures a working session. It reports whether the server or the
	// network ended the previous one, in which case the server may have been restored.
	Connect(ctx context.Context) (interrupted bool, err error)
	// Fork opens a second session.
	Fork(ctx context.Context) (Store, error)
	// Disconnect ends the session.
	Disconnect()

	// List returns the mailboxes, without retention mailboxes.
	List(ctx context.Context) (map[namespace.Name]bool, error)
	// ReadStatus returns the counters of a mailbox.
	ReadStatus(ctx context.Context, name namespace.Name) (mailstate.Status, error)
	// ReadStatuses is ReadStatus for many mailboxes. It omits those that do not exist.
	ReadStatuses(ctx context.Context, names []namespace.Name) (map[namespace.Name]mailstate.Status, error)
	// Read returns a snapshot. It does not access the messages in skip.
	Read(ctx context.Context, name namespace.Name, skip wire.UIDSet) (mailstate.Snapshot, error)
	// ReadChanges is Read, but its Index has only the messages in uids and, unless since is zero, those with a higher mod-sequence.
	ReadChanges(ctx context.Context, name namespace.Name, uids wire.UIDSet, since int64) (mailstate.Snapshot, error)
	// ListUIDs returns the UIDs of all messages, sorted.
	ListUIDs(ctx context.Context, mailbox Ref) (wire.UIDSet, error)
	// ReadDigests omits the messages that have been expunged.
	ReadDigests(ctx context.Context, mailbox Ref, uids wire.UIDSet) (map[uint32]Digest, error)
	// ReadFeatures returns what the control interface supports.
	ReadFeatures(ctx context.Context) Features
	// RestartsUIDs reports whether Reset would lower a mailbox's next UID to 1.
	RestartsUIDs(ctx context.Context, name namespace.Name) bool

	// Create succeeds if the mailbox exists already.
	Create(ctx context.Context, name namespace.Name) error
	// Rename fails if the target exists.
	Rename(ctx context.Context, from, to namespace.Name) error
	// Delete deletes a mailbox with all its messages.
	Delete(ctx context.Context, name namespace.Name) error
	// SetFlags replaces the flags of messages. It skips those that have changed since the highest ModSeq in messages.
	SetFlags(ctx context.Context, mailbox Ref, messages mailstate.Index) error
	// Expunge removes the messages that have the flag \Deleted. It fails with [ErrConflict] if any of uids remains.
	Expunge(ctx context.Context, mailbox Ref, uids wire.UIDSet) error
	// Copy copies messages within the server, and returns the UID of each copy.
	Copy(ctx context.Context, mailbox Ref, uids wire.UIDSet, to namespace.Name) (map[uint32]uint32, error)
	// ToggleFlag changes a flag of a message and restores it, count times.
	ToggleFlag(ctx context.Context, mailbox Ref, message mailstate.Message, count int) error

	// Reset applies each of resets to an empty mailbox, and fails with [ErrConflict] for another. If one has ProbeSkips,
	// it reports whether the server will tell QRESYNC clients of the UIDs that Raise skips.
	Reset(ctx context.Context, resets map[Ref]Reset) (reportsSkips bool, err error)
	// Raise makes the next UID and the highest mod-sequence at least as in r.
	Raise(ctx context.Context, mailbox Ref, r Raise) error
	// Advance gives each mailbox the UIDVALIDITY and at least the next UID of its status, and keeps its messages.
	Advance(ctx context.Context, targets map[Ref]mailstate.Status) error
	// SetValidity changes the UIDVALIDITY, and keeps the messages.
	SetValidity(ctx context.Context, mailbox Ref, validity uint32) error
}

// A Batch is an [Append] between two mailboxes.
type Batch struct {
	Append
	Source, Destination Ref
	// Commit receives the digests of the messages before the destination can store them. An error cancels the batch.
	Commit func([]Digest) error
}

// A Receipt is what the destination has confirmed of a batch.
type Receipt struct {
	// Copies maps each source UID, and each UID that a filler was to consume, to the UID that was assigned.
	Copies map[uint32]uint32
	// Digests has the digest of each message that was sent, by source UID.
	Digests map[uint32]Digest
}

// A Transfer streams a batch from the source to the destination. Its receipt is valid even with an error.
type Transfer func(context.Context, Batch) (Receipt, error)

// A Fence returns nil only while no other worker can have taken over. It may block until that is known.
type Fence func(context.Context) error

// A MessageError is a failure that is caused by one message of the source.
type MessageError struct {
	UID uint32
	Err error
}

func (e *MessageError) Error() string { return e.Err.Error() }
func (e *MessageError) Unwrap() error { return e.Err }
