package mailsync

import (
	"github.com/imapproxy/imapproxy/internal/imap/wire"
	"github.com/imapproxy/imapproxy/internal/ops/mailstate"
)

// An Operation is one step of a plan. All but [ReadDigests], [ProbeReset] and [Adopt] write to the destination.
type Operation interface{ isOperation() }

type (
	// ReadDigests reads messages of both sides, so that they can be compared.
	ReadDigests struct{ Source, Destination wire.UIDSet }

	// ProbeReset finds out whether a reset would lower the next UID.
	ProbeReset struct{}

	// Adopt records that destination messages are copies.
	Adopt struct {
		// Pairs maps a source UID to the UID of a message with the same bytes.
		Pairs map[uint32]uint32
		// Owned are the UIDs that the checkpoint takes over.
		Owned wire.UIDSet
	}

	// CreateMailbox creates the mailbox.
	CreateMailbox struct{}

	// DeleteMailbox renames the mailbox out of clients' sight, and deletes it there if it is empty.
	DeleteMailbox struct{}

	// Invalidate makes the conditional writes of an earlier worker fail. It stores
	// Flags, and creates the mailbox that the checkpoint's Trash names.
	Invalidate struct{ Flags mailstate.Index }

	// Append copies messages, and reads each copy back.
	Append struct {
		Messages mailstate.Index
		// Fill, unless it is zero, is the UIDs that the batch must be assigned. Each that is not among Messages gets a filler.
		Fill wire.UIDRange
	}

	// Remove expunges messages. With Retain, it first copies them to the retention mailbox.
	Remove struct {
		Messages mailstate.Index
		Retain   bool
	}

	// Renumber copies messages within the mailbox, and expunges them under their old UIDs.
	Renumber struct{ Messages mailstate.Index }

	// SetFlags stores flags. With Touch, its purpose is only to increase the messages' mod-sequences.
	SetFlags struct {
		Messages mailstate.Index
		Touch    bool
	}

	// ToggleFlag increases the highest mod-sequence by twice Count, on a server without control.
	ToggleFlag struct {
		Message mailstate.Message
		Count   int
	}

	// Reset gives an empty mailbox a UIDVALIDITY, the next UID 1 and a mod-sequence.
	Reset struct {
		Validity uint32
		ModSeq   int64
		// ProbeSkips asks whether a client that last saw SourceModSeq would learn of skipped UIDs.
		ProbeSkips   bool
		SourceModSeq int64
	}

	// Raise increases the next UID or the highest mod-sequence.
	Raise struct {
		Next   uint32
		ModSeq int64
	}

	// SkipUnknownUIDs raises the next UID past those that another server may have assigned under the same UIDVALIDITY.
	SkipUnknownUIDs struct{ Next uint32 }

	// RenewValidity gives the mailbox a UIDVALIDITY that the source has never had.
	RenewValidity struct{}
)

func (ReadDigests) isOperation()     {}
func (ProbeReset) isOperation()      {}
func (Adopt) isOperation()           {}
func (CreateMailbox) isOperation()   {}
func (DeleteMailbox) isOperation()   {}
func (Invalidate) isOperation()      {}
func (Append) isOperation()          {}
func (Remove) isOperation()          {}
func (Renumber) isOperation()        {}
func (SetFlags) isOperation()        {}
func (ToggleFlag) isOperation()      {}
func (Reset) isOperation()           {}
func (Raise) isOperation()           {}
func (RenewValidity) isOperation()   {}
func (SkipUnknownUIDs) isOperation() {}

func isWrite(op Operation) bool {
	switch op.(type) {
	case ReadDigests, ProbeReset, Adopt:
		return false
	}
	return true
}
