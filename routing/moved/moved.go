// Package moved keeps, in Consul, what each finished move has left behind on its
// source. Sweeps, audits and imports read these records, and so does a proxy that relocates a delivery.
//
// A record starts as a key of its own. A migration packs its records, so that
// the keys stay few. A record's own key wins over a packed one.
package moved

import (
	"slices"
	"strings"
	"time"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/imap/wire"
)

// A Move records what a finished move has left behind on its source.
type Move struct {
	// Root is the subtree, and Source the backend that it has left.
	Root   namespace.Name `json:"-"`
	Source string         `json:"-"`
	// Replicas are other backends that serve the same mail as Source.
	Replicas    []string  `json:"replicas,omitempty"`
	Destination string    `json:"destination"`
	Switched    time.Time `json:"switched"`
	// Purged is when the stale copy was deleted, or zero.
	Purged time.Time `json:"purged,omitzero"`
	// Mounts has the source's own name of each subtree that a route showed under another.
	Mounts map[string]string `json:"mounts,omitempty"`
	// OtherDomains are those in which Source shows the same shared subtree, and whose routes were switched with it.
	OtherDomains []string `json:"other_domains,omitempty"`
	// Except lists the subtrees that had routes of their own, and so did not move.
	Except []string `json:"except,omitempty"`
	// SourceOnly lists the kinds of data that accepted losses have left only on Source.
	SourceOnly []string `json:"source_only,omitempty"`
	// Mailboxes is keyed by canonical name, as [namespace.Name.String] writes it.
	Mailboxes map[string]Mailbox `json:"mailboxes"`
}

// A Mailbox says which messages of one of the source's mailboxes were copied.
type Mailbox struct {
	// UIDValidity and UIDNext are the source's. A message from UIDNext on has
	// arrived since the last sweep, and no client can reach it.
	UIDValidity uint32 `json:"uidvalidity"`
	UIDNext     uint32 `json:"uidnext"`
	// Skipped is the set of UIDs below UIDNext that were not copied, such as "3,7:9".
	Skipped wire.UIDSet `json:"skipped,omitempty"`
	// CopyValidity is the UIDVALIDITY that the copy had on the destination.
	CopyValidity uint32 `json:"copy_uidvalidity,omitempty"`
	// CopyNext is the least UIDNEXT that the copy can have since.
	CopyNext uint32 `json:"copy_uidnext,omitempty"`
	// CopyModSeq is likewise the least HIGHESTMODSEQ.
	CopyModSeq int64 `json:"copy_modseq,omitempty"`
	// CopyUnmatched has the copy's UIDs below CopyNext whose bytes the source does not have.
	CopyUnmatched wire.UIDSet `json:"copy_unmatched,omitempty"`
	// CopyMatched counts the other messages that the copy has had.
	CopyMatched int `json:"copy_matched,omitempty"`
}

// Covers reports whether a mailbox lies in the part of the tree that moved.
func (m *Move) Covers(name namespace.Name) bool {
	text := name.String() + "/"
	return m.Root.Contains(name) && !slices.ContainsFunc(m.Except, func(root string) bool { return strings.HasPrefix(text, root+"/") })
}

// HasLeft reports whether the move has left its stale copy on a backend.
func (m *Move) HasLeft(backend string) bool {
	return m.Source == backend || slices.Contains(m.Replicas, backend)
}

// AccountsFor reports whether every message of a mailbox on the source, with
// this status, has been copied.
func (m *Move) AccountsFor(name namespace.Name, uidValidity, uidNext uint32) bool {
	moved, ok := m.Mailboxes[name.String()]
	return ok && moved.UIDValidity == uidValidity && uidNext <= moved.UIDNext && len(moved.Skipped) == 0
}

// IsInOtherDomain reports whether name is a shared mailbox in one of OtherDomains.
func (m *Move) IsInOtherDomain(name namespace.Name) bool {
	return name.Owner() == "" && slices.Contains(m.OtherDomains, name.Domain())
}
