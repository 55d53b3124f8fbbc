// Package locator resolves a client's mailbox name to a backend connection and
// the name on that backend, or to a referral. It executes the decisions of
// package access.
//
// No reply discloses that another user exists, unless that user has shared a
// mailbox. A [Locator] belongs to its session's goroutine.
package locator

import (
	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/proxy/internal/connpool"
	"github.com/imapproxy/imapproxy/proxy/internal/hold"
	"github.com/imapproxy/imapproxy/proxy/internal/sessionenv"
)

// A Locator resolves mailbox names for one session.
type Locator struct {
	env    *sessionenv.Env
	pool   *connpool.Pool
	claims *hold.Claims

	// replicas are the backends chosen for subtrees that have several.
	replicas map[namespace.Name]string
	// redirects are the targets of backends' referrals.
	redirects map[namespace.Name]*redirect
	// knownOwners are the roots of other users for whom a backend has listed a mailbox.
	knownOwners map[namespace.Name]bool
}

// New returns a Locator that connects through pool, and records its mailboxes in claims.
func New(env *sessionenv.Env, pool *connpool.Pool, claims *hold.Claims) *Locator {
	return &Locator{env: env, pool: pool, claims: claims}
}

// ClearRedirects discards the backends' referrals, which a new table supersedes.
func (l *Locator) ClearRedirects() { l.redirects = nil }

// Claim is [hold.Claims.Claim] for the current command.
func (l *Locator) Claim(name namespace.Name) error { return l.claims.Claim(l.currentCommand(), name) }

// ClaimTree is [hold.Claims.ClaimTree] for the current command.
func (l *Locator) ClaimTree(name namespace.Name) error {
	return l.claims.ClaimTree(l.currentCommand(), name)
}

func (l *Locator) currentCommand() hold.Command {
	command := hold.Command{Table: l.env.Table, OnSelected: l.env.Request.OnSelected}
	if l.pool.Pipelined != nil {
		command.MaxRoots = l.env.Limits().Pipeline
	}
	return command
}

// maxMapEntries limits each of a Locator's maps.
const maxMapEntries = 1000

// putBounded sets name to value in entries, which it clears first if it is full.
func putBounded[V string | *redirect | bool](entries *map[namespace.Name]V, name namespace.Name, value V) {
	if _, known := (*entries)[name]; *entries == nil || !known && len(*entries) >= maxMapEntries {
		*entries = map[namespace.Name]V{}
	}
	(*entries)[name] = value
}
