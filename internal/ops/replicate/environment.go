// Package replicate keeps each standby current, and fails a pair over and back.
//
// A standby is a move that is always ready. Its unit is the tree: one user's mailboxes, or the shared
// ones, as far as routes put them on the primary. Package mailsync makes each a mirror.
//
// Invariants:
//
//   - Only the process with a pair's lease writes to its standby, or promotes it. It works
//     on a tree in one goroutine at a time. So no write is confirmed after the tree's promotion.
//   - A bucket is marked out of sync before any of its mirrors stops being fit to serve.
//   - What only one side has is merged into the other before anything is removed from it.
//   - Consul holds nothing for each user. Checkpoints are stored on the standby, and may be behind its mail.
package replicate

import (
	"context"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/move"
	"github.com/imapproxy/imapproxy/routing"
)

// An Environment is the mail servers, as the process with a pair's lease reaches them. It is safe for concurrent use.
type Environment interface {
	// Probe connects to a backend.
	Probe(ctx context.Context, table *routing.Table, b *routing.Backend) error
	// ListUsers returns the normalised names of those who have an account.
	ListUsers(ctx context.Context, table *routing.Table, b *routing.Backend) ([]string, error)
	// HoldsMail reports false if b has certainly stored nothing for user. It creates nothing.
	HoldsMail(ctx context.Context, table *routing.Table, b *routing.Backend, user string) (bool, error)
	// EnsureAccount lets standby accept mail for a user who has an account on primary.
	EnsureAccount(ctx context.Context, table *routing.Table, primary, standby *routing.Backend, user string) error
	// ReadFingerprint returns a text that changes with the user's messages and flags.
	ReadFingerprint(ctx context.Context, table *routing.Table, b *routing.Backend, user string) (string, error)
	// NewAccounts gives job.Syncer its stores. It connects to nothing.
	NewAccounts(job *move.Job) (Accounts, error)
	Close()
}

// Accounts are one tree's sessions on both sides of a pair. A backend is given by its name.
type Accounts interface {
	// Open logs in to a backend, unless there is a session.
	Open(ctx context.Context, backend string) error
	// ReadState returns what WriteState has stored on a backend that is open, or nil.
	ReadState(ctx context.Context, backend string) ([]byte, error)
	WriteState(ctx context.Context, backend string, state []byte) error
	// CheckDestination precedes the first copy of a tree.
	CheckDestination(ctx context.Context) error
	// CopyAttributes copies all but mailboxes and messages. With isThorough, it also searches for users whom no ACL names.
	CopyAttributes(ctx context.Context, isThorough bool) (Summary, error)
	Close(ctx context.Context)
}

// A Summary is what proxies and the replicator must know of a tree's attributes.
type Summary struct {
	// Grantees and OutboxUsers are as in [move.Description].
	Grantees    []string `json:"grantees,omitzero"`
	OutboxUsers []string `json:"outbox_users,omitzero"`
	// ScriptRoots are the other trees into which the owner's scripts file mail.
	ScriptRoots []namespace.Name `json:"script_roots,omitzero"`
}
