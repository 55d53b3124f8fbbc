// Package control speaks to a backend's administrative interface: doveadm's
// HTTP API for Dovecot, and an administrator's IMAP session for Cyrus.
//
// Of the methods of [Control], only those of [UIDSetter] change the server. The others
// never even create an account, as a login for the user might. User names are
// the server's own, and are not normalised.
package control

import (
	"context"
	"errors"
	"fmt"

	"github.com/imapproxy/imapproxy/internal/backend"
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/routing"
)

// maxUsers bounds the users that one backend may list.
const maxUsers = 10_000_000

// A Control is an open administrative interface. Its methods are safe for
// concurrent use. What only one product can do is on [Doveadm] or [Cyrus].
type Control interface {
	// Users lists the users who have an account, in order.
	Users(ctx context.Context) ([]string, error)
	// HasAccount reports whether a user has an account: an entry in Dovecot's
	// user database, or an INBOX on Cyrus.
	HasAccount(ctx context.Context, user string) (bool, error)
	// MayHoldMail reports false if the server has certainly stored nothing for a user.
	MayHoldMail(ctx context.Context, user string) (bool, error)
	// CountScripts returns the number of a user's Sieve scripts. Cyrus counts compiled ones too.
	CountScripts(ctx context.Context, user string) (int, error)
	// ListStored returns the mailboxes that the server stores in the tree at root, which is user's own or the
	// shared one, without relying on IMAP's LIST. view is user's. It may include empty ones, and parents.
	ListStored(ctx context.Context, user string, view *namespace.View, root namespace.Name) ([]namespace.Name, error)
	// ReadFingerprint returns a text that changes with the messages and flags in a user's own mailboxes. The user must hold mail.
	ReadFingerprint(ctx context.Context, user string) (string, error)
	UIDSetter
	Close()
}

// A Mailbox is one that exists, as the user's own session has just found it.
type Mailbox struct {
	// User is a login name, and Name is in UTF-8, as that user encodes it.
	User, Name string
	// Selection.ID is the GUID on Dovecot.
	backend.Selection
}

// An Advance raises the next UID of a mailbox that has messages, and replaces its UIDVALIDITY unless Validity is zero.
type Advance struct {
	Mailbox
	Validity, Next uint32
}

// A Reset gives an empty mailbox a UIDVALIDITY, the next UID 1, and at least a mod-sequence.
type Reset struct {
	Mailbox
	Validity uint32
	ModSeq   int64
	// SkipsUIDs is set if a Raise of the next UID will follow, of which QRESYNC clients should learn.
	SkipsUIDs bool
}

// A UIDSetter does to a mailbox what no IMAP command can. No session may have the mailbox selected.
type UIDSetter interface {
	// Reset applies resets, in as few requests as it can. It keeps each mailbox's ID, under which the server
	// files encryption keys, replication state and users' \Seen flags. It may lose the ACL and metadata.
	Reset(ctx context.Context, resets []Reset) error
	// Advance applies changes, in as few requests as it can.
	Advance(ctx context.Context, changes []Advance) error
	// MayKeepNextUID reports whether Reset might leave a mailbox's next UID as it is.
	MayKeepNextUID(ctx context.Context, m Mailbox) bool
	// Raise makes the next UID and the highest mod-sequence at least as given.
	// Where it can, it has the server report the UIDs that it skips as VANISHED.
	Raise(ctx context.Context, m Mailbox, next uint32, modSeq int64) error
}

// ErrNone is what Open returns for a backend whose entry has no control.
var ErrNone = errors.New("it has no control entry")

// Open connects to a backend's administrative interface. user and password are
// the credentials that its control entry names. cache may be nil.
func Open(ctx context.Context, b *routing.Backend, user, password string, options *backend.Options, cache *Cache) (Control, error) {
	var (
		c   Control
		err error
	)
	switch {
	case b.Control == nil:
		return nil, ErrNone
	case b.Control.URL != "":
		c, err = openDoveadm(ctx, b, user, password, options, cache)
	default:
		c, err = openCyrus(ctx, b, backend.Login{User: user, Secret: password}, options)
	}
	if err != nil {
		return nil, fmt.Errorf("control of %s: %w", b.Name, err)
	}
	return c, nil
}
