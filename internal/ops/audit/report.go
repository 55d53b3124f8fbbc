package audit

import (
	"fmt"

	"github.com/imapproxy/imapproxy/internal/imap/namespace"
	"github.com/imapproxy/imapproxy/internal/ops/master"
	"github.com/imapproxy/imapproxy/routing/moved"
)

// A Report is what an audit has found. It is the output of audit --json.
type Report struct {
	Unreachable []Unreachable `json:"unreachable"`
	// Unavailable has the first routes that lead nowhere, each with the cause. Their
	// mail may be on a server that is no longer a backend.
	Unavailable []string   `json:"unavailable_routes"`
	Backends    []*Backend `json:"backends"`
}

// Unreachable is a mailbox with mail that no client can reach, and that no finished move has copied.
type Unreachable struct {
	Name    string `json:"name"`
	Backend string `json:"backend"`
	// Messages is [Uncounted] if the mailbox may not be read.
	Messages int64  `json:"messages"`
	Reason   string `json:"reason"`

	Mailbox namespace.Name `json:"-"`
	// Move is the one that has left the mailbox behind, if any.
	Move *moved.Move `json:"-"`
	// SeenBy is the login name under which the mailbox was found, or "" for an administrator.
	SeenBy string `json:"-"`
}

// The ways to learn which users to look for on a backend.
const (
	FromControl = "control"
	FromFile    = "file"
	FromName    = "name"
	FromRoutes  = "routes"
)

// A Backend is what was looked at on one backend.
type Backend struct {
	Name      string `json:"name"`
	UsersFrom string `json:"users_from"`
	Users     int    `json:"users"`
	Mailboxes int    `json:"mailboxes"`
	// LeftByMoves counts the mailboxes that are out of reach, but whose mail a move has copied.
	LeftByMoves int `json:"left_by_moves"`
	// Failures are what could not be looked at. Notes are what was never meant to be.
	Failures []string `json:"failures"`
	Notes    []string `json:"notes"`

	// NamesAll is set if every user whom the table puts on the backend has a route of their own.
	NamesAll bool `json:"-"`
	// NoLogin is set if no user could be logged in, nor the master alone. The shared mailboxes were then not seen.
	NoLogin  bool              `json:"-"`
	Grantees map[string]uint64 `json:"-"`
	site     *master.Site
	logins   []string
}

// maxUnavailable bounds the routes in [Report.Unavailable].
const maxUnavailable = 20

func (a *Audit) unavailableRoutes() []string {
	found, root := []string{}, a.Table.Canonical(a.Key.Name())
	for key, route := range a.Table.Unavailable() {
		if root.IsZero() || root.Contains(key.Name()) || key == a.Table.MatchedKey(root) {
			if found = append(found, fmt.Sprintf("%s: %v", key, route.Err)); len(found) == maxUnavailable {
				break
			}
		}
	}
	return found
}
